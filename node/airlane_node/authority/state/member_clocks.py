"""What time the members say it is, so that nothing rests on the authority's clock alone."""

from statistics import median_low
from time import monotonic
from typing import NamedTuple

from airlane_core.model.clock import MAX_SKEW_US, Clock
from airlane_core.model.errors import UnavailableError
from airlane_core.model.legs import US_PER_S

_FRESH_S = 10.0


class _Reading(NamedTuple):
    heard_s: float
    # None from a node of an earlier release that has found no fault with this clock.
    time_us: int | None
    is_disputing: bool = False
    # An earlier release speaks only when its skew changes, so its word stands until then.
    stays_fresh: bool = False

    def now_us(self) -> int:
        return (self.time_us or 0) + round((monotonic() - self.heard_s) * US_PER_S)


def _most(votes: list[bool]) -> bool:
    return 2 * sum(votes) > len(votes)


class MemberClocks:
    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self._readings: dict[str, _Reading] = {}

    def note(self, uss: str, time_us: int | None, skew_us: int = 0) -> None:
        """`skew_us` is the member's clock less the authority's, as the member finds it.

        A delay makes a clock seem slow, so each side's word counts only if the other is fast.
        """
        own_us, is_behind = self.clock(), skew_us < -MAX_SKEW_US
        if time_us is None:
            time_us = own_us + skew_us if is_behind else None
            self._readings[uss] = _Reading(monotonic(), time_us, is_behind, stays_fresh=True)
            return
        is_ahead = time_us - own_us > MAX_SKEW_US
        self._readings[uss] = _Reading(monotonic(), time_us, is_behind or is_ahead)
        self.clock.has_stepped_alone &= abs(time_us - own_us) > MAX_SKEW_US
        confirmations = [self.clock.is_step_confirmed_by(it.now_us()) for it in self._voters()]
        self.clock.note_confirmation(_most(confirmations))

    def _recent(self) -> list[_Reading]:
        last_s = max((it.heard_s for it in self._readings.values()), default=0)
        return [
            it for it in self._readings.values() if it.stays_fresh or it.heard_s > last_s - _FRESH_S
        ]

    def _voters(self) -> list[_Reading]:
        return [it for it in self._recent() if it.time_us is not None]

    def _outvoting_us(self) -> int | None:
        """The members' time, if most of them dispute this clock."""
        own_us, voters, is_alone = self.clock(), self._voters(), self.clock.has_stepped_alone
        votes = [
            (it.is_disputing or is_alone) and abs(it.now_us() - own_us) > MAX_SKEW_US
            for it in voters
        ]
        # One clock cannot outvote another, unless this one's own past is on its side.
        if _most(votes) and sum(votes) + is_alone > 1:
            return median_low([it.now_us() for it in voters])
        return None

    def working_us(self) -> int:
        """The members' time while most dispute this clock, since an emergency cannot wait."""
        return self._outvoting_us() or self.clock()

    def agreed_us(self) -> int:
        """A time that has passed by this clock and by most members'. Zero until one has spoken."""
        own_us = self.clock()
        times_us = [own_us if it.time_us is None else it.time_us for it in self._recent()]
        return min(own_us, median_low(times_us or [0]))

    def require_agreement(self) -> None:
        if self._outvoting_us() is not None:
            raise UnavailableError(
                "the authority's clock is over 5 s from most of its members', so it books and "
                "clears nothing; set whichever is wrong"
            )
