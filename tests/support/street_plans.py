"""Seeded street plans, as lists of lines in metres, and the files that hold them."""

import json
from itertools import permutations

import numpy as np
import shapely

from airlane_core.model.geography import Origin
from airlane_node.airspace.motion import Motion
from airlane_node.airspace.proof import find_failures
from airlane_node.airspace.routing import Router
from airlane_node.layout.flyable import least_able
from airlane_node.layout.names import Layout

STREET_LAYOUTS = Layout.EXPRESS, Layout.ROUNDABOUTS
ORIGIN = Origin(40.76, -111.89)


def blocks(count=3, side_m=200):
    """A square grid, drawn as whole streets that are not split where they cross."""
    far_m = (count - 1) * side_m
    rows = [[(0, n * side_m), (far_m, n * side_m)] for n in range(count)]
    return rows + [[(y, x) for x, y in row] for row in rows]


def old_town(chance, size_m=1000):
    """Blocks of every shape and size."""
    seeds = chance.normal(size_m / 2, size_m / 3, (chance.integers(40, 300), 2))
    edges = shapely.voronoi_polygons(shapely.multipoints(seeds), only_edges=True)
    inside = shapely.clip_by_rect(edges, 0, 0, size_m, size_m)
    return [list(line.coords) for line in shapely.get_parts(inside)]


def slashes(chance, size_m=1000):
    """Straight roads at any angle, some of them dual carriageways."""
    lines = chance.uniform(0, size_m, (chance.integers(8, 30), 2, 2))
    return [*lines.tolist(), *(lines[::3] + chance.uniform(8, 45, 2)).tolist()]


def winding(chance, size_m=1000):
    """Hill roads, with hairpins and loops."""
    lines = []
    for _ in range(chance.integers(5, 14)):
        heading = chance.uniform(0, 7) + np.cumsum(chance.normal(0, 0.35, 60))
        steps = 15 * np.column_stack([np.cos(heading), np.sin(heading)])
        lines.append((chance.uniform(0, size_m, 2) + np.cumsum(steps, axis=0)).tolist())
    return lines


def star(chance, size_m=1000):
    """Many avenues that meet at one place, and ring roads."""
    headings = chance.uniform(0, 2 * np.pi, chance.integers(6, 18))
    spokes = [[(0, 0), (size_m / 2 * np.cos(a), size_m / 2 * np.sin(a))] for a in headings]
    rings = [shapely.Point(0, 0).buffer(r).exterior for r in chance.uniform(20, size_m / 2, 3)]
    return spokes + [list(ring.coords) for ring in rings]


IRREGULAR = (old_town, slashes, winding, star)


def degrees(points, origin=ORIGIN):
    """As GeoJSON has them: longitude first."""
    return [list(origin.to_degrees(x, y))[::-1] for x, y in points]


def feature(kind, coordinates, /, **properties):
    geometry = {"type": kind, "coordinates": coordinates}
    return {"type": "Feature", "properties": properties, "geometry": geometry}


def line_features(lines, origin=ORIGIN, **properties):
    return [feature("LineString", degrees(line, origin), **properties) for line in lines]


def write_features(path, features, encoding="utf-8", **members):
    document = {"type": "FeatureCollection", "features": features, **members}
    path.write_text(json.dumps(document), encoding=encoding)
    return path


def write_plan(path, lines, origin=ORIGIN):
    return write_features(path, line_features(lines, origin))


def write_zone(path, *rings):
    return write_features(path, [feature("Polygon", [degrees(ring) for ring in rings])])


def assert_sound(network):
    """Proven, with pure merges and diverges, and a flyable route between any two sites."""
    assert find_failures(network) == []
    assert not network.crossings
    assert len(network.sites) >= 2
    router = Router(network)
    for pair in permutations(network.sites, 2):
        route = router.shortest(*pair)
        if network.aircraft:
            slowest_mps = [network.lanes[name].min_speed_mps for name in route]
            fault = Motion.along(network, route).fault(slowest_mps, least_able(network.aircraft))
            assert fault is None
