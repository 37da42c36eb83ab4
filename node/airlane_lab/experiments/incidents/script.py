"""What goes wrong, and when. It is drawn from the seed alone, so both runs get the same."""

import math
import random
from typing import NamedTuple

from airlane_core.model.legs import US_PER_S
from airlane_lab.experiments.incidents.aircraft import Fault

# The share of each kind, in 200.
MIX = {
    "stop": 44,
    "slow": 40,
    "drift": 44,
    "lost_link": 30,
    "low_battery": 28,
    "closure": 9,
    "helicopter": 5,
}
_LASTS_S = 15, 50
_SLOW_PACE, _DRIFT_MPS, _DRIFT_UP_MPS = (0.3, 0.7), (1.5, 4.0), 0.5
_RANGE_LEFT_M = 150, 3_000
_CLOSURE_RADIUS_M, _CLOSURE_LASTS_S = (100, 300), (120, 300)


class Incident(NamedTuple):
    kind: str
    # From the start of the period.
    at_us: int
    seed: str

    @property
    def rng(self) -> random.Random:
        return random.Random(self.seed)

    def rank(self, mission_number: int) -> float:
        """It befalls the first in this order of the aircraft that are then in the air."""
        return random.Random(f"{self.seed} {mission_number}").random()

    def fault(self, now_us: int, *, lands_unlinked: bool) -> Fault:
        rng = self.rng
        fault = Fault(self.kind, now_us, now_us + rng.uniform(*_LASTS_S) * US_PER_S)
        if self.kind == "stop":
            fault.pace = 0
        elif self.kind == "slow":
            fault.pace = rng.uniform(*_SLOW_PACE)
        elif self.kind == "drift":
            speed_mps, way_rad = rng.uniform(*_DRIFT_MPS), rng.uniform(0, math.tau)
            up_mps = rng.uniform(-_DRIFT_UP_MPS, _DRIFT_UP_MPS)
            fault.drift_mps = speed_mps * math.cos(way_rad), speed_mps * math.sin(way_rad), up_mps
        fault.is_silent = self.kind == "lost_link"
        if self.kind == "low_battery" or (fault.is_silent and lands_unlinked):
            fault.pace, fault.comes_down, fault.until_us = 0, True, math.inf
        return fault

    @property
    def range_left_m(self) -> float:
        return math.exp(self.rng.uniform(*map(math.log, _RANGE_LEFT_M)))

    @property
    def closure(self) -> tuple[float, float]:
        """Its radius in metres, and how many seconds it lasts."""
        rng = self.rng
        return rng.uniform(*_CLOSURE_RADIUS_M), rng.uniform(*_CLOSURE_LASTS_S)


def draw_incidents(count: int, from_us: int, until_us: int, seed: int) -> list[Incident]:
    """At least one of each kind."""
    rng, whole = random.Random(seed), sum(MIX.values())
    kinds = [kind for kind, share in MIX.items() for _ in range(math.ceil(share * count / whole))]
    drawn = (
        Incident(kind, rng.randrange(from_us, until_us), f"{seed} incident {number}")
        for number, kind in enumerate(kinds)
    )
    return sorted(drawn, key=lambda it: it.at_us)
