"""A flight that an operator wants."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Literal

from airlane_core.model.aircraft import BATTERY_RANGES, TRIP_LIMITS, Performance
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.times import Time

PolicyName = Literal["exact", "closest", "earliest"]
LostLinkName = Literal["continue", "land"]

# With only a time to arrive by, this is the soonest launch. It leaves time for a clearance.
_SOONEST = "now+10s"
NO_TIMES = "", ""
_USUAL_HOVER_S, _USUAL_HOVER_M, _USUAL_STAY_S = 30.0, 10.0, 60.0


@dataclass(frozen=True, slots=True)
class Stop:
    """Where a delivery hovers or lands: a site, or on a city network a latitude and a longitude.

    With `hover_s` or `hover_m` it hovers, by default for 30 s at 10 m. Otherwise it lands for
    `stay_s`, by default 60 s. `max_stay_s` lets the authority lengthen either.
    """

    place: str | tuple[float, float]
    _: KW_ONLY
    hover_s: float | None = None
    hover_m: float | None = None
    stay_s: float | None = None
    max_stay_s: float | None = None

    def terms(self) -> tuple[str, float, float | None]:
        """Its place as text, how long it stays, and how high it hovers if it does."""
        if not isinstance(place := self.place, str):
            try:
                place = ",".join(f"{float(it):.8f}".rstrip("0").rstrip(".") for it in place)
            except (TypeError, ValueError):
                raise InvalidInputError(
                    f"a stop's place is a site or (latitude, longitude), not {place!r:.60}"
                ) from None
        for name in ("hover_s", "hover_m", "stay_s", "max_stay_s"):
            if not isinstance(value := getattr(self, name), Real | None):
                raise InvalidInputError(f"a stop's {name} must be a number, not {value!r:.40}")
        if self.hover_s is None and self.hover_m is None:
            return place, _USUAL_STAY_S if self.stay_s is None else self.stay_s, None
        if self.stay_s is not None:
            raise InvalidInputError(
                "a stop is a hover or a stay on the ground, so give only one of them"
            )
        hover_s = _USUAL_HOVER_S if self.hover_s is None else self.hover_s
        return place, hover_s, _USUAL_HOVER_M if self.hover_m is None else self.hover_m


@dataclass(frozen=True, slots=True)
class Trip:
    """flight.proto says what each field means. Sites are ids, names or "latitude,longitude".

    With `stops` it is a delivery, which ends at `to_site` or, if that is empty, where it began.
    """

    from_site: str = ""
    to_site: str = ""
    _: KW_ONLY
    # It may be left out if there is a time to arrive by.
    between: tuple[Time, Time] = NO_TIMES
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
    stops: Sequence[Stop] = ()
    endurance_s: float | None = None
    reserve: float | None = None
    hover_power: float | None = None
    auto_amend: bool = False
    lost_link: LostLinkName = "continue"

    @property
    def launch_window(self) -> tuple[Time, Time]:
        if self.between and self.between != NO_TIMES:
            return self.between
        if self.arrive_by is None:
            raise InvalidInputError("give the launch window (--between) or a time to arrive by")
        return _SOONEST, self.arrive_by

    def filled(self) -> "Trip":
        """With its aircraft type's figures in place of those that it leaves out."""
        if (kind := self.aircraft_type) is None:
            return self
        if not isinstance(kind, Performance):
            raise InvalidInputError("give aircraft_type as AircraftType.load(path)")
        names = "airspeed_mps", "transition_m", "range_m", *TRIP_LIMITS, *BATTERY_RANGES
        figures = {name: getattr(kind, name) for name in names if getattr(self, name) is None}
        if self.speed_mps is None and not self.speeds_mps:
            figures["speed_mps"] = kind.cruise_speed_mps
        return replace(self, aircraft_type=None, **figures)
