"""What an aircraft can do, and so how sharply a booked path may change."""

import math
from dataclasses import astuple, dataclass

from airlane_core.model.errors import InvalidInputError

LIMIT_RANGE = (0.05, 1_000.0)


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
