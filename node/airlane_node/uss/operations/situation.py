"""What a node knows of a flight when it plans an amendment."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from airlane.v1.flight_pb2 import Flight
from airlane.v1.log_pb2 import Block
from airlane.v1.reservation_pb2 import Reservation
from airlane_core.encoding.wire import legs_from
from airlane_core.model.aircraft import AircraftLimits
from airlane_core.model.legs import US_PER_S, Connector, Leg, Point
from airlane_node.airspace.deviation import OnRoute, corridor_along
from airlane_node.airspace.network import Network
from airlane_node.ledger import requests
from airlane_node.scheduling import amendments
from airlane_node.scheduling.energy import Consumption
from airlane_node.scheduling.placement import slot_of
from airlane_node.scheduling.predictions import Sighting
from airlane_node.uss.operations import planning

# For planning, and for the request to be granted.
TRANSIT_US = US_PER_S
# So that no leg is cut to a sliver.
_LEAST_PIECE_US = US_PER_S // 10
_LEAST_PIECE_M = 0.05
_LEAST_MPS = 0.05
_LEAST_HEIGHT_M = 0.5


@dataclass
class Situation:
    network: Network
    flight: Flight
    stated: Reservation
    now_us: int
    # Only for an aircraft that is off its plan.
    seen: Sighting | None = None
    # Its positions have stopped, so `seen` is only where it should be by now.
    is_unheard: bool = False

    @cached_property
    def booked(self) -> list[Leg]:
        return legs_from(self.stated.legs)

    @cached_property
    def limits(self) -> AircraftLimits:
        return planning.limits_of(self.network, self.flight.trip) or AircraftLimits()

    @cached_property
    def cruise_mps(self) -> float:
        trip = self.flight.trip
        return max(trip.speed_mps, *(it.speed_mps for it in self.booked))

    @cached_property
    def hazards(self) -> list[Block]:
        """Those that it will come too close to, soonest first."""
        ahead = (it for it in self.stated.hazards if it.meets.end_us > self.now_us)
        return sorted(ahead, key=lambda it: it.meets.start_us)

    @cached_property
    def soonest_us(self) -> int:
        """When it can first leave its path. The smoothed path turns before the legs do."""
        smoothing_us = round(max(self.limits.smoothing_s / 2 - 1, 0) * US_PER_S)
        time_us = self.now_us + requests.TURN_NOTICE_US + TRANSIT_US + smoothing_us
        return time_us if self.seen else self.cut_us(time_us)

    def cut_us(self, time_us: int) -> int:
        """The first time from then on at which its legs can be cut."""
        leg = next((it for it in self.booked if it.exit_us >= time_us), None)
        if leg is None or time_us < leg.entry_us:
            return time_us
        least_us = self.limits.smoothing_s * US_PER_S
        if leg.speed_mps:
            least_us = max(_LEAST_PIECE_US, _LEAST_PIECE_M / leg.speed_mps * US_PER_S)
        time_us = max(time_us, leg.entry_us + math.ceil(least_us))
        return leg.exit_us if time_us > leg.exit_us - _LEAST_PIECE_US else time_us

    @cached_property
    def lead_in(self) -> list[Leg]:
        """Straight on from where it is now, until it can leave."""
        if self.seen is None:
            return []
        east_mps, north_mps, up_mps = self.seen.velocity_mps
        up_mps = min(max(up_mps, -0.99 * self.limits.descent_mps), 0.99 * self.limits.climb_mps)
        if chart := self.network.chart:  # one that is coming down stops short of the ground
            *place, height_m = self.seen.point
            room_m = max(height_m - chart.ground_m(*place) - _LEAST_HEIGHT_M, 0)
            braking_s = math.hypot(east_mps, north_mps) / self.limits.accel_mps2
            onward_s = (self.soonest_us - self.seen.seen_us) / US_PER_S + braking_s
            up_mps = max(up_mps, -room_m / onward_s)
        velocity_mps: Point = east_mps, north_mps, up_mps
        if (speed_mps := math.hypot(*velocity_mps)) < 10 * _LEAST_MPS:  # that is only noise
            velocity_mps = _LEAST_MPS, 0.0, 0.0
        elif speed_mps > (most_mps := 0.99 * self.network.top_speed_mps):
            velocity_mps = amendments.moved((0, 0, 0), velocity_mps, most_mps / speed_mps)
        start, end = (
            amendments.moved(self.seen.point, velocity_mps, (it - self.seen.seen_us) / US_PER_S)
            for it in (self.now_us, self.soonest_us)
        )
        speed_mps = math.dist(start, end) * US_PER_S / (self.soonest_us - self.now_us)
        return [Leg(Connector(start, end), self.now_us, self.soonest_us, speed_mps)]

    def kept(self, leave_us: int) -> list[Leg]:
        return self.lead_in or amendments.legs_until(self.network, self.booked, leave_us)

    def nearest_on(self, legs: Sequence[Leg], point: Point) -> OnRoute:
        return corridor_along(self.network, legs).nearest(point, legs[0].entry_us)

    def is_hover(self, stay: int) -> bool:
        """One that the trip no longer describes counts as a hover."""
        number = self.flight.stops_behind + sum(not it.speed_mps for it in self.booked[:stay])
        stops = self.flight.trip.stops
        return number >= len(stops) or stops[number].HasField("hover_m")

    def energy_m(self, legs: Sequence[Leg]) -> float:
        """As so much level cruise."""
        if not (legs := [it for it in legs if self.network.has(it.lane)]):
            return 0.0
        stays = {it.lane: at for at, it in enumerate(self.booked) if not it.speed_mps}
        hovers = [self.is_hover(stays.get(it.lane, 0)) for it in legs if not it.speed_mps]
        return self._consumption.of(self.network, slot_of(legs).plan, hovers).range_used_m

    @cached_property
    def _consumption(self) -> Consumption:
        consumption = planning.consumption_of(self.flight.trip)
        return replace(consumption, asked_mps=consumption.asked_mps or self.cruise_mps)

    @cached_property
    def hover_mps(self) -> float:
        """The range that each second of a hold uses."""
        pad = self.network.ends(self.booked[-1].lane)[1]
        creep = Connector(pad, (pad[0] + _LEAST_MPS, *pad[1:]))
        return self.energy_m([Leg(creep, 0, US_PER_S, _LEAST_MPS)])

    def ahead(self, from_us: int) -> list[Leg]:
        return amendments.legs_from_time(self.network, self.booked, from_us)

    @cached_property
    def budget_m(self) -> float:
        """The range left now. Half of the trip's reserve is still kept back."""
        if self.flight.HasField("range_left_m"):
            since_s = max(self.now_us - self.flight.range_left_us, 0) / US_PER_S
            return self.flight.range_left_m - since_s * self.cruise_mps
        battery, trip = self._consumption.battery, self.flight.trip
        cruise_mps = battery.cruise_mps or self._consumption.asked_mps or self.cruise_mps
        whole_m = min(battery.range_m or math.inf, (battery.endurance_s or math.inf) * cruise_mps)
        if whole_m == math.inf:
            return whole_m
        late_us = self.seen.late_us if self.seen else 0
        # The time in the air that its legs do not show.
        launched_us = self.stated.amendment.launched_us or self.booked[0].entry_us
        extra_us = max(late_us, 0) + self.booked[0].entry_us - launched_us
        if trip.stops or trip.HasField("battery"):
            spare_m = whole_m * (1 - battery.reserve / 2) - self.energy_m(self.booked)
        else:  # such a range was checked against the route's length alone
            spare_m = whole_m - sum(it.speed_mps * (it[2] - it[1]) for it in self.booked) / US_PER_S
        spare_m -= extra_us / US_PER_S * self.hover_mps
        return self.energy_m(self.ahead(self.now_us - late_us)) + spare_m
