"""A delivery's plan: its sorties, with a stay between each two.

A stay is a connector with no speed. On a city network its two ends are the same point. On the
older networks it takes the aircraft from a site's landing pad to its launch pad.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import compress, pairwise, product
from typing import NamedTuple

import numpy as np

from airlane_core.model.errors import InvalidInputError, RefusedError
from airlane_core.model.legs import US_PER_S, Connector
from airlane_node.airspace.deviation import lane_index
from airlane_node.airspace.geometry import closest_points
from airlane_node.airspace.network import Network
from airlane_node.scheduling.plan import Plan
from airlane_node.scheduling.schedule import Schedule

MAX_STOPS = 8
# The aircraft must come to rest, and nobody may hold a place for hours.
STAY_RANGE_S = (2.0, 1_800.0)
# Between two pads, on the ground.
_WALKING_MPS = 2.0
_ROUNDING_M = 1e-6
_LEAST_LONGER_US = 5 * US_PER_S
# Each route is offered with each choice of stays, and a request has at most 32 plans.
_MOST_ROUTES = 8
_LONGER_STAYS = 3


class Stay(NamedTuple):
    least_us: int
    most_us: int


def check_stay(stay_s: float) -> None:
    least_s, most_s = STAY_RANGE_S
    if not least_s <= stay_s <= most_s:
        raise InvalidInputError(f"a stay must last {least_s:g} to {most_s:,g} s, not {stay_s:g}")


def joined(network: Network, sorties: Sequence[Plan], stays_us: Sequence[int]) -> Plan:
    lanes, speeds_mps = [*sorties[0].lanes], [*sorties[0].speeds_mps]
    offsets_us = [*sorties[0].offsets_us]
    for sortie, stay_us in zip(sorties[1:], stays_us, strict=True):
        stay = Connector(network.ends(lanes[-1])[1], network.ends(sortie.lanes[0])[0])
        leaves_us = offsets_us[-1] + stay_us
        lanes += stay, *sortie.lanes
        speeds_mps += 0.0, *sortie.speeds_mps
        offsets_us += [leaves_us + it for it in sortie.offsets_us]
    return Plan(tuple(lanes), tuple(speeds_mps), tuple(offsets_us))


def require_sound(network: Network, plan: Plan) -> None:
    """For a joined plan, each of whose sorties has passed its own checks."""
    smoothing_s = network.aircraft.smoothing_s if network.aircraft else 0
    for number, at in enumerate(plan.stays, 1):
        stay_s = (plan.offsets_us[at + 1] - plan.offsets_us[at]) / US_PER_S
        check_stay(stay_s)
        if not network.chart:
            least_s = max(_least_on_pads_s(network, plan, at), smoothing_s)
        elif network.length_m[plan.lanes[at]]:
            raise InvalidInputError(f"the route does not leave stop {number} where it arrives")
        else:
            least_s = smoothing_s
        if stay_s < least_s:
            raise RefusedError(f"stop {number} needs a stay of at least {math.ceil(least_s)} s")
    _require_clear_of_itself(network, plan)


def lanes_past(network: Network, ways: Sequence[str], stay: int) -> set[str]:
    """On the older networks: those that come too near a stay's pads, or the way between them.

    A stay holds only the lanes down to it and up from it, and so stops only those who use them.
    """
    held: set[str] = set()
    leading = [*ways[stay - 1 : stay]]
    while leading:
        if (lane := network.lanes.get(leading.pop())) and lane.id not in held:
            held.add(lane.id)
            if len(network.lanes_out[lane.start]) == 1 and lane.start not in network.land_junctions:
                leading += (it.id for it in network.lanes_in.get(lane.start, ()))
    following = [*ways[stay + 1 : stay + 2]]
    while following:
        if (lane := network.lanes.get(following.pop())) and lane.id not in held:
            held.add(lane.id)
            if len(network.lanes_in[lane.end]) == 1 and lane.end not in network.launch_junctions:
                following += (it.id for it in network.lanes_out.get(lane.end, ()))
    (landing, launch), reach_m = network.ends(ways[stay]), network.rules.spacing_m - _ROUNDING_M
    around_m = reach_m + math.dist(landing, launch)
    near = [*{*lane_index(network).near(landing, around_m, len(network.lanes))} - held]
    ends = np.array([(landing, launch, *network.ends(it)) for it in near], float).reshape(-1, 4, 3)
    here, there = closest_points(*ends.transpose(1, 0, 2))
    return set(compress(near, np.linalg.norm(here - there, axis=1) <= reach_m))


def _least_on_pads_s(network: Network, plan: Plan, at: int) -> float:
    down, up = network.lanes[plan.lanes[at - 1]], network.lanes[plan.lanes[at + 1]]
    sites = {*network.land_junctions[down.end]} & {*network.launch_junctions[up.start]}
    if not sites:
        raise InvalidInputError("a stay must lead from a site's landing pad to its launch pad")
    is_crossed = {*network.lanes_at(down.end), *network.lanes_at(up.start)} != {down, up}
    if is_crossed or lanes_past(network, plan.lanes, at):
        raise RefusedError(
            f"{network.site_name(min(sites))} cannot be a stop, as other lanes pass its pads"
        )
    schedule = Schedule(network)
    lane_us = max(
        schedule.headway_us(plan.speeds_mps[it], plan.lanes[it]) for it in (at - 1, at + 1)
    )
    guard_us = max(schedule.guard_us(down.end), schedule.guard_us(up.start))
    held_us = max(lane_us + guard_us, 3 * guard_us)
    return max(held_us / US_PER_S, network.length_m[plan.lanes[at]] / _WALKING_MPS)


def _require_clear_of_itself(network: Network, plan: Plan) -> None:
    """The log does not say whose a record is, so one flight's records must keep the headway too."""
    lanes = [way for way in plan.lanes if not isinstance(way, Connector)]
    if len(set(lanes)) == len(lanes) and not network.guarded_junctions:
        return
    flown = Schedule(network, lanes_only=True)
    for part in flown.parts_of(plan):
        if not flown.windows(part, 0, 0):
            raise RefusedError("it would pass the same place twice within a headway; stay longer")
        flown.add(part.rows(0))


