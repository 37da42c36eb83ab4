"""What an amendment must keep to, whatever else is in the air. The authority trusts no node."""

import math
from collections.abc import Sequence

from airlane.v1 import authority_pb2 as pb
from airlane.v1.common_pb2 import AMENDMENT_KIND_LAND_BELOW, AmendmentKind
from airlane_core.encoding.wire import legs_from, ways_of
from airlane_core.model.errors import InvalidInputError, RefusedError
from airlane_core.model.legs import US_PER_S, Connector, Leg, Point, Segment
from airlane_node.airspace.chart import Chart
from airlane_node.airspace.city_routes import off_airway_m, require_few_connectors
from airlane_node.airspace.deviation import distance_to_segment_m, threatening_deviation_m
from airlane_node.airspace.network import MAX_COORDINATE_M, MIN_LANE_LENGTH_M, Network
from airlane_node.airspace.routing import check_route
from airlane_node.ledger import requests
from airlane_node.scheduling import amendments
from airlane_node.scheduling.amendments import Option
from airlane_node.scheduling.plan import plan_at_speeds

MAX_LEGS = 2_000
_ROUNDING_M = 0.05
# To brake from top speed, where the chart may not allow flight.
_MOST_UNCHARTED_M = 200.0
_LONGEST_LEAD_IN_US = 10 * US_PER_S


