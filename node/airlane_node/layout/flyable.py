"""From the shapes of lanes to a network that aircraft can fly: speeds, headways and ground."""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import astuple, replace
from itertools import product

import numpy as np

from airlane_core.model.aircraft import LIMIT_RANGE, AircraftLimits
from airlane_core.model.geography import Origin
from airlane_node.airspace.headways import with_least_headways
from airlane_node.airspace.motion import eased_pair, steepest_mps
from airlane_node.airspace.network import (
    MIN_SPEED_MPS,
    Junction,
    Lane,
    Network,
    Point,
    Segment,
    Site,
)
from airlane_node.layout.design import FlyableDesign
from airlane_node.layout.lanes import at_level
from airlane_node.survey.ground import Ground

# Every route can be flown by an aircraft with these shares of the network's acceleration, climb,
# descent and touchdown speed. The slowest descent sets the pads' headways, so it gives least.
_LEAST_ABLE_SHARES = (2 / 3, 2 / 3, 4 / 5, 4 / 5)
TOUCHDOWN_M = 3.0


def least_able(aircraft: AircraftLimits) -> AircraftLimits:
    pairs = zip(_LEAST_ABLE_SHARES, astuple(aircraft)[:4], strict=True)
    limits = (max(share * limit, LIMIT_RANGE[0]) for share, limit in pairs)
    return AircraftLimits(*limits, rounding_m=aircraft.rounding_m)  # type: ignore[misc]


def with_touchdowns(segments: Iterable[Segment], landings: Collection[Point]) -> Iterator[Segment]:
    for start, end in segments:
        if end in landings:
            flare = end[0], end[1], end[2] + min(TOUCHDOWN_M, (start[2] - end[2]) / 2)
            yield from ((start, flare), (flare, end))
        else:
            yield start, end


def flyable_network(
    segments: Iterable[Segment],
    sites: Sequence[tuple[str, Point, Point]],
    design: FlyableDesign,
    ground: Ground,
    origin: Origin | None,
) -> Network:
    """Not yet proven. Points are at their true heights, and a site is (name, launch, landing)."""
    ids: dict[Point, str] = {}
    segments = with_touchdowns(segments, {landing for _, _, landing in sites})
    tips = [[ids.setdefault(end, f"j{len(ids) + 1}") for end in ends] for ends in segments]
    junctions = junctions_at(ids, ground)
    network = Network(
        junctions,
        (Lane(f"l{n}", start, end, *design.speeds_mps) for n, (start, end) in enumerate(tips, 1)),
        (Site(f"s{n}", ids[up], ids[down], name) for n, (name, up, down) in enumerate(sites, 1)),
        design.rules,
        origin,
        aircraft=design.aircraft,
    )
    network = fitted(network, network.lanes, ground)
    # The rules' own headway is the default for lanes added by hand, and a floor for audits.
    least_s = design.rules.headway_s or min(map(network.headway_s, network.lanes))
    rules = replace(network.rules, headway_s=least_s)
    parts = junctions, network.lanes.values(), network.sites.values()
    return Network(*parts, rules, origin, aircraft=design.aircraft)


def junctions_at(ids: dict[Point, str], ground: Ground) -> list[Junction]:
    grounds_m = ground.heights_m(np.array(list(ids))).round(2).tolist()
    return [
        Junction(name, *at_level((east_m, north_m), z_m - ground_m), ground_m)
        for ((east_m, north_m, z_m), name), ground_m in zip(ids.items(), grounds_m, strict=True)
    ]


def fitted(network: Network, new: Collection[str], ground: Ground) -> Network:
    """Give the new lanes their speeds, ground and headways. The rest stay as they are."""
    assert network.aircraft
    weakest = least_able(network.aircraft)
    lows_mps = {name: lane.min_speed_mps for name, lane in network.lanes.items()}
    for name in new:
        lows_mps[name] = _most_mps(network, name, weakest, lows_mps[name])
    _ease_turns(network, lows_mps, new, weakest)

    def refitted(lane: Lane) -> Lane:
        high_mps = _most_mps(network, lane.id, network.aircraft or weakest, lane.max_speed_mps)
        return replace(
            lane,
            min_speed_mps=lows_mps[lane.id],
            max_speed_mps=high_mps,
            ground_profile_m=ground.profile_m(*np.array(network.ends(lane.id))),
        )

    lanes = [refitted(lane) if lane.id in new else lane for lane in network.lanes.values()]
    network = network.with_parts(network.junctions.values(), lanes, network.sites.values())
    return with_least_headways(network, new)


def _most_mps(network: Network, name: str, aircraft: AircraftLimits, asked_mps: float) -> float:
    """A lane lasts the whole smoothing time, so that only the lanes next to it bear on it."""
    lane = network.lanes[name]
    limits_mps = [
        steepest_mps(network.direction(name)[2], aircraft),
        network.length_m[name] / aircraft.smoothing_s,
        aircraft.step_mps if lane.start in network.launch_junctions else math.inf,
        min(aircraft.touchdown_mps, aircraft.step_mps)
        if lane.end in network.land_junctions
        else math.inf,
    ]
    return min(asked_mps, max(math.floor(min(limits_mps) * 100 + 1e-7) / 100, MIN_SPEED_MPS))


def _ease_turns(
    network: Network, lows_mps: dict[str, float], new: Collection[str], aircraft: AircraftLimits
) -> None:
    """Lower the new lanes' lowest speeds until the aircraft can take every turn at them."""
    into, out_of = network.lanes_in, network.lanes_out
    changed = [network.lanes[name] for name in new]
    while changed:
        junctions = dict.fromkeys(end for lane in changed for end in (lane.start, lane.end))
        waiting = [it for at in junctions for it in product(into.get(at, ()), out_of.get(at, ()))]
        changed = []
        for a, b in waiting:
            before = lows_mps[a.id], lows_mps[b.id]
            least_a, least_b = (MIN_SPEED_MPS if it.id in new else lows_mps[it.id] for it in (a, b))
            pairs = zip(network.direction(a.id), network.direction(b.id), strict=True)
            cosine = sum(p * q for p, q in pairs)
            after = eased_pair(before, (least_a, least_b), cosine, aircraft.step_mps)
            lows_mps[a.id], lows_mps[b.id] = after
            changed += [a, b] if after != before else []