def routes_through(network: Network, options: Sequence[Sequence[Plan]]) -> list[tuple[Plan, ...]]:
    """Ways to take one of each sortie's options, which come best first."""
    ranked: list[tuple[tuple[int, ...], tuple[Plan, ...]]] = [((), ())]
    for plans in options:
        ranked = [
            ((*ranks, rank), (*route, plan))
            for (ranks, route), (rank, plan) in product(ranked, enumerate(plans))
            if not (route and network.chart)
            or network.ends(route[-1].lanes[-1])[1] == network.ends(plan.lanes[0])[0]
        ]
        # Routes that differ in every sortie are the least likely to be held up together.
        ranked.sort(key=lambda it: (sum(a != b for a, b in pairwise(it[0])), sum(it[0])))
        del ranked[4 * _MOST_ROUTES :]
    return [route for _, route in ranked[:_MOST_ROUTES]]


def plans_along(
    network: Network, routes: Sequence[Sequence[Plan]], stays: Sequence[Stay]
) -> list[Plan]:
    """Each route with the stays that were asked for, and then with longer ones."""
    choices = dict.fromkeys(_longer(stays))
    return [joined(network, route, stays_us) for stays_us in choices for route in routes]


def _longer(stays: Sequence[Stay]) -> Iterator[tuple[int, ...]]:
    """Most conflicts pass in seconds, so the steps begin small."""
    yield tuple(it.least_us for it in stays)
    for share in (3.0**-step for step in reversed(range(_LONGER_STAYS))):
        yield tuple(
            min(least_us + max(round(share * (most_us - least_us)), _LEAST_LONGER_US), most_us)
            for least_us, most_us in stays
        )
