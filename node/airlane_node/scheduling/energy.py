"""What a plan takes out of the battery, as so much level cruise in still air.

It is an estimate from a few figures that makers publish. docs/reference/deliveries.md has the sum.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from airlane_core.model.aircraft import BATTERY_RANGES
from airlane_core.model.errors import InvalidInputError, RefusedError
from airlane_core.model.legs import US_PER_S
from airlane_node.airspace.network import Network
from airlane_node.scheduling.plan import Plan, check_speed
from airlane_node.scheduling.wind import Wind

# Lifting an aircraft by a metre costs as much as flying it level by its ratio of lift to drag.
_MULTIROTOR_LIFT_TO_DRAG, _WING_LIFT_TO_DRAG = 4.0, 10.0
_WING_HOVER_POWER = 4.0


# In the reason that a planner gives for having no route, by which the history knows it.
BEYOND_RANGE = "beyond the range of"


class ShortOfEnergyError(RefusedError):
    """The battery is not enough for any plan."""


class Energy(NamedTuple):
    distance_m: float
    airborne_s: float
    range_used_m: float
    endurance_used_s: float


@dataclass(frozen=True, slots=True)
class Battery:
    range_m: float | None = None
    endurance_s: float | None = None
    reserve: float = 0.1
    hover_power: float | None = None
    cruise_mps: float | None = None

    def __post_init__(self) -> None:
        if self.cruise_mps is not None:
            check_speed(self.cruise_mps)
        for name, (least, most) in BATTERY_RANGES.items():
            if (value := getattr(self, name)) is not None and not least <= value <= most:
                hint = "; write 20% as 0.2" if name == "reserve" else ""
                raise InvalidInputError(f"{name} must be {least:g} to {most:,g}, not {value}{hint}")

    def share(self, energy: Energy) -> float | None:
        """Of the whole battery. None if neither its range nor its endurance is known."""
        pairs = (energy.range_used_m, self.range_m), (energy.endurance_used_s, self.endurance_s)
        return max((used / whole for used, whole in pairs if whole), default=None)

    def shortfall(self, energy: Energy) -> str:
        """Empty if it is enough, with the reserve."""
        for name, used, whole, unit in (
            ("range", energy.range_used_m, self.range_m, "m"),
            ("endurance", energy.endurance_used_s, self.endurance_s, "s"),
        ):
            if whole and used > whole * (1 - self.reserve):
                return (
                    f"the trip needs {math.ceil(used / (1 - self.reserve)):,} {unit} of {name}, "
                    f"and the aircraft has {whole:,.0f} {unit}; that counts its "
                    f"{energy.distance_m:,.0f} m of route, hover, climb, wind and a reserve of "
                    f"{self.reserve:.0%}"
                )
        return ""


@dataclass(frozen=True, slots=True)
class Consumption:
    """How one aircraft uses its battery in one wind."""

    battery: Battery
    # The speed that the trip asks for, or else the aircraft's top airspeed.
    asked_mps: float | None
    # Above zero for a wing.
    min_airspeed_mps: float
    wind: Wind

    def of(self, network: Network, plan: Plan, hovers: Sequence[bool]) -> Energy:
        """`hovers` says of each stay whether it is in the air."""
        is_wing = self.min_airspeed_mps > 0
        # Flying slowly saves no power, so the plan's own speed is the last thing to go by.
        cruise_mps = self.battery.cruise_mps or self.asked_mps or max(plan.speeds_mps)
        cruise_mps = max(cruise_mps, self.min_airspeed_mps)
        hover_power = self.battery.hover_power or (_WING_HOVER_POWER if is_wing else 1.0)
        lift_to_drag = _WING_LIFT_TO_DRAG if is_wing else _MULTIROTOR_LIFT_TO_DRAG
        # Rounding must not put a wing that flies at its least airspeed into a hover.
        hovers_below_mps = 0.99 * self.min_airspeed_mps if is_wing else cruise_mps / 2
        landed = {at for at, is_hover in zip(plan.stays, hovers, strict=True) if not is_hover}
        distance_m = airborne_s = used_m = 0.0
        for at, way in enumerate(plan.lanes):
            if at in landed:
                continue
            seconds = (plan.offsets_us[at + 1] - plan.offsets_us[at]) / US_PER_S
            start, end = network.lane_ends.get(way) or network.ends(way)
            air_mps = math.hypot(
                (end[0] - start[0]) / seconds - self.wind.east_mps,
                (end[1] - start[1]) / seconds - self.wind.north_mps,
            )
            power = hover_power if air_mps < hovers_below_mps else 1.0
            used_m += seconds * max(air_mps, cruise_mps * power)
            used_m += lift_to_drag * max(end[2] - start[2], 0)
            distance_m, airborne_s = distance_m + math.dist(start, end), airborne_s + seconds
        return Energy(distance_m, airborne_s, used_m, used_m / cruise_mps)
