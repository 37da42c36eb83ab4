"""A generated network: a rectangular grid of streets with a site at every intersection."""

from itertools import product

from airlane_core.model.errors import InvalidInputError
from airlane_core.model.geography import Origin
from airlane_node.airspace.network import Network, Segment
from airlane_node.airspace.proof import require_proven
from airlane_node.layout.design import PAPER_DESIGN, Design, FlyableDesign
from airlane_node.layout.flyable import flyable_network
from airlane_node.layout.lanes import assemble, at_level, roundabout_lanes, street_lanes
from airlane_node.layout.roundabout_shape import XY, lay_out_roundabout
from airlane_node.survey.ground import Ground

MAX_INTERSECTIONS = 10_000
MAX_SPACING_M = 5_000.0
MAX_SIDE_M = 200_000.0
GRID_ORIGIN = Origin(40.76, -111.89)

_Cell = tuple[int, int]


def grid_network(
    rows: int = 4,
    columns: int = 4,
    spacing_m: float = 200.0,
    *,
    design: FlyableDesign | None = None,
) -> Network:
    """A proven grid. Sites run s1, s2, ... eastward along each row, from the south-west corner.

    With no `design` it is for the paper's aircraft, a point that turns in an instant.
    """
    shapes = design.roundabouts() if design else PAPER_DESIGN
    _check_size(rows, columns, spacing_m, shapes)

    def place(cell: _Cell) -> XY:
        return (cell[1] - (columns - 1) / 2) * spacing_m, (cell[0] - (rows - 1) / 2) * spacing_m

    segments: list[Segment] = []
    sites = []
    gates: dict[tuple[_Cell, _Cell], tuple[XY, XY]] = {}
    for cell in product(range(rows), range(columns)):
        row, column = cell
        around = [(row, column + 1), (row + 1, column), (row, column - 1), (row - 1, column)]
        others = [(r, c) for r, c in around if 0 <= r < rows and 0 <= c < columns]
        toward = [place(other) for other in others]
        roundabout = lay_out_roundabout(place(cell), toward, shapes.pitch_m, site=True)
        segments += roundabout_lanes(roundabout, shapes)
        if roundabout.pads:
            land, launch = roundabout.pads
            sites.append(("", at_level(launch, 0), at_level(land, 0)))
        for other, gate in zip(others, roundabout.gates, strict=True):
            gates[cell, other] = gate
            if other < cell:
                segments += street_lanes(gates[other, cell], [], gate, shapes)
    if design:
        network = flyable_network(segments, sites, design, Ground(), GRID_ORIGIN)
    else:
        network = assemble(segments, shapes, sites, GRID_ORIGIN)
    require_proven(network)
    return network


def _check_size(rows: int, columns: int, spacing_m: float, design: Design) -> None:
    if min(rows, columns) < 1 or not 2 <= rows * columns <= MAX_INTERSECTIONS:
        raise InvalidInputError(
            f"a grid needs 2 to {MAX_INTERSECTIONS:,} intersections, not {rows} by {columns}"
        )
    if not design.hub_spacing_m <= spacing_m <= MAX_SPACING_M:
        raise InvalidInputError(
            f"a grid's spacing must be {design.hub_spacing_m:g} to {MAX_SPACING_M:,.0f} m, "
            f"not {spacing_m:g}"
        )
    if (max(rows, columns) - 1) * spacing_m > MAX_SIDE_M:
        raise InvalidInputError(f"a grid may be at most {MAX_SIDE_M / 1000:g} km across")
