"""Brute-force judges that know only where each aircraft is at each time, and networks to judge.

Nothing here uses SD's interval formula, the proof's bounds or the network's own list of crossings.
"""

import math
from dataclasses import replace
from fractions import Fraction
from itertools import combinations, product

from airlane_core.model.aircraft import AircraftLimits
from airlane_core.model.legs import Leg
from airlane_node.airspace.network import Junction, Lane, Network, Rules, Site

MARKS = 4
RULES = Rules()


def make_network(points, lanes, sites=(), rules=RULES, speeds=(5.0, 25.0)):
    """Junction ids are single letters, and the lane "ab" runs from a to b."""
    return Network(
        [Junction(name, *map(float, (*point, 0)[:3])) for name, point in points.items()],
        [Lane(name, name[0], name[1], *speeds) for name in lanes],
        [Site(name, name, name) if isinstance(name, str) else Site(*name) for name in sites],
        rules,
    )


def random_network(rng, points, rules, draw_speeds):
    """Any shape at all: merges, diverges, crossings, loops, and sites wherever they fall."""
    names = list(points)
    pairs = list(combinations(names, 2))
    chosen = rng.sample(pairs, min(len(pairs), rng.randint(len(names) - 1, len(names) + 2)))
    tips = [pair if rng.random() < 0.8 else pair[::-1] for pair in chosen]
    return Network(
        [Junction(name, *point) for name, point in points.items()],
        [Lane(start + end, start, end, *draw_speeds()) for start, end in tips],
        [Site(f"s{n}", rng.choice(tips)[0], rng.choice(tips)[1]) for n in range(rng.randint(2, 4))],
        rules,
    )


def with_lanes(network, lanes, junctions=None, **rules):
    """An airlane.network/2 with the same sites, for the reference aircraft."""
    parts = junctions or network.junctions.values(), lanes, network.sites.values()
    return Network(*parts, replace(network.rules, **rules), aircraft=AircraftLimits())


def all_routes(network):
    """Every loop-free way from a launch junction to a landing junction."""
    lands = {site.land for site in network.sites.values()}

    def onward(route, visited):
        if route and visited[-1] in lands:
            yield route
        for lane in network.lanes.values():
            if lane.start == visited[-1] and lane.end not in visited:
                yield from onward((*route, lane.id), (*visited, lane.end))

    launches = sorted({site.launch for site in network.sites.values()})
    return [route for launch in launches for route in onward((), (launch,))]


def meeting_places(network):
    """Junctions that two flights could pass with no lane in common, found by trying every pair."""
    found = set()
    for name in network.junctions:
        ins = [lane.id for lane in network.lanes.values() if lane.end == name]
        outs = [lane.id for lane in network.lanes.values() if lane.start == name]
        ins += [None for site in network.sites.values() if site.launch == name]
        outs += [None for site in network.sites.values() if site.land == name]
        passages = [lanes for way in product(ins, outs) if (lanes := set(way) - {None})]
        if any(a.isdisjoint(b) for a, b in combinations(passages, 2)):
            found.add(name)
    return found


def passing_times(network, legs, junctions):
    """For each lane and each listed junction: when the flight passes its marks, and how slowly.

    Times are in 1/MARKS of a microsecond, so that they are exact.
    """
    seen = {}
    for leg in legs:
        lane, crossing_us = network.lanes[leg.lane], leg.exit_us - leg.entry_us
        times = [leg.entry_us * MARKS + crossing_us * mark for mark in range(MARKS + 1)]
        seen["lane", lane.id] = times, leg.speed_mps
        for name, time in ((lane.start, times[0]), (lane.end, times[-1])):
            if name in junctions:
                _, speed_mps = seen.get(("junction", name), (None, math.inf))
                seen["junction", name] = [time], min(speed_mps, leg.speed_mps)
    return seen


