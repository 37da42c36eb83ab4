"""A flight that an operator wants."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal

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
