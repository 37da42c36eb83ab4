"""Write the lanes of a small warehouse for floor robots: python generate.py [OUT]

A one-way loop runs anticlockwise round the racks. Five aisles run north and south in turn, and two
cross aisles cut them at guarded junctions. Each site has a bay in and a bay out, off the traffic.
"""

import json
import sys
from itertools import pairwise
from pathlib import Path

from airlane_node.airspace.document import network_to_document
from airlane_node.airspace.network import Junction, Lane, Network, Rules, Site
from airlane_node.airspace.proof import require_proven

RULES = Rules(headway_s=3.0, headway_m=0.0, separation_m=1.5, tolerance_s=0.25)
AISLE_MPS, BAY_MPS = (1.0, 2.0), (1.0, 1.0)
AISLES_M = (0, 10, 20, 30, 40, 50, 60)
ROWS_M = (0, 16, 32, 48)
BAY_DEPTH_M = 3
BAY_HALF_GAP_M = 2

Spot = tuple[int, int]


def ways() -> list[list[Spot]]:
    """The crossings along each aisle and row, in the direction of travel."""
    aisles = [[(east_m, north_m) for north_m in ROWS_M] for east_m in AISLES_M]
    rows = [[(east_m, north_m) for east_m in AISLES_M] for north_m in ROWS_M]
    southbound = [number % 2 == 0 for number in range(len(aisles) - 1)] + [False]
    westbound = [number % 2 == 1 for number in range(len(rows))]
    return [
        way[::-1] if backwards else way
        for way, backwards in zip(aisles + rows, southbound + westbound, strict=True)
    ]


def site_names() -> dict[Spot, str]:
    """Each site, by the middle of the stretch that it stands beside."""
    names = {(5 + 20 * number, 0): f"Dock {number + 1}" for number in range(3)}
    names |= {(15 + 30 * number, 48): f"Packing {number + 1}" for number in range(2)}
    names[0, 24] = "Charging"
    for letter, east_m in zip("ABCDE", AISLES_M[1:-1], strict=True):
        names |= {(east_m, 8 + 16 * bay): f"Rack {letter}{bay + 1}" for bay in range(3)}
    return names


def spot_id(spot: Spot) -> str:
    return f"e{spot[0]}n{spot[1]}"


def build() -> Network:
    names, sites = site_names(), []
    links: list[tuple[Spot, Spot, tuple[float, float]]] = []
    for start, end in (stretch for way in ways() for stretch in pairwise(way)):
        stops = [start, end]
        if name := names.get(((start[0] + end[0]) // 2, (start[1] + end[1]) // 2)):
            turn_off, turn_on, land, launch = bays(start, end)
            stops[1:1] = [turn_off, turn_on]
            links += [(turn_off, land, BAY_MPS), (launch, turn_on, BAY_MPS)]
            sites.append(Site(name.lower().replace(" ", "-"), spot_id(launch), spot_id(land), name))
        links += [(here, there, AISLE_MPS) for here, there in pairwise(stops)]
    spots = sorted({spot for link in links for spot in link[:2]})
    return Network(
        [Junction(spot_id(spot), *spot, 0) for spot in spots],
        [Lane(f"{spot_id(a)}-{spot_id(b)}", spot_id(a), spot_id(b), *mps) for a, b, mps in links],
        sorted(sites, key=lambda site: site.id),
        RULES,
    )


def bays(start: Spot, end: Spot) -> list[Spot]:
    """Where robots turn off and on at the middle of a stretch, and the two bays on its right."""
    east, north = ((q > p) - (q < p) for p, q in zip(start, end, strict=True))
    return [
        (
            (start[0] + end[0]) // 2 + ahead_m * east + right_m * north,
            (start[1] + end[1]) // 2 + ahead_m * north - right_m * east,
        )
        for right_m in (0, BAY_DEPTH_M)
        for ahead_m in (-BAY_HALF_GAP_M, BAY_HALF_GAP_M)
    ]


def as_text(network: Network) -> str:
    """One junction, lane or site to a line, so that the file is easy to read and edit."""
    fields = [
        f'  "{key}": [\n    ' + ",\n    ".join(map(json.dumps, value)) + "\n  ]"
        if isinstance(value, list)
        else f'  "{key}": {json.dumps(value)}'
        for key, value in network_to_document(network).items()
    ]
    return "{\n" + ",\n".join(fields) + "\n}\n"


if __name__ == "__main__":
    warehouse = build()
    require_proven(warehouse)
    out = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).with_name("network.json")
    out.write_text(as_text(warehouse), encoding="utf-8")
