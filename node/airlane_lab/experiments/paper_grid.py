"""The paper's 3×3 grid, with a unit as a metre and a time step as a second.

It fails the separation proof, so it is for the policies experiment alone.
"""

import math
from functools import cached_property
from itertools import pairwise, product

from airlane_node.airspace.network import Junction, Lane, Network, Rules, Site

SIDE = 3
SPACING = 50.0
_RING_UP, _UPPER_UP, _LOWER_UP = 50.0, 53.0, 46.0
# The paper gives neither the ring's size nor the pads' places on it. Each pair is (land, launch),
# in degrees anticlockwise from east. The first matches Table I; the second is the product's order,
# in which a landing flight leaves the ring just before a launching one joins it.
_RING_RADIUS = 5.0
LAUNCH_FIRST_DEG = (135, 45)
LAND_FIRST_DEG = (30, 60)
_STREETS = {0: (1, 0), 90: (0, 1), 180: (-1, 0), 270: (0, -1)}


class _Unguarded(Network):
    """Headway is kept in lanes only, as in the paper, so flights may meet at a junction."""

    @cached_property
    def crossings(self) -> frozenset[str]:
        return frozenset()


def paper_grid(pads_deg: tuple[int, int] = LAUNCH_FIRST_DEG, *, guarded: bool = False) -> Network:
    """One roundabout vertex for each street, where traffic both leaves and joins the ring."""
    junctions: dict[str, Junction] = {}

    def at(column: int, row: int, angle_deg: int, up: float) -> str:
        name = f"{column},{row}/{angle_deg}/{up:g}"
        east = column * SPACING + _RING_RADIUS * math.cos(math.radians(angle_deg))
        north = row * SPACING + _RING_RADIUS * math.sin(math.radians(angle_deg))
        junctions[name] = Junction(name, east, north, up)
        return name

    land_deg, launch_deg = pads_deg
    paths: list[list[str]] = []
    sites: list[Site] = []
    cells = list(product(range(SIDE), repeat=2))
    for column, row in cells:
        ring = [land_deg, launch_deg]
        for angle_deg, (east, north) in _STREETS.items():
            if (column + east, row + north) in cells:
                ring.append(angle_deg)
                here = (column, row, angle_deg)
                there = (column + east, row + north, (angle_deg + 180) % 360)
                up = _UPPER_UP if east + north > 0 else _LOWER_UP
                paths.append(
                    [at(*here, _RING_UP), at(*here, up), at(*there, up), at(*there, _RING_UP)]
                )
        vertices = [at(column, row, angle_deg, _RING_UP) for angle_deg in sorted(ring)]
        launch = [at(column, row, launch_deg, up) for up in (0, _RING_UP)]
        land = [at(column, row, land_deg, up) for up in (_RING_UP, 0)]
        paths += [[*vertices, vertices[0]], launch, land]
        sites.append(Site(f"s{len(sites) + 1}", launch[0], land[1]))
    lanes = [Lane(f"{a}>{b}", a, b, 1, 1) for path in paths for a, b in pairwise(path)]
    rules = Rules(headway_s=1, separation_m=1, tolerance_s=0)
    return (Network if guarded else _Unguarded)(junctions.values(), lanes, sites, rules)
