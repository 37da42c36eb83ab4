"""A site's two pads, and how high their columns rise."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from airlane_node.airspace.geometry import Floats
from airlane_node.airspace.network import Point, Segment
from airlane_node.layout.design import PITCH_PER_SEPARATION
from airlane_node.layout.express.airway import AirwayDesigner, End
from airlane_node.layout.roundabout_shape import XY

_BEARINGS = 16


class Pads(NamedTuple):
    launch: Point
    launch_top: Point
    landing_top: Point
    landing: Point
    # From the nearer pad to a building, if one is within the clearance.
    room_m: float

    @property
    def columns(self) -> Floats:
        return np.array(self.lanes)

    @property
    def lanes(self) -> list[Segment]:
        return [(self.launch, self.launch_top), (self.landing_top, self.landing)]

    def occupy(self, designer: AirwayDesigner) -> tuple[End, End]:
        """Mark the columns as occupied, with room to leave their tops. Returns those tops."""
        up, down = designer.occupied.add(self.columns)
        arms = designer.wide.run_up_m[0] * np.array(
            [[(-1, 0, 0), (1, 0, 0)], [(0, -1, 0), (0, 1, 0)]]
        )
        room = designer.occupied.add(np.vstack([arms + self.launch_top, arms + self.landing_top]))
        # No airway may set out towards the other column.
        way = complex(*self.launch[:2]) - complex(*self.landing[:2])
        ways = [way * cmath.rect(1, math.radians(degrees)) for degrees in (-32, 0, 32)]
        back = [-it for it in ways if self.launch_top[2] == self.landing_top[2]]
        return End(self.launch_top, None, [up, *room], back), End(
            self.landing_top, None, [down, *room], ways
        )


def pads_at(
    centre: XY,
    designer: AirwayDesigner,
    across: complex = 1,
    *,
    pitches: int = 1,
    is_low: bool = False,
) -> list[Pads]:
    """Pairs that straddle the centre and are clear of all lanes: furthest from buildings first.

    Among equals, they lie along `across`. Unless both must be low, the launch column is a level
    higher than the landing one, so that departures pass over arrivals.
    """
    occupied, ground, levels = designer.occupied, designer.ground, designer.levels
    half_m = pitches * PITCH_PER_SEPARATION * occupied.spacing_m / 2
    turns = sorted(range(_BEARINGS), key=lambda turn: min(turn, _BEARINGS - turn) % (_BEARINGS / 2))
    offsets = np.array(
        [cmath.rect(half_m, cmath.phase(across) + math.tau * n / _BEARINGS) for n in turns]
    )
    at = (complex(*centre) + np.column_stack([offsets, -offsets])).round(2)
    places = np.stack([at.real, at.imag], axis=2)
    rooms_m = ground.room_m(places.reshape(-1, 2)).reshape(-1, 2).min(axis=1)
    grounds_m = ground.heights_m(places).round(2)
    # The run-up must clear the ground whichever way it leaves.
    ways = complex(*centre) + offsets * (1 + designer.wide.run_up_m[0] / half_m)
    around = np.array([[centre, (way.real, way.imag)] for way in ways])
    floor_m, ceiling_m = designer.ground.band_m(around, *designer.band_m)
    low_m = levels.at_or_above_m(floor_m.max())
    if not low_m <= ceiling_m.min():
        return []
    is_low = is_low or low_m + levels.apart_m > ceiling_m.min()
    high_m = low_m if is_low else low_m + levels.apart_m
    found = []
    for row in np.argsort(-rooms_m, kind="stable").tolist():
        (up, down), (up_m, down_m) = places[row].tolist(), grounds_m[row].tolist()
        pads = Pads(
            (up[0], up[1], up_m),
            (up[0], up[1], high_m),
            (down[0], down[1], low_m),
            (down[0], down[1], down_m),
            float(rooms_m[row]),
        )
        own, other = occupied.near(pads.columns, occupied.spacing_m + 1)
        in_zone = designer.zones.bars_pads(places[row], occupied.spacing_m).any()
        if not in_zone and occupied.keeps_apart(pads.columns[own], occupied.ends[other]):
            found.append(pads)
    return found
