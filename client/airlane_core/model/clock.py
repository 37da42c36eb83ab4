"""A clock that does not believe a step of the wall clock at once."""

import logging
import time
from collections.abc import Callable

from airlane_core.model.legs import US_PER_S
from airlane_core.model.times import now_us

# ASTM F3548-21's TimeSyncMaxDifferentialSeconds.
MAX_SKEW_US = 5 * US_PER_S
# A smaller change is a time service's ordinary correction.
_STEP_US = US_PER_S
_BELIEVED_AFTER_US = 300 * US_PER_S
_CONFIRMED_FOR_US = 2 * US_PER_S
# Time enough for a time service, or a person, to notice a wrong clock.
_SETTLED_AFTER_US = 3_600 * US_PER_S
_log = logging.getLogger(__name__)


def _since_boot_us() -> int:
    """It never steps. On Linux it also counts the time for which the host slept."""
    return time.clock_gettime_ns(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)) // 1_000


class Clock:
    """It counts on from before a step, until the step has lasted or another server confirms it."""

    def __init__(self, wall_us: Callable[[], int], elapsed_us: Callable[[], int] | None) -> None:
        """With no `elapsed_us`, every change of `wall_us` is time that has passed."""
        self._wall_us, self._elapsed_us = wall_us, elapsed_us
        self._set(*self._read())
        # Whether it followed its last step only because that lasted, with no witness to it.
        self.has_stepped_alone = False

    @classmethod
    def of(cls, given: Callable[[], int] | None) -> "Clock":
        """The host's, unless another is given."""
        if given is None:
            return cls(now_us, _since_boot_us)
        return given if isinstance(given, cls) else cls(given, None)

    def _read(self) -> tuple[int, int]:
        wall_us = self._wall_us()
        return wall_us, self._elapsed_us() if self._elapsed_us else wall_us

    def _set(self, wall_us: int, elapsed_us: int) -> None:
        self._offset_us, self._set_us = wall_us - elapsed_us, elapsed_us
        self._doubted_since_us: int | None = None
        self._confirmed_since_us: int | None = None

    def __call__(self) -> int:
        wall_us, elapsed_us = self._read()
        step_us = wall_us - elapsed_us - self._offset_us
        if abs(step_us) <= _STEP_US:
            self._offset_us, self._doubted_since_us = wall_us - elapsed_us, None
        elif self._doubted_since_us is None:
            self._doubted_since_us, self._confirmed_since_us = elapsed_us, None
            _log.warning("the clock stepped by %+.1f s; ignoring that for now", step_us / US_PER_S)
        elif elapsed_us - self._doubted_since_us >= _BELIEVED_AFTER_US:
            self._follow_step(is_alone=True)
        return elapsed_us + self._offset_us

    def is_step_confirmed_by(self, witness_us: int) -> bool:
        """Whether it ignores a step that would bring it nearer to what another has just said."""
        apart_us = abs(witness_us - self())
        is_doubting = self._doubted_since_us is not None
        return is_doubting and abs(witness_us - self._wall_us()) < min(apart_us, MAX_SKEW_US)

    def heed(self, witness_us: int) -> None:
        """For one that keeps time with another: follow a step just if the other confirms it."""
        self.note_confirmation(self.is_step_confirmed_by(witness_us))
        if self._doubted_since_us is not None and abs(witness_us - self()) <= MAX_SKEW_US:
            self._doubted_since_us = self._read()[1]

    def note_confirmation(self, is_confirmed: bool) -> None:
        """Follow a step once it has stayed confirmed, as one late message can mimic a step back."""
        elapsed_us = self._read()[1]
        if not is_confirmed:
            self._confirmed_since_us = None
        elif self._confirmed_since_us is None:
            self._confirmed_since_us = elapsed_us
        elif elapsed_us - self._confirmed_since_us >= _CONFIRMED_FOR_US:
            self._follow_step(is_alone=False)

    def _follow_step(self, *, is_alone: bool) -> None:
        self._set(*self._read())
        self.has_stepped_alone = is_alone
        _log.warning("now following the clock's step")

    def forgettable_us(self, witness_us: int, retention_s: float) -> int:
        """What ended before this is past its retention, by a settled clock and by a witness's."""
        own_us, retention_us = self(), round(retention_s * US_PER_S)
        if self._read()[1] - self._set_us < min(retention_us, _SETTLED_AFTER_US):
            return 0
        return max(min(own_us, witness_us) - retention_us, 0)
