"""The rules, levels and speeds of a network, and the sizes that follow from them."""

import math
from dataclasses import dataclass

from airlane_client.model.errors import InvalidInputError
from airlane_node.airspace.network import MAX_SPEED_MPS, Rules
from airlane_node.airspace.proof import assured_headway_s

MAX_LEVEL_M = 10_000.0
SEPARATION_RANGE_M = (1.0, 500.0)
PITCH_PER_SEPARATION = 1.15
_ROUNDABOUT_LEVEL_M = 90.0
_LEVEL_MIN_MPS = 5.0
_VERTICAL_MIN_MPS = 3.0
_VERTICAL_MAX_MPS = 10.0
# Aircraft one headway apart must be this many separations apart: 2.5 lets level lanes merge at
# 24 degrees and turn through 132, and 1.5 allows the right angle at the top of a vertical lane.
_LEVEL_SPACING = 2.5
_VERTICAL_SPACING = 1.5


@dataclass(frozen=True, slots=True)
class Design:
    rules: Rules
    low_m: float
    high_m: float
    level_mps: tuple[float, float]
    vertical_mps: tuple[float, float]

    @property
    def roundabout_m(self) -> float:
        return (self.low_m + self.high_m) / 2

    @property
    def pitch_m(self) -> float:
        """The least distance between a roundabout's vertices."""
        return PITCH_PER_SEPARATION * self.rules.separation_m

    @property
    def hub_spacing_m(self) -> float:
        """The least distance between roundabouts: room for two of them and the ramps between."""
        return max(60.0, 6 * self.rules.separation_m)


def make_design(
    rules: Rules | None = None,
    low_m: float | None = None,
    high_m: float | None = None,
    min_speed_mps: float | None = None,
    max_speed_mps: float = 25.0,
) -> Design:
    """Levels and speeds that are left out are chosen to suit the rules."""
    rules = rules or Rules()
    least_m, most_m = SEPARATION_RANGE_M
    if not least_m <= rules.separation_m <= most_m:
        raise InvalidInputError(
            f"the separation must be {least_m:g} to {most_m:g} m, not {rules.separation_m:g}"
        )
    low_m, high_m = _levels_m(rules.separation_m, low_m, high_m)
    return Design(rules, low_m, high_m, *_speeds_mps(rules, min_speed_mps, max_speed_mps))


def _levels_m(
    separation_m: float, low_m: float | None, high_m: float | None
) -> tuple[float, float]:
    gap_m = max(30.0, 3 * separation_m)
    if low_m is None:
        usual_m = max(_ROUNDABOUT_LEVEL_M - gap_m / 2, 2 * separation_m)
        low_m = usual_m if high_m is None else high_m - gap_m
    if high_m is None:
        high_m = low_m + gap_m
    if not (separation_m <= low_m <= MAX_LEVEL_M and high_m <= MAX_LEVEL_M):
        raise InvalidInputError(
            f"the levels must be {separation_m:g} to {MAX_LEVEL_M:,.0f} m above the ground, "
            f"not {low_m:g} and {high_m:g}"
        )
    if high_m - low_m < 2 * separation_m:
        raise InvalidInputError(
            f"the high level must be at least {2 * separation_m:g} m (twice the separation) above "
            f"the low one, to fit roundabouts between them; {low_m:g} and {high_m:g} are not"
        )
    return low_m, high_m


def _speeds_mps(
    rules: Rules, least_mps: float | None, most_mps: float
) -> tuple[tuple[float, float], tuple[float, float]]:
    for speed_mps in (least_mps, most_mps):
        if speed_mps is not None and not 0.1 <= speed_mps <= MAX_SPEED_MPS:
            raise InvalidInputError(
                f"a speed must be 0.1 to {MAX_SPEED_MPS:g} m/s, not {speed_mps:g}"
            )
    headway_s = assured_headway_s(rules, most_mps)
    if headway_s <= 0:
        raise InvalidInputError("the headway must be longer than twice the tolerance")
    needed_mps, vertical_mps = (
        math.ceil(100 * spacing * rules.separation_m / headway_s) / 100
        for spacing in (_LEVEL_SPACING, _VERTICAL_SPACING)
    )
    if least_mps is None:
        least_mps = max(needed_mps, min(_LEVEL_MIN_MPS, most_mps))
    if min(least_mps, most_mps) < needed_mps:
        raise InvalidInputError(
            f"a separation of {rules.separation_m:g} m at this headway needs speeds of at least "
            f"{needed_mps:g} m/s; raise the speed or the headway, or lower the separation"
        )
    if least_mps > most_mps:
        raise InvalidInputError(
            f"the lowest speed, {least_mps:g} m/s, is above the highest, {most_mps:g} m/s"
        )
    vertical_mps = max(vertical_mps, min(_VERTICAL_MIN_MPS, least_mps))
    return (least_mps, most_mps), (
        vertical_mps,
        min(max(_VERTICAL_MAX_MPS, vertical_mps), most_mps),
    )
