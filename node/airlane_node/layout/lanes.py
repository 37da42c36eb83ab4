"""Lanes in three dimensions for roundabouts and streets, and the network that they add up to."""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise

from airlane_core.model.geography import Origin
from airlane_node.airspace.network import Junction, Lane, Network, Point, Segment, Site
from airlane_node.layout.design import Design
from airlane_node.layout.roundabout_shape import XY, Roundabout

_RAMP_RUN_PER_RISE = 3.0
# A bend this many ramp lengths from a roundabout, or fewer, ends the ramp and saves a vertex.
_RAMP_STRETCH = 3.0


def at_level(place: XY, up_m: float) -> Point:
    """Rounded to the centimetre, so that lanes which meet have equal ends. Never -0.0."""
    return round(place[0], 2) + 0.0, round(place[1], 2) + 0.0, round(up_m, 2) + 0.0


def joined(points: Iterable[Point]) -> list[Segment]:
    return [(a, b) for a, b in pairwise(points) if math.dist(a, b) > 0.015]


def roundabout_lanes(roundabout: Roundabout, design: Design) -> list[Segment]:
    level_m = design.roundabout_m
    segments = joined(at_level(place, level_m) for place in roundabout.path)
    if roundabout.pads:
        land, launch = roundabout.pads
        segments.append((at_level(land, level_m), at_level(land, 0)))
        segments.append((at_level(launch, 0), at_level(launch, level_m)))
    return segments


def street_lanes(
    start: tuple[XY, XY],
    bends: Sequence[XY],
    end: tuple[XY, XY],
    design: Design,
    *,
    short_ramps: bool = False,
) -> list[Segment]:
    """Both ways between two (exit, entry) gates: eastbound high, westbound low."""
    east_m, north_m = (end[0][i] + end[1][i] - start[0][i] - start[1][i] for i in (0, 1))
    # The divide is a little off north, so that the streets of a north-south grid all agree.
    eastbound = east_m + 0.2 * north_m > 0
    out_m, back_m = (design.high_m, design.low_m) if eastbound else (design.low_m, design.high_m)
    return [
        *_one_way([start[0], *bends, end[1]], out_m, design, short_ramps),
        *_one_way([end[0], *reversed(bends), start[1]], back_m, design, short_ramps),
    ]


def _one_way(path: list[XY], level_m: float, design: Design, short_ramps: bool) -> list[Segment]:
    run_m = _RAMP_RUN_PER_RISE * (design.high_m - design.roundabout_m)

    def ramp_end(gate: XY, toward: XY, may_reach_bend: bool) -> list[XY]:
        length_m = max(math.dist(gate, toward), design.pitch_m)
        if may_reach_bend and not short_ramps and length_m <= _RAMP_STRETCH * run_m:
            return []
        part = min(run_m, (length_m - design.pitch_m) / (3 if short_ramps else 2)) / length_m
        return [(gate[0] + part * (toward[0] - gate[0]), gate[1] + part * (toward[1] - gate[1]))]

    first = ramp_end(path[0], path[1], len(path) > 2)
    last = ramp_end(path[-1], path[-2], len(path) + len(first) > 3)
    level = [at_level(place, level_m) for place in (*first, *path[1:-1], *last)]
    return joined(
        [at_level(path[0], design.roundabout_m), *level, at_level(path[-1], design.roundabout_m)]
    )


def assemble(
    segments: Iterable[Segment],
    design: Design,
    sites: Iterable[tuple[str, Point, Point]] = (),
    origin: Origin | None = None,
) -> Network:
    """Number everything in order: lane `l1` is the first. A site is (name, launch, land)."""
    ids: dict[Point, str] = {}
    lanes = []
    for number, (start, end) in enumerate(segments, 1):
        tips = [ids.setdefault(point, f"j{len(ids) + 1}") for point in (start, end)]
        least_mps, most_mps = design.vertical_mps if start[:2] == end[:2] else design.level_mps
        lanes.append(Lane(f"l{number}", tips[0], tips[1], least_mps, most_mps))
    return Network(
        (Junction(name, *point) for point, name in ids.items()),
        lanes,
        (Site(f"s{n}", ids[up], ids[down], name) for n, (name, up, down) in enumerate(sites, 1)),
        design.rules,
        origin,
    )
