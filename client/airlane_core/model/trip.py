"""A flight that an operator wants."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal

from airlane_core.model.aircraft import TRIP_LIMITS, Performance
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.times import Time

PolicyName = Literal["exact", "closest", "earliest"]


@dataclass(frozen=True, slots=True)
class Trip:
    """flight.proto says what each field means. Sites are ids, names or "latitude,longitude"."""

    from_site: str = ""
    to_site: str = ""
    _: KW_ONLY
    between: tuple[Time, Time]
    speed_mps: float | None = None
    desired: Time | None = None
    policy: PolicyName = "closest"
    lanes: Sequence[str] = ()
    speeds_mps: Sequence[float] = ()
    arrive_by: Time | None = None
    turnaround_s: float | None = None
    # The least and the most.
    airspeed_mps: tuple[float, float] | None = None
    # The velocity of the air: east, north.
    wind_mps: tuple[float, float] | None = None
    alternatives: bool = False
    range_m: float | None = None
    priority: bool = False
    flexible: bool = False
    operator: str = ""
    aircraft: str = ""
    purpose: str = ""
    # For an aircraft that can do less than the network's.
    accel_mps2: float | None = None
    climb_mps: float | None = None
    descent_mps: float | None = None
    touchdown_mps: float | None = None
    # It may be below its least airspeed within this distance of its pads.
    transition_m: float | None = None
    # An AircraftType, which gives each figure that the trip does not state itself.
    aircraft_type: Performance | None = None

    def filled(self) -> "Trip":
        """With its aircraft type's figures in place of those that it leaves out."""
        if (kind := self.aircraft_type) is None:
            return self
        if not isinstance(kind, Performance):
            raise InvalidInputError("give aircraft_type as AircraftType.load(path)")
        names = "airspeed_mps", "transition_m", "range_m", *TRIP_LIMITS
        figures = {name: getattr(kind, name) for name in names if getattr(self, name) is None}
        if self.speed_mps is None and not self.speeds_mps:
            figures["speed_mps"] = kind.cruise_speed_mps
        return replace(self, aircraft_type=None, **figures)
