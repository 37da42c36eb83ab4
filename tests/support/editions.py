"""Flights of several editions, judged by their positions over time alone."""

from itertools import combinations

import numpy as np

from airlane_node.survey.network_file import write_network
from airlane_node.survey.record import survey_document
from simulation.sky import closest_m, path_of


def network_file(folder, network, survey=None):
    more = {"survey": survey_document(survey)} if survey else {}
    write_network(network, path := folder / "edition.json", **more)
    return path


def paths_of(client, flights):
    """Each flight's path, and the distance that its edition keeps."""
    found, editions = [], {it.reservation.edition for it in flights}
    for network, edition in ((client.network(edition=it), it) for it in editions):
        points = {it.id: (it.east_m, it.north_m, it.ground_m + it.up_m) for it in network.junctions}
        ends_of = {it.id: (points[it.start], points[it.end]) for it in network.lanes}
        rules = network.rules
        found += (
            (it, path_of(it.legs, ends_of, rules.pad_dwell_s), rules)
            for it in flights
            if it.reservation.edition == edition
        )
    return found


def assert_apart(client, flights):
    """Returns the least margin, in metres, between two flights of different editions."""
    least_m = np.inf
    for (a, one, rules), (b, other, theirs) in combinations(paths_of(client, flights), 2):
        spacing_m = max(it.separation_m + 2 * it.position_tolerance_m for it in (rules, theirs))
        margin_m = closest_m(one, other, -np.inf) - spacing_m
        assert margin_m > -1e-3, f"{a.id} and {b.id} are {-margin_m:.1f} m too close"
        if a.reservation.edition != b.reservation.edition:
            least_m = min(least_m, margin_m)
    return least_m
