"""The amendments that a flight on a city network could fly. The authority picks among them."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from heapq import nsmallest

from airlane.v1 import common_pb2 as kinds
from airlane.v1.log_pb2 import BLOCK_KIND_AT_RISK, BLOCK_KIND_EMERGENCY
from airlane_core.model.errors import RefusedError
from airlane_core.model.legs import US_PER_S, Connector, Point
from airlane_node.airspace.city_routes import off_airway_m
from airlane_node.airspace.connectors import XY, End, Shaper
from airlane_node.airspace.deviation import threatening_deviation_m
from airlane_node.airspace.motion import Motion
from airlane_node.airspace.network import MIN_SPEED_MPS
from airlane_node.scheduling import amendments
from airlane_node.scheduling.amendments import Option, moved
from airlane_node.scheduling.city_planner import handling_of
from airlane_node.scheduling.city_speeds import speed_ranges_mps
from airlane_node.scheduling.manoeuvres import Pilot
from airlane_node.scheduling.plan import Plan, plan_at_speeds, plan_near
from airlane_node.uss.operations import planning
from airlane_node.uss.operations.situation import Situation

# How long before a hazard an aircraft leaves its path, if it has the choice.
_LEAD_S = {True: 14, False: 35}
# How far to the side it passes, for a hazard that is small and for one that is not.
_OFFSETS_M = {True: (40.0, 80.0), False: (80.0, 250.0, 500.0, 900.0)}
# Where it holds: the turn from its heading in degrees, and how far it goes that way.
_WIDE_HOLDS = (90, 300.0), (140, 250.0)
# It cannot turn through two places that are nearer together.
_TURNING_ROOM_M = 90.0
_REJOIN_ROOM_M = 150.0
# How much slower it may fly one leg, so that the authority can fit it in.
_SLOWER_MPS = 3.5
_IN_BAND_M = 3.0
_NO_PLAN = Plan((), (), (0,))


class CityAmendments:
    def __init__(self, situation: Situation, leave_us: int) -> None:
        self._situation, self._network = situation, situation.network
        self._leave_us, self._booked = leave_us, situation.booked
        assert self._network.chart
        self._chart, self._kept = self._network.chart, situation.kept(leave_us)
        self._able = planning.ability_of(self._network, situation.flight.trip)
        self._cruise_mps = min(situation.cruise_mps, self._network.top_speed_mps)
        handling = handling_of(self._network, self._able, self._cruise_mps)
        self._shaper = Shaper(self._chart, handling, self._network.has_terrain)
        self._due_us = leave_us
        if seen := situation.seen:
            self._due_us = seen.seen_us - seen.late_us
        is_next = (at for at, it in enumerate(self._booked) if it.exit_us > self._due_us)
        self._at = next(is_next, len(self._booked) - 1)
        if not situation.seen and self._kept and not self._kept[-1].speed_mps:
            self._at = len(self._kept)
        elif not self._booked[self._at].speed_mps:
            self._at += 1
        self._sortie = amendments.sortie_from(self._booked, self._at)
        self._rest_m = cache(lambda first: situation.energy_m(self._booked[first:]))
        kept_ahead = amendments.legs_from_time(self._network, self._kept, situation.now_us)
        self._budget_m = situation.budget_m - situation.energy_m(kept_ahead)
        # What each option would leave of the battery.
        self.spare_m: dict[Option, float] = {}

    @property
    def is_on_ground(self) -> bool:
        if not self._kept or self._situation.seen:
            return not self._kept
        return not (self._kept[-1].speed_mps or self._situation.is_hover(len(self._kept) - 1))

    def onward(self) -> list[Option]:
        """Those that keep its stops and its destination."""
        if self.is_on_ground:
            return [self._wait_on_ground()]
        return [it for it in (*self._along(), *self._aside()) if it]

    def _wait_on_ground(self) -> Option:
        leave_us, most_us = self._booked[self._at].entry_us, amendments.MAX_HOLD_US
        if not self._kept:
            most_us = max(self._situation.now_us + 115 * US_PER_S - leave_us, 0)
        option = Option(kinds.AMENDMENT_KIND_HOLD, leave_us, _NO_PLAN, self._at, 0, most_us)
        self.spare_m[option := option._replace(cost_us=self._booked[-1].exit_us)] = 0
        return option

    def _pilot(self) -> Pilot:
        return Pilot(self._network, self._kept, self._situation.limits)

    def _along(self) -> Iterator[Option | None]:
        ahead, first = self._sortie, self._at
        if self._situation.seen:  # it has flown on since it was seen
            pilot, near_m = self._pilot(), threatening_deviation_m(self._network.rules)
            place = self._situation.nearest_on(ahead, pilot.point)
            if place.off_m > near_m - 1:
                return
            ahead, first = ahead[place.leg :], first + place.leg
            if len(ahead) > 1 and ahead[0].exit_us - place.due_us < US_PER_S:
                ahead, first = ahead[1:], first + 1
        slow_mps = 0.6 * ahead[0].speed_mps
        for kind, speed_mps, for_s in (
            (kinds.AMENDMENT_KIND_SLOW_DOWN, slow_mps, 8),
            (kinds.AMENDMENT_KIND_SLOW_DOWN, slow_mps, 25),
            (kinds.AMENDMENT_KIND_HOLD, 0, 0),
        ):
            if speed_mps > self._situation.limits.step_mps / 2 or not speed_mps:
                pilot = self._pilot()
                rejoin = first + pilot.keep_to(ahead, speed_mps, for_s)
                if rejoin < len(self._booked):
                    yield self._option(kind, pilot, rejoin)
                elif pilot.ways and pilot.ways[-1].is_vertical:
                    yield self._option(kind, pilot, None)

    def _in_band(self) -> Pilot:
        """From a column, or from where it has strayed, it first goes to where it may fly level."""
        pilot = self._pilot()
        is_in_band = self._chart.holds(pilot.point, pilot.point)
        if is_in_band or not (self._situation.seen or pilot.heading_rad is None):
            return pilot
        pilot.slow_down()
        floor_m, ceiling_m = self._chart.band_m(pilot.point, pilot.point)
        if floor_m < ceiling_m:
            margin_m = min(_IN_BAND_M, (ceiling_m - floor_m) / 2)
            pilot.go_to_height(min(max(pilot.point[2], floor_m + margin_m), ceiling_m - margin_m))
        return pilot

    def _turns(self, is_small: bool) -> Iterator[Pilot]:
        """Off the path to each side, soon enough for a hazard just ahead, or far from it."""
        start = self._in_band()
        heading_rad, speed_mps = start.heading_rad, self._cruise_mps
        for side in (1, -1):
            if heading_rad is None:
                for turn_deg in (30, 90, 150):
                    for distance_m in (35.0,) if is_small else (35.0, 300.0):
                        pilot, dash_mps = start.copy(), min(distance_m / 6, speed_mps)
                        pilot.dash(math.radians(side * turn_deg), dash_mps, distance_m)
                        yield pilot
                continue
            for turn_deg, share, steps in ((50, 0.9, 2), (80, 0.55, 3)):
                pilot = start.copy()
                pilot.swerve(heading_rad + math.radians(side * turn_deg), share * speed_mps, steps)
                yield pilot
            for turn_deg, distance_m in () if is_small else _WIDE_HOLDS:
                pilot = start.copy()
                pilot.dash(heading_rad + math.radians(side * turn_deg), speed_mps, distance_m)
                yield pilot

    def _aside(self) -> Iterator[Option | None]:
        situation, start = self._situation, self._in_band()
        is_small, (first_us, last_us) = _is_small(situation), self._hazard_period()
        soon, past = self._rejoin_after(self._due_us, start.point), self._rejoin_after(last_us)
        if soon is None or past is None:
            return
        past = max(soon, past)
        going = kinds.AMENDMENT_KIND_REJOIN if situation.seen else kinds.AMENDMENT_KIND_GO_ROUND
        holding = kinds.AMENDMENT_KIND_REJOIN if situation.seen else kinds.AMENDMENT_KIND_HOLD
        if situation.seen:
            for rejoin in dict.fromkeys([soon, self._rejoin_after(self._due_us + 30 * US_PER_S)]):
                yield self._rejoining(going, start.copy(), rejoin or soon, holds=False)
                yield self._rejoining(going, start.copy(), rejoin or soon, holds=True)
        for offset_m in _OFFSETS_M[is_small] if last_us > self._due_us else ():
            # The wider it passes, the longer it takes to come back.
            late_us = last_us + round(offset_m / self._cruise_mps * US_PER_S)
            rejoin = max(self._rejoin_after(late_us) or past, past)
            for side in (1, -1):
                via = self._abreast(first_us, last_us, side * offset_m)
                yield self._rejoining(going, start.copy(), rejoin, via, holds=False)
        for pilot in self._turns(is_small):
            side_m = self._side_of(pilot.point) * _OFFSETS_M[is_small][not is_small]
            via = self._abreast(first_us, last_us, side_m) if last_us > self._due_us else ()
            if pilot.heading_rad is not None and is_small:
                yield self._rejoining(going, pilot.copy(), past, via, holds=False)
            yield self._rejoining(holding, pilot.copy(), soon, holds=True)
            if past != soon:
                yield self._rejoining(going, pilot.copy(), past, via, holds=True)

    def _hazard_period(self) -> tuple[int, int]:
        """On this sortie, from meeting the first hazard to leaving it and those just after it."""
        hazards = [] if self._situation.seen else self._situation.hazards
        if not hazards:
            return self._due_us, self._due_us
        first_us, last_us = max(hazards[0].meets.start_us, self._due_us), hazards[0].meets.end_us
        for it in hazards[1:]:
            if it.meets.start_us < last_us + 20 * US_PER_S:
                last_us = max(last_us, it.meets.end_us)
        end_us = self._sortie[-1].exit_us
        return min(first_us, end_us), min(last_us, end_us)

    def _rejoin_after(self, time_us: int, away_from: Point | None = None) -> int | None:
        """A leg that begins far enough on, or else the column at the sortie's end."""
        network, booked = self._network, self._booked
        top = self._at + len(self._sortie)
        while top > 0 and network.is_landing(booked[top - 1].lane):
            top -= 1
        if top == self._at + len(self._sortie):
            return None
        here = away_from or amendments.place_on_route(network, booked, time_us)
        room_m = _REJOIN_ROOM_M if away_from else _TURNING_ROOM_M / 2
        for at in range(self._at + 1, top):
            if here and booked[at].entry_us > time_us and network.has(booked[at].lane):
                start = network.ends(booked[at].lane)[0]
                is_cruising = booked[at].speed_mps > self._situation.limits.step_mps
                if is_cruising and math.dist(start[:2], here[:2]) >= room_m:
                    return at
        return top

    def _course_at(self, time_us: int) -> tuple[Point, Point]:
        """The place on the route at that time, and a level unit vector to its left."""
        network = self._network
        point = amendments.place_on_route(network, self._booked, time_us) or self._pilot().point
        level = [
            it for it in self._sortie if not (it.start and it.end and it.start[:2] == it.end[:2])
        ]
        leg = next((it for it in level if it.exit_us >= time_us), level[-1] if level else None)
        east, north, _ = network.direction(leg.lane) if leg and network.has(leg.lane) else (1, 0, 0)
        length = math.hypot(east, north)
        return point, (-north / length, east / length, 0.0)

    def _side_of(self, point: Point) -> float:
        here, left = self._course_at(self._due_us)
        return math.copysign(1, sum(w * (b - a) for w, a, b in zip(left, here, point, strict=True)))

    def _abreast(self, first_us: int, last_us: int, left_m: float) -> tuple[XY, ...]:
        first, last = (moved(*self._course_at(it), left_m)[:2] for it in (first_us, last_us))
        if math.dist(first, last) >= _TURNING_ROOM_M:
            return first, last
        return (((first[0] + last[0]) / 2, (first[1] + last[1]) / 2),)

    def _rejoining(
        self, kind: int, pilot: Pilot, rejoin: int, via: Sequence[XY] = (), *, holds: bool
    ) -> Option | None:
        way = self._booked[rejoin].lane
        if not self._network.has(way):
            return None
        (east, north, _), point = self._network.direction(way), self._network.ends(way)[0]
        end = End(point, math.atan2(north, east) if east or north else None)
        return self._option(kind, pilot, rejoin) if self._fly_to(pilot, end, via, holds) else None

    def _fly_to(self, pilot: Pilot, end: End, via: Sequence[XY], holds: bool) -> bool:
        places = (pilot.point[:2], end.point[:2])
        via = tuple(it for it in via if min(math.dist(it, p) for p in places) >= _TURNING_ROOM_M)
        if holds:
            pilot.wait((*via[0], 0.0) if via else end.point)
        ways = self._shaper.connect(End(pilot.point, pilot.heading_rad), end, via)
        pilot.follow(ways, self._cruise_mps)
        return bool(ways) and pilot.point == end.point

    def landings(self, most_pads: int, *, sites_only: bool = False) -> list[Option]:
        """Those that give up the rest of the flight."""
        stopped = self._pilot()
        stopped.slow_down()
        found = [self._straight_down(stopped.copy(), sites_only)]
        start = self._in_band()
        for kind, point in self._landing_places(stopped.point, most_pads, sites_only):
            for holds in (False, True):
                pilot = start.copy()
                is_near = math.dist(pilot.point[:2], point[:2]) < 2 * _REJOIN_ROOM_M
                if holds and not is_near and (heading_rad := pilot.heading_rad) is not None:
                    turn_rad = math.radians(80) * self._side_of(point)
                    pilot.swerve(heading_rad + turn_rad, 0.55 * self._cruise_mps, 3)
                if self._fly_to(pilot, End(point, is_pad=True), (), holds):
                    found.append(self._option(kind, pilot, None))
        return [it for it in found if it]

    def _straight_down(self, pilot: Pilot, sites_only: bool) -> Option | None:
        """Over its launch pad or a place where it was to land, it need only come down."""
        near_m = threatening_deviation_m(self._network.rules) - 1 if self._situation.seen else 0.01
        places = [self._network.ends(it.lane)[0] for it in self._booked[:1] if it.start]
        places = [it for it in places if it in self._network.pads_at[0]]
        places += (
            it.start
            for at, it in enumerate(self._booked)
            if it.start and not (it.speed_mps or sites_only or self._situation.is_hover(at))
        )
        places += filter(None, [self._booked[-1].end])
        for place in places:
            if math.dist(place[:2], pilot.point[:2]) <= near_m:
                pilot.descend_to(place[2])
                return self._option(self._kind_at(place), pilot, None)
        return None

    def below(self) -> Option | None:
        pilot = self._pilot()
        pilot.slow_down()
        pilot.descend_to(self._chart.ground_m(*pilot.point[:2]))
        return self._option(kinds.AMENDMENT_KIND_LAND_BELOW, pilot, None, is_forced=True)

    def _kind_at(self, point: Point) -> int:
        launches, landings = self._network.pads_at
        flight, site = self._situation.flight, landings.get(point) or launches.get(point)
        has_stops = any(not it.speed_mps for it in self._booked[self._at :])
        if site is None:
            is_spot = any(it[1:] == point for it in self._chart.packed.spots)
            return (
                kinds.AMENDMENT_KIND_LAND_AT_SPOT
                if is_spot
                else kinds.AMENDMENT_KIND_LAND_ON_OPEN_GROUND
            )
        if site == flight.from_site_id and (has_stops or site != flight.to_site_id):
            return kinds.AMENDMENT_KIND_TURN_BACK
        return kinds.AMENDMENT_KIND_LAND_AT_SITE

    def _landing_places(
        self, here: Point, most_pads: int, sites_only: bool
    ) -> Iterator[tuple[int, Point]]:
        def away_m(point: Point) -> float:
            return math.dist(point[:2], here[:2])

        flight, pads = self._situation.flight, self._network.pads_at[1]
        places = nsmallest(most_pads, pads, key=away_m)
        for site in (flight.from_site_id, flight.to_site_id):
            places += nsmallest(2, (it for it in pads if pads[it] == site), key=away_m)
        if not sites_only:
            spots = [(it.east_m, it.north_m, it.height_m) for it in self._chart.packed.spots]
            places += nsmallest(2, spots, key=away_m)
            grounds: list[Point] = []
            for point in self._chart.open_ground_near(*here[:2], 200):
                is_apart = all(
                    math.dist(point, it) > self._network.rules.spacing_m for it in grounds
                )
                if is_apart and away_m(point) > 1 and len(grounds) < most_pads:
                    grounds.append(point)
            places += grounds
        for point in dict.fromkeys(places):
            if away_m(point) <= self._chart.max_off_airway_m:
                yield self._kind_at(point), point

    def _option(
        self, kind: int, pilot: Pilot, rejoin: int | None, *, is_forced: bool = False
    ) -> Option | None:
        """Its cost is when it lands."""
        if not pilot.ways or off_airway_m(pilot.ways) > self._chart.max_off_airway_m:
            return None
        with suppress(RefusedError):
            plan, lows_mps = self._timed(pilot, rejoin, is_forced)
            held = pilot.hold
            if held is None:
                held = max(range(len(pilot.ways)), key=lambda at: _level_m(pilot.ways[at]))
            speed_mps, length_m = plan.speeds_mps[held], math.dist(*pilot.ways[held].ends)
            slowest_mps = max(lows_mps[held], speed_mps - _SLOWER_MPS, 1.01 * MIN_SPEED_MPS)
            most_s = length_m / slowest_mps - length_m / speed_mps
            spare_m = self._budget_m - self._situation.energy_m(plan.legs(0))
            land_us = self._leave_us + plan.duration_us
            if rejoin is not None:
                spare_m -= self._rest_m(rejoin)
                land_us += self._booked[-1].exit_us - self._booked[rejoin].entry_us
            most_s = max(min(most_s, spare_m / self._situation.hover_mps), 0)
            most_us = min(math.floor(most_s * US_PER_S), amendments.MAX_HOLD_US)
            option = Option(kind, self._leave_us, plan, rejoin, held, most_us, land_us)
            self.spare_m[option] = spare_m
            return option
        return None

    def _timed(self, pilot: Pilot, rejoin: int | None, is_forced: bool) -> tuple[Plan, list[float]]:
        """The new legs, eased to join the old ones, and the lowest speed in each."""
        network, limits = self._network, self._situation.limits
        before, is_from_rest = amendments.recent_legs(self._kept, limits.smoothing_s)
        after = () if rejoin is None else amendments.sortie_from(self._booked, rejoin)
        if not all(network.has(it.lane) for it in (*before, *after)):
            raise RefusedError("a lane has been retired")
        ways = [*(it.lane for it in before), *pilot.ways, *(it.lane for it in after)]
        motion = Motion.along(network, ways, from_rest=is_from_rest)
        pads = network.ends(ways[-1])[1], network.ends(ways[-1])[1]
        if (launch := self._booked[0].start) in network.pads_at[0] and launch:
            pads = launch, pads[1]
        able = self._able._replace(airspeeds=None) if is_forced else self._able
        new = slice(len(before), len(before) + len(pilot.ways))
        ranges_mps = speed_ranges_mps(network, able, motion, pads)[0][new]
        if pilot.hold is not None and ranges_mps[pilot.hold][0] > pilot.speeds_mps[pilot.hold]:
            raise RefusedError("the aircraft cannot hover there")
        old_mps = [it.speed_mps for it in before], [it.speed_mps for it in after]
        fixed = [[(it, it) for it in speeds_mps] for speeds_mps in old_mps]
        wanted_mps = [*old_mps[0], *pilot.speeds_mps, *old_mps[1]]
        plan = plan_near(motion, wanted_mps, [*fixed[0], *ranges_mps, *fixed[1]], limits)
        return plan_at_speeds(network, pilot.ways, plan.speeds_mps[new]), [
            it[0] for it in ranges_mps
        ]


def _level_m(way: Connector) -> float:
    return math.dist(way.ends[0][:2], way.ends[1][:2])


def _is_small(situation: Situation) -> bool:
    """Whether all its hazards are other drones."""
    return all(it.kind in (BLOCK_KIND_AT_RISK, BLOCK_KIND_EMERGENCY) for it in situation.hazards)


def leave_times_us(situation: Situation) -> list[int]:
    """As soon as it can; just after it has left the ground; and nearer to a distant hazard."""
    times_us = [situation.soonest_us]
    if situation.seen:
        return times_us
    if CityAmendments(situation, times_us[0]).is_on_ground:
        leg = next(it for it in situation.booked if it.entry_us >= times_us[0])
        times_us.append(situation.cut_us(leg.entry_us + US_PER_S))
    if situation.hazards:
        late_us = situation.hazards[0].meets.start_us - _LEAD_S[_is_small(situation)] * US_PER_S
        if late_us > times_us[-1] + 3 * US_PER_S:
            times_us.append(situation.cut_us(late_us))
    return times_us
