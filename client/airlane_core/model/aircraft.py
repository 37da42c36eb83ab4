"""What an aircraft can do, and so how sharply a booked path may change."""

import math
from dataclasses import KW_ONLY, astuple, dataclass

from airlane_core.model.errors import InvalidInputError

LIMIT_RANGE = (0.05, 1_000.0)
# Those of AircraftLimits that a trip can lower.
TRIP_LIMITS = ("accel_mps2", "climb_mps", "descent_mps", "touchdown_mps")
BATTERY_RANGES = {
    "endurance_s": (1.0, 1_000_000.0),
    "reserve": (0.0, 0.9),
    "hover_power": (0.1, 50.0),
}
_PERFORMANCE_RANGES = {
    **BATTERY_RANGES,
    "min_airspeed_mps": (0.0, LIMIT_RANGE[1]),
    "transition_m": (0.0, 100_000.0),
    "range_m": (1.0, 10_000_000.0),
    **dict.fromkeys(("max_airspeed_mps", "cruise_speed_mps", *TRIP_LIMITS), LIMIT_RANGE),
}


@dataclass(frozen=True, slots=True)
class AircraftLimits:
    """The reference aircraft's by default; docs/reference/exports.md compares autopilots'.

    A booked path changes velocity in an instant. The aircraft flies its moving average over
    `smoothing_s`. If no two velocities within that time differ by more than `step_mps`, the
    average keeps within `accel_mps2`, and within `rounding_m` of the booked position.
    """

    accel_mps2: float = 3.0
    climb_mps: float = 3.0
    descent_mps: float = 1.5
    touchdown_mps: float = 0.7
    rounding_m: float = 1.5

    def __post_init__(self) -> None:
        least, most = LIMIT_RANGE
        for name, value in zip(self.__match_args__, astuple(self), strict=True):
            if not least <= value <= most:
                raise InvalidInputError(
                    f"an aircraft's {name} must be {least:g} to {most:g}, not {value}"
                )

    @property
    def smoothing_s(self) -> float:
        return math.sqrt(8 * self.rounding_m / self.accel_mps2)

    @property
    def step_mps(self) -> float:
        return self.accel_mps2 * self.smoothing_s

    def within(self, other: "AircraftLimits") -> "AircraftLimits":
        """The lower of each limit."""
        return AircraftLimits(*map(min, astuple(self), astuple(other)))


@dataclass(frozen=True, slots=True)
class Performance:
    """What one type of aircraft can do. A figure that is None sets no limit."""

    name: str
    _: KW_ONLY
    min_airspeed_mps: float | None = None
    max_airspeed_mps: float | None = None
    # It may be slower than `min_airspeed_mps` within this distance of its pads.
    transition_m: float | None = None
    # Over the ground.
    cruise_speed_mps: float | None = None
    range_m: float | None = None
    accel_mps2: float | None = None
    climb_mps: float | None = None
    descent_mps: float | None = None
    touchdown_mps: float | None = None
    # flight.proto's Battery says what these three mean.
    endurance_s: float | None = None
    reserve: float | None = None
    hover_power: float | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name.strip()):
            raise InvalidInputError("an aircraft type needs a name")
        for name, (least, most) in _PERFORMANCE_RANGES.items():
            value = getattr(self, name)
            is_number = isinstance(value, int | float) and not isinstance(value, bool)
            if value is not None and not (is_number and least <= value <= most):
                raise InvalidInputError(
                    f"{name} must be a number from {least:g} to {most:,.10g}, not {value!r:.40}"
                )
        if self.min_airspeed_mps is not None and self.max_airspeed_mps is None:
            raise InvalidInputError("min_airspeed_mps needs max_airspeed_mps")
        if self.airspeed_mps and self.airspeed_mps[0] > self.airspeed_mps[1]:
            raise InvalidInputError("min_airspeed_mps is above max_airspeed_mps")
        if self.transition_m is not None and self.min_airspeed_mps is None:
            raise InvalidInputError("transition_m needs min_airspeed_mps")

    @property
    def airspeed_mps(self) -> tuple[float, float] | None:
        if self.max_airspeed_mps is None:
            return None
        return self.min_airspeed_mps or 0.0, self.max_airspeed_mps
