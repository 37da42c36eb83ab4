"""A delivery's stops, from an operator's words to the places that the planner needs."""

import math
from collections.abc import Sequence

from airlane.v1.flight_pb2 import Stop
from airlane_core.model.errors import InvalidInputError, RefusedError
from airlane_core.model.legs import US_PER_S
from airlane_node.airspace.network import BAND_M, Network
from airlane_node.ledger import requests
from airlane_node.scheduling.city_planner import Terminal, pads_of
from airlane_node.scheduling.stays import MAX_STOPS, Stay, check_stay
from airlane_node.uss.operations.site_finder import SiteFinder

HOVER_RANGE_M = (1.0, 10 * BAND_M[1])
# No network reaches this far, so such a position is a slip of the pen.
_SLIP_M = 300_000.0


def resolve(network: Network, sites: SiteFinder, stops: Sequence[Stop]) -> None:
    """Check each, and give those that are sites their ids."""
    requests.check_count("stops", len(stops), MAX_STOPS)
    for number, stop in enumerate(stops, 1):
        stay_of(stop)
        if not stop.place.strip():
            raise InvalidInputError(f"stop {number} needs a place")
        if (place := sites.position(stop.place)) is None:
            stop.place = sites.find(stop.place)
        elif not network.chart:
            distance_m, site_id = sites.nearest(place)
            raise RefusedError(
                f"stop {number} is a position, and on this network a stop must be a site; the "
                f"nearest is {network.site_name(site_id)!r}, {distance_m:,.0f} m away"
            )
        elif (away_m := math.hypot(*place)) > _SLIP_M:
            raise InvalidInputError(
                f"stop {number} is {away_m / 1000:,.0f} km from the network; give the latitude "
                "first, and a minus sign for south or west"
            )
        if stop.HasField("hover_m"):
            if not network.chart:
                raise RefusedError("a hover needs a city network; on this one, land at the stop")
            if not HOVER_RANGE_M[0] <= stop.hover_m <= HOVER_RANGE_M[1]:
                raise InvalidInputError(
                    "a hover must be {:g} to {:,g} m up, not {}".format(
                        *HOVER_RANGE_M, stop.hover_m
                    )
                )


def stay_of(stop: Stop) -> Stay:
    most_s = stop.max_stay_s if stop.HasField("max_stay_s") else stop.stay_s
    check_stay(stop.stay_s)
    check_stay(most_s)
    if most_s < stop.stay_s:
        raise InvalidInputError(
            f"the longest stay, {most_s:g} s, is below the stay of {stop.stay_s:g} s"
        )
    return Stay(round(stop.stay_s * US_PER_S), round(most_s * US_PER_S))


def terminal_of(network: Network, sites: SiteFinder, stop: Stop) -> Terminal:
    """On a city network. At a site, it leaves from the landing pad that it came to."""
    assert network.chart
    if place := sites.position(stop.place):
        east_m, north_m = (round(value_m, 2) for value_m in place)
        point = east_m, north_m, round(network.chart.ground_m(east_m, north_m), 2)
        name, points = Terminal(stop.place.strip(), [point])
    else:
        name, points = pads_of(network, stop.place, "land")
    return Terminal(name, [(x, y, z + stop.hover_m) for x, y, z in points])
