"""What time the members say it is, so that nothing rests on the authority's clock alone."""

from statistics import median_low
from time import monotonic
from typing import NamedTuple

from airlane_client.model.clock import MAX_SKEW_US, Clock
from airlane_client.model.errors import UnavailableError

_FRESH_S = 10.0


class _Reading(NamedTuple):
    heard_s: float
    # None from a node of an earlier release, which tells only of a change in its skew.
    time_us: int | None
    # Its clock less this one, when it was heard.
    ahead_us: int = 0
    is_disputing: bool = False
    confirms_step: bool = False


def _most(votes: list[bool]) -> bool:
    return 2 * sum(votes) > len(votes)


class MemberClocks:
    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self._readings: dict[str, _Reading] = {}
        # What to add to this clock, while most members dispute it.
        self._error_us: int | None = None

    def note(self, uss: str, time_us: int | None, skew_us: int = 0) -> None:
        """`skew_us` is the member's clock less the authority's, as the member finds it."""
        if time_us is None:  # a delay looks like a positive skew, so only a negative one counts
            behind_us = skew_us if skew_us < -MAX_SKEW_US else 0
            self._readings[uss] = _Reading(monotonic(), None, behind_us, bool(behind_us))
        else:
            self._note_time(uss, time_us, skew_us)
        recent = self._recent()
        votes = [it.is_disputing for it in recent]
        # One clock cannot outvote another, unless this one's own past is on its side.
        is_outvoted = _most(votes) and sum(votes) + self.clock.has_stepped_alone > 1
        self._error_us = median_low([it.ahead_us for it in recent]) if is_outvoted else None

    def _note_time(self, uss: str, time_us: int, skew_us: int) -> None:
        ahead_us = time_us - self.clock()
        # A delay makes a clock seem slow, so each side's word counts only if the other is fast.
        is_disputing = skew_us < -MAX_SKEW_US or ahead_us > MAX_SKEW_US
        confirms_step = self.clock.is_step_confirmed_by(time_us)
        self._readings[uss] = _Reading(monotonic(), time_us, ahead_us, is_disputing, confirms_step)
        self.clock.has_stepped_alone &= abs(ahead_us) > MAX_SKEW_US
        if self.clock.note_confirmation(_most([it.confirms_step for it in self._recent()])):
            self._readings = {
                name: _Reading(it.heard_s, it.time_us) for name, it in self._readings.items()
            }

    def _recent(self) -> list[_Reading]:
        last_s = max((it.heard_s for it in self._readings.values()), default=0)
        return [
            it
            for it in self._readings.values()
            if it.time_us is None or it.heard_s > last_s - _FRESH_S
        ]

    def working_us(self) -> int:
        """The members' time while most dispute this clock, since an emergency cannot wait."""
        return self.clock() + (self._error_us or 0)

    def agreed_us(self) -> int:
        """A time that has passed by this clock and by most members'. Zero until one has spoken."""
        own_us = self.clock()
        times_us = [
            own_us + it.ahead_us if it.time_us is None else it.time_us for it in self._recent()
        ]
        return min(own_us, median_low(times_us or [0]))

    def require_agreement(self) -> None:
        if self._error_us is not None:
            raise UnavailableError(
                "the authority's clock is over 5 s from most of its members', so it books and "
                "clears nothing; set whichever is wrong"
            )
