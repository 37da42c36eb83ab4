"""From airways' points to a network: names, speeds, ground and headways."""

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise

from airlane_core.model.errors import InvalidInputError
from airlane_core.model.geography import Origin
from airlane_node.airspace.chart import Chart
from airlane_node.airspace.geometry import Floats
from airlane_node.airspace.headways import with_least_headways
from airlane_node.airspace.motion import steepest_mps
from airlane_node.airspace.network import MIN_SPEED_MPS, Junction, Lane, Network
from airlane_node.layout.design import FlyableDesign
from airlane_node.layout.flyable import least_able

# A 12 m/s multirotor makes 6 m/s into a 6 m/s wind.
_USUAL_LEAST_MPS = 5.0


def least_speed_mps(design: FlyableDesign) -> float:
    least_mps, most_mps = design.speeds_mps
    return least_mps if design.has_least_speed else min(_USUAL_LEAST_MPS, most_mps)


def airway_network(
    runs: Iterable[tuple[str, int, Floats]], chart: Chart, design: FlyableDesign, origin: Origin
) -> Network:
    """Not yet proven. Lane A12-7 is the seventh of airway A12, from junction A12.7 to A12.8."""
    junctions: list[Junction] = []
    lanes = []
    for airway, first, points in runs:
        run = []
        for number, (east_m, north_m, z_m) in enumerate(points.tolist(), first):
            ground_m = round(chart.ground_m(east_m, north_m), 2) + 0.0
            up_m = round(z_m - ground_m, 2)
            run.append(Junction(f"{airway}.{number}", east_m, north_m, up_m, ground_m))
        junctions += run
        lanes += [_lane(start, end, chart, design) for start, end in pairwise(run)]
    if not lanes:
        raise InvalidInputError(
            "no airway fits: the area is too small, or its zones, buildings and slopes leave no "
            "room; give a larger --area, or more height with --high-m"
        )
    network = Network(junctions, lanes, [], design.rules, origin, 1, design.aircraft, chart)
    network = with_least_headways(network)
    # The rules' own headway is the default for lanes added by hand, and a floor for audits.
    least_s = design.rules.headway_s or min(map(network.headway_s, network.lanes))
    rules = replace(design.rules, headway_s=least_s)
    return Network(junctions, network.lanes.values(), [], rules, origin, 1, design.aircraft, chart)


def _lane(start: Junction, end: Junction, chart: Chart, design: FlyableDesign) -> Lane:
    length_m = math.dist(start.point, end.point)
    rise = (end.point[2] - start.point[2]) / length_m
    least_mps = least_speed_mps(design)
    if not design.has_least_speed:
        least_mps = _at_most(least_mps, steepest_mps(rise, least_able(design.aircraft)))
    # A lane lasts the whole smoothing time, so that only the lanes next to it bear on it.
    limit_mps = min(steepest_mps(rise, design.aircraft), length_m / design.aircraft.smoothing_s)
    most_mps = max(_at_most(design.speeds_mps[1], limit_mps), least_mps)
    profile_m = tuple(round(it, 1) for it in chart.profile_m(start.point, end.point))
    if {start.ground_m, end.ground_m, *profile_m} == {start.ground_m}:
        profile_m = ()
    name = start.id.replace(".", "-")
    return Lane(name, start.id, end.id, least_mps, most_mps, ground_profile_m=profile_m)


def _at_most(speed_mps: float, limit_mps: float) -> float:
    if limit_mps >= speed_mps:
        return speed_mps
    return max(math.floor(limit_mps * 100) / 100, MIN_SPEED_MPS)
