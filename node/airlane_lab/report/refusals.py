"""Why requests were refused, and how each site fared."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from airlane_core.display.page import Page
from airlane_lab.results import REFUSAL_REASONS, BookedFlight
from airlane_node.airspace.network import Network

_MAX_SITES = 200


def add_refusals(page: Page, reasons: Mapping[str, int]) -> None:
    page.heading("Why requests were refused")
    if not reasons:
        page.note("None was refused.")
        return
    total = sum(reasons.values())
    page.table(
        ("Reason", "Requests", "Share"),
        (
            (REFUSAL_REASONS.get(reason, reason), f"{count:,}", f"{count / total:.0%}")
            for reason, count in Counter(reasons).most_common()
        ),
    )


def add_sites(
    page: Page, network: Network, flights: Sequence[BookedFlight], full: Mapping[str, Any]
) -> None:
    launches = Counter(network.lanes[flight.legs[0].lane].start for flight in flights)
    landings = Counter(network.lanes[flight.legs[-1].lane].end for flight in flights)
    counts = {
        name: (
            launches[site.launch],
            landings[site.land],
            full.get(name, {}).get("launch_pad", 0),
            full.get(name, {}).get("landing_pad", 0),
        )
        for name, site in network.sites.items()
    }
    used = [name for name in counts if any(counts[name])]
    if not used:
        return
    used.sort(key=lambda name: (-sum(counts[name][2:]), -sum(counts[name])))
    page.heading("Sites")
    page.note(
        f"{len(used):,} of {len(counts):,} sites were used. Those whose pads turned most requests "
        "away come first, then the busiest."
        + (f" The first {_MAX_SITES} are listed." if len(used) > _MAX_SITES else "")
    )
    page.table(
        ("Site", "Launches", "Landings", "Refused: launch pad full", "Refused: landing pad full"),
        (
            (network.site_name(name), *(f"{count:,}" for count in counts[name]))
            for name in used[:_MAX_SITES]
        ),
    )
