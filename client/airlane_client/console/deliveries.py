"""A delivery between the page and the SDK: its trip, its quote, and its stops."""

import re
from collections.abc import Iterable
from dataclasses import asdict, replace
from typing import Any

from airlane.v1.network_pb2 import Site
from airlane_client.console.backend import RequestBody
from airlane_client.console.chart import Chart
from airlane_client.rpc.results import Flight, Quote
from airlane_core.model.legs import US_PER_S, Window
from airlane_core.model.times import now_us
from airlane_core.model.trip import Stop, Trip

# A quote's launch leaves time to read it, book it and activate the flight.
_LEAD_US = 60 * US_PER_S
_SOONEST_WITHIN_US = 3_600 * US_PER_S
# The node gives these only as words.
_NEAREST_POINT = re.compile(r"the nearest point that would do is (-?[\d.]+,-?[\d.]+), ")
_NEAREST_SITE = "a stop must be a site; the nearest is {!r}, "


def as_delivery(trip: Trip, body: RequestBody) -> Trip:
    """It stops where the trip would have ended, and comes back."""
    stay_s = body.get("stay_s", float)
    if "hover_m" in body:
        stop = Stop(trip.to_site, hover_s=stay_s, hover_m=body.get("hover_m", float))
    else:
        stop = Stop(trip.to_site, stay_s=stay_s)
    arrive_by_us = trip.between[1] if body.get("is_deadline", bool) else None
    return replace(trip, to_site="", stops=[stop], arrive_by=arrive_by_us)


def launch_window(body: RequestBody) -> Window:
    """A deadline is its end."""
    start_us = now_us() + _LEAD_US
    if body.get("is_deadline", bool):
        end_us = body.time_us("end")
        return Window(min(start_us, end_us), end_us)
    return Window(start_us, start_us + _SOONEST_WITHIN_US)


def described_quote(quote: Quote, chart: Chart, edition: int) -> dict[str, Any]:
    return {
        "lanes": chart.ways([leg.lane for leg in quote.legs], edition),
        "launch_us": quote.legs[0].entry_us,
        "land_us": quote.legs[-1].exit_us,
        "stops": list(map(asdict, quote.stops)),
        "distance_m": round(quote.distance_m),
        "range_used_m": round(quote.range_used_m),
        "battery_share": quote.battery_share,
        "top_speed_mps": max(leg.speed_mps for leg in quote.legs),
        "ignores_traffic": quote.ignores_traffic,
        "notice": quote.notice,
    }


def nearest_in(refusal: str, sites: Iterable[Site]) -> str | None:
    """The point or site that a refusal names in place of a stop."""
    if point := _NEAREST_POINT.search(refusal):
        return point[1]
    named = (it.name or it.id for it in sites)
    return next((it for it in named if _NEAREST_SITE.format(it) in refusal), None)


def stops_of(flight: Flight) -> list[dict[str, Any]]:
    """With their times if it holds a slot, and otherwise as they were asked for."""
    if flight.legs and flight.state != "ended":
        return [
            asdict(it) | {"stay_s": (it.leave_us - it.arrive_us) / US_PER_S} for it in flight.stops
        ]
    names = "place", "stay_s", "hover_m"
    return [dict(zip(names, it.terms(), strict=True)) for it in flight.asked_stops]
