"""A small city network, and a check of flights on it that knows only positions over time."""

import math
from functools import cache
from itertools import combinations

import numpy as np

from airlane.v1.admin_pb2 import PlaneCorner, Polygon
from airlane_node.layout.city.build import generated_town
from airlane_node.survey.record import survey_document
from support.federation import Federation

S = 1_000_000


@cache
def town(size_m=4_000, sites=12):
    return generated_town(size_m, sites)


def town_federation(folder, **options):
    return Federation(folder, town().network, survey=survey_document(town().survey), **options)


def far_apart(network):
    """The ids of the two sites that are furthest apart."""
    places = {it.id: network.junctions[it.launch].point for it in network.sites.values()}
    return max(combinations(places, 2), key=lambda pair: math.dist(*map(places.get, pair)))


def square_round(point, half_m=40):
    corners = (-1, -1), (1, -1), (1, 1), (-1, 1)
    return Polygon(
        plane_corners=[
            PlaneCorner(east_m=point[0] + x * half_m, north_m=point[1] + y * half_m)
            for x, y in corners
        ]
    )


def connectors_of(legs):
    return [leg for leg in legs if leg.start]


def sampled(network, legs, times_us):
    """Positions, with the stand on each pad; NaN when the aircraft is not there at all."""
    dwell_us = network.rules.pad_dwell_s * S
    knots_us = [legs[0].entry_us, *(leg.exit_us for leg in legs)]
    points = np.array([network.ends(legs[0].lane)[0], *(network.ends(it.lane)[1] for it in legs)])
    found = np.column_stack([np.interp(times_us, knots_us, axis) for axis in points.T])
    found[(times_us < knots_us[0] - dwell_us) | (times_us > knots_us[-1] + dwell_us)] = np.nan
    return found


def least_distance_m(network, one, other, step_us=20_000):
    """By sampling, with either aircraft early or late by the tolerance."""
    reach_us = (network.rules.pad_dwell_s + 2) * S
    times_us = np.arange(one[0].entry_us - reach_us, one[-1].exit_us + reach_us, step_us)
    here, slack_us = sampled(network, one, times_us), 2 * network.rules.tolerance_s * S
    apart_m = [
        np.linalg.norm(here - sampled(network, other, times_us + it), axis=1)
        for it in np.linspace(-slack_us, slack_us, 9)
    ]
    return np.nan_to_num(apart_m, nan=np.inf).min()