class AmendmentChecks:
    def __init__(
        self,
        network: Network,
        booked: list[Leg],
        request: pb.AuthorityServiceAmendRequest,
        now_us: int,
    ) -> None:
        """`network` is as the asking USS sees it."""
        self._network, self._booked, self._now_us = network, booked, now_us
        self._is_emergency, self.lead_in = request.is_emergency, legs_from(request.lead_in)
        self._near_m = threatening_deviation_m(network.rules) if self.lead_in else _ROUNDING_M
        self._path = [network.ends(it.lane) for it in booked if network.has(it.lane)]
        if self.lead_in:
            self._check_lead_in()

    def _check_lead_in(self) -> None:
        leg = self.lead_in[0]
        if not (self._network.chart and len(self.lead_in) == 1 and leg.start and leg.end):
            raise InvalidInputError("a lead-in is one connector, on a city network")
        _require_sound(leg.lane)
        for_us, length_m = leg.exit_us - leg.entry_us, math.dist(leg.start, leg.end)
        is_timed = 0 < leg.speed_mps <= self._network.top_speed_mps and (
            abs(length_m / leg.speed_mps * US_PER_S - for_us) <= 2
        )
        if not (
            is_timed and leg.entry_us <= self._now_us + US_PER_S and for_us <= _LONGEST_LEAD_IN_US
        ):
            raise InvalidInputError("a lead-in begins now, and lasts up to 10 s at its speed")

    def option_from(self, message: pb.AmendmentOption) -> tuple[Option, list[Leg]]:
        """With the legs that it keeps. A RefusedError faults only this option."""
        network, booked, ways = self._network, self._booked, ways_of(message.plan)
        rejoin = message.rejoin_leg if message.HasField("rejoin_leg") else None
        if not message.kind or message.kind not in AmendmentKind.values():
            raise InvalidInputError(f"{message.kind} is not a kind of amendment")
        if rejoin is not None and (self._is_emergency or not 0 <= rejoin < len(booked)):
            raise InvalidInputError(f"this amendment cannot go on with leg {rejoin}")
        if not 0 <= message.max_hold_us <= amendments.MAX_HOLD_US:
            raise InvalidInputError("an amendment may hold for 0 to 180 s")
        if message.leave_us < self._now_us + requests.TURN_NOTICE_US:
            raise RefusedError("it would leave the old path before the aircraft could be told")
        kept = self.lead_in or amendments.legs_until(network, booked, message.leave_us)
        if (kept[-1].exit_us if kept else booked[0].entry_us) != message.leave_us:
            raise InvalidInputError("an amendment must begin where the legs that it keeps end")
        if len(kept) + len(ways) + len(booked) > MAX_LEGS and not self._is_emergency:
            raise RefusedError("the flight has been amended too often; it can only land")
        if not ways:
            self._check_wait(message, kept, rejoin)
        elif not kept or not all(network.has(it.lane) for it in kept[-3:]):
            raise RefusedError("it cannot begin on the launch pad, or in a lane that is retired")
        elif network.chart:
            self._check_connectors(network.chart, message.kind, ways, kept[-1], rejoin)
        else:
            self._check_lanes(message, ways, kept, rejoin)
        plan = plan_at_speeds(network, ways, message.plan.speeds_mps[:])
        requests.require_brief_connectors(plan)
        if ways and not 0 <= message.hold_leg < len(ways):
            raise InvalidInputError(f"the amendment has no leg {message.hold_leg} to hold in")
        hold = message.hold_leg, message.max_hold_us
        return Option(message.kind, message.leave_us, plan, rejoin, *hold, message.cost_us), kept

    def _check_wait(self, message: pb.AmendmentOption, kept: list[Leg], rejoin: int | None) -> None:
        is_at_rest = kept == self._booked[: len(kept)] and not (kept and kept[-1].speed_mps)
        if not (is_at_rest and rejoin == len(kept) and self._network.chart):
            raise InvalidInputError("only on a city's pad or stop can a flight simply wait")
        latest_us = message.leave_us + message.max_hold_us
        if not kept and latest_us > self._now_us + requests.ACTIVATION_LEAD_US:
            raise RefusedError("a cleared flight cannot wait on its pad for over two minutes")

    def _check_lanes(
        self, message: pb.AmendmentOption, ways: list[str], kept: list[Leg], rejoin: int | None
    ) -> None:
        booked = self._booked
        if message.max_hold_us or kept != booked[: len(kept)] or not kept[-1].speed_mps:
            raise InvalidInputError("over lanes, an amendment begins at a junction and cannot hold")
        check_route(self._network, ways, kept[-1].lane, [leg.lane for leg in booked])
        if rejoin is not None and (booked[rejoin].speed_mps or booked[rejoin - 1].lane != ways[-1]):
            raise InvalidInputError("over lanes, an amendment can go on only from a stop")

    def _check_connectors(
        self, chart: Chart, kind: int, ways: list[str], last_kept: Leg, rejoin: int | None
    ) -> None:
        network, booked = self._network, self._booked
        require_few_connectors(ways)
        here, pieces = network.ends(last_kept.lane)[1], list(map(_require_sound, ways))
        for start, end in pieces:
            if start != here:
                raise InvalidInputError("the amendment's legs do not join")
            here = end
        if off_airway_m(ways) > chart.max_off_airway_m:
            raise RefusedError(f"it is off the airways for over {chart.max_off_airway_m:,.0f} m")
        if rejoin is not None:
            if not all(network.has(it.lane) for it in booked[rejoin:]):
                raise RefusedError("it would go on along a lane that is retired")
            if network.ends(booked[rejoin].lane)[0] != here:
                raise InvalidInputError("the amendment does not end where its next leg begins")
        elif not network.is_landing(ways[-1]):
            raise InvalidInputError("an amendment must end straight down, or go on with a leg")
        elif kind == AMENDMENT_KIND_LAND_BELOW and self._is_emergency:
            ground_m, top_m = chart.ground_m(*here[:2]), pieces[0][0][2]
            is_on_ground = min(ground_m, top_m) - 1 <= here[2] <= ground_m + 1
            if off_airway_m(ways) > _MOST_UNCHARTED_M or not is_on_ground:
                raise RefusedError("it would not land below where it is")
            return
        elif not self._is_landing_place(chart, here):
            raise RefusedError("it ends on no pad, emergency spot or open ground")
        else:
            del pieces[len(ways) - _count_down(network, ways) :]
        for start, end in pieces[self._count_out_of_band(chart, ways) :]:
            if not (chart.holds(start, end) or self._is_on_path(chart, start, end)):
                raise RefusedError("it leaves the heights or the area that the chart allows")

    def _count_out_of_band(self, chart: Chart, ways: Sequence[str]) -> int:
        """One that has strayed too low or too high may brake, and go straight up or down."""
        here = self._network.ends(ways[0])[0]
        if self.lead_in and not chart.holds(here, here):
            for at, way in enumerate(ways):
                if off_airway_m(ways[:at]) <= _MOST_UNCHARTED_M and not off_airway_m([way]):
                    return at + 1
        return 0

    def _is_landing_place(self, chart: Chart, point: Point) -> bool:
        bottoms = (min(it, key=lambda end: end[2]) for it in self._path if it[0][:2] == it[1][:2])
        return (
            point in self._network.pads_at[1]
            or any(it[1:] == point for it in chart.packed.spots)
            or point in chart.open_ground_near(*point[:2], _ROUNDING_M)
            or any(math.dist(it, point) <= self._near_m for it in bottoms)
        )

    def _is_on_path(self, chart: Chart, *ends: Point) -> bool:
        """Along one booked leg, or anywhere in the column over a pad or a stop."""
        for start, end in self._path:
            if start[:2] == end[:2]:
                low_m = min(start[2], end[2])
                top_m = max(chart.band_m(start, start)[1], start[2], end[2])
                start, end = (*start[:2], low_m), (*start[:2], top_m)
            if all(distance_to_segment_m(it, start, end) <= self._near_m for it in ends):
                return True
        return False


def _require_sound(way: str) -> Segment:
    is_finite = isinstance(way, Connector) and all(
        abs(value_m) <= MAX_COORDINATE_M for end in way.ends for value_m in end
    )
    if not (isinstance(way, Connector) and is_finite and math.dist(*way.ends) >= MIN_LANE_LENGTH_M):
        raise InvalidInputError("on a city network, new legs are connectors of a finite length")
    return way.ends


def _count_down(network: Network, ways: Sequence[str]) -> int:
    """How many of the last ways go straight down."""
    return next(
        (at for at, it in enumerate(reversed(ways)) if not network.is_landing(it)), len(ways)
    )
