"""What a route on a city network must keep to. The authority checks it, and trusts no node."""

import math
from collections.abc import Sequence

from airlane_core.model.errors import InvalidInputError, NotFoundError, RefusedError
from airlane_core.model.legs import Connector, Point
from airlane_node.airspace.chart import SHUT_M, Chart
from airlane_node.airspace.network import MIN_LANE_LENGTH_M, Network

# Legs that are heaped in one place are each checked against all of another flight's.
MAX_CONNECTORS = 256


def off_airway_m(ways: Sequence[str]) -> float:
    """Seen from above."""
    ends = [way.ends for way in ways if isinstance(way, Connector)]
    return sum([math.hypot(end[0] - start[0], end[1] - start[1]) for start, end in ends])


def require_few_connectors(ways: Sequence[str]) -> None:
    if (count := sum([isinstance(way, Connector) for way in ways])) > MAX_CONNECTORS:
        raise RefusedError(f"the route has {count:,} connectors, and the limit is {MAX_CONNECTORS}")


def check_city_route(
    network: Network,
    chart: Chart,
    ways: Sequence[str],
    start: Point | None,
    booked: Sequence[str],
    at_stops: tuple[bool, bool] = (False, False),
) -> None:
    """From a launch pad, or from `start` in the air, to a landing pad of `network`'s sites.

    `booked` is the route that the flight already has, whose ways it may keep. `at_stops` says
    whether it begins, and whether it ends, at a delivery's stop, which need not be a pad.
    """
    require_few_connectors(ways)
    (first, last), held = _check_columns(network, ways, start, booked, at_stops), set(booked)
    here = start or network.ends(ways[0])[0]
    for at, way in enumerate(ways):
        if isinstance(way, Connector):
            begins, ends = way.ends
            if not MIN_LANE_LENGTH_M <= math.dist(begins, ends) < math.inf:
                raise InvalidInputError(f"leg {at + 1} of the route is too short, or not finite")
            if first <= at < last and not chart.holds(begins, ends) and way not in held:
                raise RefusedError(f"leg {at + 1} of the route {_fault(chart, begins, ends)}")
        else:
            begins, ends = network.lane_ends[way]
            if way in network.retiring_lanes and way not in held:
                raise RefusedError(f"lane {way!r} is being retired and takes no new bookings")
        if begins != here:
            raise InvalidInputError(
                f"the route is broken: leg {at + 1} does not start where the aircraft then is"
            )
        here = ends
    if len(set(ways)) < len(ways):
        raise InvalidInputError("the route flies the same leg twice")
    length_m = off_airway_m([way for way in ways if way not in held] if held else ways)
    if length_m > chart.max_off_airway_m:
        raise RefusedError(
            f"the route is off the airways for {length_m:,.0f} m, and the limit is "
            f"{chart.max_off_airway_m:,.0f} m"
        )


def _check_columns(
    network: Network,
    ways: Sequence[str],
    start: Point | None,
    booked: Sequence[str],
    at_stops: tuple[bool, bool],
) -> tuple[int, int]:
    """Only over its pads and stops may a flight be below the floor. Gives the slice of the rest."""
    for way in ways:
        if way not in network.lanes and not isinstance(way, Connector):
            raise NotFoundError(f"there is no lane {way!r:.60}")
    first, last = 0, len(ways)
    while start is None and first < last and _rise_m(ways[first]) > 0:
        first += 1
    while first < last and _rise_m(ways[last - 1]) < 0:
        last -= 1
    if start is None and not (first and first < last):
        raise InvalidInputError("a route must begin straight up from a pad, and then leave it")
    if last == len(ways):
        raise InvalidInputError("a route must end straight down to a pad")
    launches, landings = network.pads_at
    # The same words for another USS's site as for none, which keeps its place private.
    if start is None and not at_stops[0] and network.ends(ways[0])[0] not in launches:
        raise NotFoundError("the route begins on no launch pad that this USS may use")
    if not (at_stops[1] or network.ends(ways[-1])[1] in landings or ways[-1] in booked[-1:]):
        raise NotFoundError("the route ends on no landing pad that this USS may use")
    return first, last


def _rise_m(way: str) -> float:
    """Zero unless it is a connector straight up or down."""
    if isinstance(way, Connector) and way.is_vertical:
        return way.ends[1][2] - way.ends[0][2]
    return 0.0


def _fault(chart: Chart, start: Point, end: Point) -> str:
    below_m, above_m = chart.margins_m(start, end)
    place = f"from east {start[0]:.0f}, north {start[1]:.0f}"
    if below_m >= SHUT_M:
        return f"{place} enters a zone, or leaves the area"
    if below_m > 0:
        return f"{place} is {below_m:.2f} m too low for the ground, a building or a zone"
    return f"{place} is {above_m:.2f} m too high"
