"""The trial report: one HTML file that works offline, of bounded size for any network."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from airlane_core.display.page import Page
from airlane_lab.demand import DRAWN_DEMAND_NOTE
from airlane_lab.report.headlines import add_disruptions, add_headlines
from airlane_lab.report.lane_map import add_replay, map_figure
from airlane_lab.report.profile import add_profile
from airlane_lab.report.refusals import add_refusals, add_sites
from airlane_lab.report.site_view import add_site_view
from airlane_lab.report.traffic import add_busiest_lanes, add_delays
from airlane_lab.results import BookedFlight
from airlane_node.airspace.network import Network

__all__ = ["write_report"]


def write_report(
    path: Path,
    network: Network,
    flights: Sequence[BookedFlight],
    summary: Mapping[str, Any],
    *,
    is_demand_drawn: bool = False,
) -> None:
    # The audit names a flight that cannot be drawn; the report must still come out to say so.
    flights = [
        flight
        for flight in flights
        if flight.legs and all(leg.lane in network.lanes for leg in flight.legs)
    ]
    load = Counter(leg.lane for flight in flights for leg in flight.legs)
    page = Page("airlane trial")
    add_headlines(page, network, summary)
    if is_demand_drawn:
        page.note(DRAWN_DEMAND_NOTE)
    page.heading("Lanes and traffic")
    figure, caption = map_figure(network, load)
    page.note(caption)
    page.charts(map=figure)
    if flights:
        add_replay(page, network, flights)
    if "refusals" in summary:
        add_refusals(page, summary["refusals"])
    add_sites(page, network, flights, summary.get("full_pads", {}))
    if disruptions := summary.get("disruptions"):
        add_disruptions(page, disruptions)
    add_profile(page, network, flights)
    add_site_view(page, network, load)
    if flights:
        add_delays(page, flights)
        add_busiest_lanes(page, network, flights, load)
    page.write(path)
