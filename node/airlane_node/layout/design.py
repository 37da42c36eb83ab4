"""The rules, levels and speeds of a network, and the sizes that follow from them."""

from dataclasses import dataclass, replace

from airlane_core.model.aircraft import LIMIT_RANGE, AircraftLimits
from airlane_core.model.errors import InvalidInputError
from airlane_node.airspace.network import BAND_M, MAX_SPEED_MPS, Rules

MAX_LEVEL_M = 10_000.0
SEPARATION_RANGE_M = (1.0, 500.0)
PITCH_PER_SEPARATION = 1.15
FLYABLE_RULES = Rules(headway_s=0.0, position_tolerance_m=4.0, pad_dwell_s=10.0)
MAX_DWELL_S = 600.0
_LOWEST_M = 1.0
CRUISE_MIN_MPS = 8.0
_ROUNDING_SHARE = 3 / 8
_ROUNDABOUT_SPACINGS = 20 / 9
_LEVEL_MIN_MPS = 5.0
_VERTICAL_MIN_MPS = 3.0
# Aircraft one headway apart must be this many separations apart, which lets level lanes merge at
# 24 degrees and turn through 132.
_LEVEL_SPACING = 2.5


@dataclass(frozen=True, slots=True)
class Design:
    """The paper's layout, for the paper's aircraft: a point that turns in an instant."""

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


PAPER_DESIGN = Design(Rules(), 75.0, 105.0, (5.0, 25.0), (3.0, 10.0))


@dataclass(frozen=True, slots=True)
class FlyableDesign:
    """The requirements of a network for real aircraft. The rules' headway is a minimum."""

    rules: Rules
    aircraft: AircraftLimits
    # The lowest and highest that lanes may be above the ground, and the same for their speeds.
    band_m: tuple[float, float]
    speeds_mps: tuple[float, float]
    # Whether the planner gave both ends of the band.
    has_levels: bool = False
    # Whether the planner gave the lowest speed.
    has_least_speed: bool = False

    @property
    def street_plan(self) -> Design:
        """The scale at which streets are merged into hubs and links."""
        return _at_spacing(self.rules.separation_m, *self.band_m)

    def roundabouts(self, *, over_obstacles: bool = False) -> Design:
        """The paper's shapes at this spacing: low over open ground, and else in mid-band."""
        (low_m, high_m), spacing_m = self.band_m, self.rules.spacing_m
        gap_m = min(_ROUNDABOUT_SPACINGS * spacing_m, high_m - low_m)
        if over_obstacles:
            low_m = (low_m + high_m - gap_m) / 2
        elif self.has_levels:
            gap_m = high_m - low_m
        return _at_spacing(spacing_m, low_m, low_m + gap_m)


def _at_spacing(spacing_m: float, low_m: float, high_m: float) -> Design:
    """These speeds and this headway only limit the angles of lanes. Real ones are set later."""
    rules = Rules(_LEVEL_SPACING * spacing_m / _LEVEL_MIN_MPS, 0, spacing_m, 0)
    return Design(rules, low_m, high_m, (_LEVEL_MIN_MPS, 1e3), (_VERTICAL_MIN_MPS, 1e3))


def flyable_design(
    rules: Rules = FLYABLE_RULES,
    aircraft: AircraftLimits | None = None,
    low_m: float | None = None,
    high_m: float | None = None,
    min_speed_mps: float | None = None,
    max_speed_mps: float = 25.0,
) -> FlyableDesign:
    least_m, most_m = SEPARATION_RANGE_M
    if not least_m <= rules.separation_m <= most_m:
        raise InvalidInputError(
            f"the separation must be {least_m:g} to {most_m:g} m, not {rules.separation_m:g}"
        )
    for speed_mps in (min_speed_mps, max_speed_mps):
        if speed_mps is not None and not 0.1 <= speed_mps <= MAX_SPEED_MPS:
            raise InvalidInputError(
                f"a speed must be 0.1 to {MAX_SPEED_MPS:g} m/s, not {speed_mps:g}"
            )
    if rules.position_tolerance_m > most_m:
        raise InvalidInputError(f"the position tolerance may be at most {most_m:g} m")
    if rules.pad_dwell_s > MAX_DWELL_S or rules.tolerance_s > MAX_DWELL_S / 10:
        raise InvalidInputError(
            f"the pad dwell may be at most {MAX_DWELL_S:g} s, and the time tolerance "
            f"{MAX_DWELL_S / 10:g} s"
        )
    aircraft = aircraft or AircraftLimits()
    if rules.position_tolerance_m:  # the rest of the tolerance is for steering
        rounding_m = max(_ROUNDING_SHARE * rules.position_tolerance_m, LIMIT_RANGE[0])
        aircraft = replace(aircraft, rounding_m=min(aircraft.rounding_m, rounding_m))
    least_mps = min(CRUISE_MIN_MPS, max_speed_mps) if min_speed_mps is None else min_speed_mps
    if least_mps > max_speed_mps:
        raise InvalidInputError(
            f"the lowest speed, {least_mps:g} m/s, is above the highest, {max_speed_mps:g} m/s"
        )
    return FlyableDesign(
        rules,
        aircraft,
        _band_m(rules.spacing_m, low_m, high_m),
        (least_mps, max_speed_mps),
        has_levels=None not in (low_m, high_m),
        has_least_speed=min_speed_mps is not None,
    )


def _band_m(spacing_m: float, low_m: float | None, high_m: float | None) -> tuple[float, float]:
    low_m = BAND_M[0] if low_m is None else low_m
    if high_m is None:
        high_m = max(BAND_M[1], low_m + _ROUNDABOUT_SPACINGS * spacing_m + 1)
    if not (_LOWEST_M <= low_m <= MAX_LEVEL_M and high_m <= MAX_LEVEL_M):
        raise InvalidInputError(
            f"lanes must be {_LOWEST_M:g} to {MAX_LEVEL_M:,.0f} m above the ground, "
            f"not {low_m:g} to {high_m:g}"
        )
    if high_m - low_m < (least_m := PITCH_PER_SEPARATION * spacing_m):
        raise InvalidInputError(
            f"--high-m must be at least {least_m:.3g} m above --low-m, so that one lane can cross "
            f"another; {low_m:g} and {high_m:g} are not"
        )
    return low_m, high_m