def safe_launches(network, flights, plan, times_us, blocks=()):
    """Fly the plan at each time in turn; keep the times at which it stays clear of everything."""
    rules, junctions = network.rules, meeting_places(network)
    headway_s, headway_m, tolerance_s = (
        Fraction(str(value)) for value in (rules.headway_s, rules.headway_m, rules.tolerance_s)
    )
    lane_s = {
        lane.id: headway_s if lane.headway_s is None else Fraction(str(lane.headway_s))
        for lane in network.lanes.values()
    }
    legs = plan.legs(0)
    mine = passing_times(network, legs, network.junctions)
    encounters = []
    for flight in flights:
        flown = [network.lanes[leg.lane] for leg in (*legs, *flight)]
        for place, (theirs, speed_mps) in passing_times(network, flight, network.junctions).items():
            if place in mine:
                (kind, name), (own, own_mps) = place, mine[place]
                by_distance_s = headway_m / Fraction(min(speed_mps, own_mps))
                if kind == "lane":
                    needs_s = [lane_s[name], by_distance_s]
                else:
                    needs_s = [
                        lane_s[k.id] for k in flown if k.guarded and name in (k.start, k.end)
                    ]
                    needs_s += [headway_s, by_distance_s] if name in junctions else []
                needed_s = max(needs_s, default=0)
                encounters.append((own, theirs, math.ceil(needed_s * 10**6 * MARKS)))
    closed = [(leg, block) for leg in legs for block in blocks if leg.lane in block.lanes]
    slack_us = tolerance_s * 10**6

    def keeps_its_side(launch_us, own, theirs, needed):
        gaps = [launch_us * MARKS + a - b for a, b in zip(own, theirs, strict=True)]
        return min(gaps) >= needed or max(gaps) <= -needed

    def stays_out(launch_us, leg, block):
        return (
            launch_us + leg.exit_us + slack_us <= block.start_us
            or launch_us + leg.entry_us - slack_us >= block.end_us
        )

    return [
        launch_us
        for launch_us in times_us
        if all(keeps_its_side(launch_us, *encounter) for encounter in encounters)
        and all(stays_out(launch_us, *pair) for pair in closed)
    ]


def with_stands(network, legs):
    """The legs and the waits on the two pads, each a leg whose lane is ("pad", junction id)."""
    if not (dwell_us := round(network.rules.pad_dwell_s * 1e6)):
        return legs
    first, last = legs[0], legs[-1]
    return [
        Leg(("pad", network.lanes[first.lane].start), first.entry_us - dwell_us, first.entry_us, 0),
        *legs,
        Leg(("pad", network.lanes[last.lane].end), last.exit_us, last.exit_us + dwell_us, 0),
    ]


def position(network, leg, time_us):
    if isinstance(leg.lane, tuple):
        return network.junctions[leg.lane[1]].point
    start, end = network.ends(leg.lane)
    part = (time_us - leg.entry_us) / (leg.exit_us - leg.entry_us)
    return [p + part * (q - p) for p, q in zip(start, end, strict=True)]


def closest_approach_m(network, first, second, late_us=0):
    """The exact least distance between two flights, with the second one `late_us` behind plan."""
    least_m = math.inf
    for a, b in product(first, second):
        span = max(a.entry_us, b.entry_us + late_us), min(a.exit_us, b.exit_us + late_us)
        if span[0] > span[1]:
            continue
        places = [(position(network, a, t), position(network, b, t - late_us)) for t in span]
        before, after = ([p - q for p, q in zip(*pair, strict=True)] for pair in places)
        drift = [q - p for p, q in zip(before, after, strict=True)]
        squared = sum(d * d for d in drift)
        part = -sum(p * d for p, d in zip(before, drift, strict=True)) / squared if squared else 0
        nearest = [p + min(max(part, 0), 1) * d for p, d in zip(before, drift, strict=True)]
        least_m = min(least_m, math.hypot(*nearest))
    return least_m


def least_distance_m(network, flights):
    """The least distance between any two flights, each early or late by up to the tolerance."""
    tolerance_us = network.rules.tolerance_s * 1e6
    flights = [with_stands(network, legs) for legs in flights]
    return min(
        closest_approach_m(network, first, second, share * tolerance_us)
        for first, second in combinations(flights, 2)
        for share in ((-2, -1, 0, 1, 2) if tolerance_us else (0,))
    )
