"""The trial report: one HTML file that works offline, of bounded size for any network."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from airlane_core.display.page import Page, utc_text
from airlane_core.model.legs import US_PER_S
from airlane_lab.demand import DRAWN_DEMAND_NOTE
from airlane_lab.pads import landing_sites, launch_sites
from airlane_lab.report.city_maps import add_city_maps
from airlane_lab.report.heights import add_profile, add_site_view
from airlane_lab.report.lane_map import map_figure
from airlane_lab.report.replay import add_replay
from airlane_lab.report.traffic import add_busiest_lanes, add_delays
from airlane_lab.results import REFUSAL_REASONS, BookedFlight
from airlane_node.airspace.network import Network, Rules
from airlane_node.survey.record import Survey

_MAX_FAULTS = 20
_MAX_EVENTS = 500
_MAX_DETAIL_CHARS = 500
_MAX_SITES = 200


def write_report(
    path: Path,
    network: Network,
    flights: Sequence[BookedFlight],
    summary: Mapping[str, Any],
    *,
    survey: Survey | None = None,
    is_demand_drawn: bool = False,
) -> None:
    # The audit names a flight that cannot be drawn; the report must still come out to say so.
    flights = [
        flight
        for flight in flights
        if flight.legs and all(network.has(leg.lane) for leg in flight.legs)
    ]
    load = Counter(leg.lane for flight in flights for leg in flight.legs if not leg.start)
    page = Page("airlane trial")
    _add_headlines(page, network, summary)
    if is_demand_drawn:
        page.note(DRAWN_DEMAND_NOTE)
    if network.chart:
        add_city_maps(page, network, survey or Survey(), flights, load)
    else:
        page.heading("Lanes and traffic")
        figure, caption = map_figure(network, load)
        page.note(caption)
        page.charts(map=figure)
        add_replay(page, network, flights)
    if "refusals" in summary:
        _add_refusals(page, summary["refusals"])
    if unserved := summary.get("unserved"):
        page.table(("Site that is not served", "Why"), list(unserved.items())[:_MAX_SITES])
    _add_sites(page, network, flights, summary.get("full_pads", {}))
    if disruptions := summary.get("disruptions"):
        _add_disruptions(page, disruptions)
    add_profile(page, network, flights)
    if not network.chart:
        add_site_view(page, network, load)
    if flights:
        add_delays(page, flights)
    if load:
        add_busiest_lanes(page, network, flights, load)
    page.write(path)


def _add_headlines(page: Page, network: Network, summary: Mapping[str, Any]) -> None:
    page.note(
        f"Operators: {summary['operators']} · "
        f"lanes: {len(network.lanes):,} · sites: {len(network.sites):,} · seed: {summary['seed']}"
    )
    if period := summary.get("period"):
        page.note(_period_text(period))
    _add_verdict(page, summary["audit"], network.rules)
    page.tiles(
        ("–" if summary[key] is None else form.format(summary[key]), caption)
        for key, form, caption in (
            ("requested", "{:,}", "requested"),
            ("booked", "{:,}", "booked"),
            ("refused", "{:,}", "refused"),
            ("moved_share", "{:.0%}", "moved in time"),
            ("mean_delay_s", "{:,.1f} s", "mean move"),
            ("share_on_lanes", "{:.0%}", "flown on airways"),
            ("median_stretch", "{:.2f}", "median stretch"),
            ("signatures_verified", "{:,}", "signatures valid"),
            ("booking_s", "{:,.1f} s", "spent booking"),
        )
        if key in summary
    )


def _period_text(period: Mapping[str, int]) -> str:
    hours, minutes = divmod(round((period["end_us"] - period["start_us"]) / US_PER_S / 60), 60)
    length = f"{hours:,} h {minutes} min" if hours else f"{minutes} min"
    text = f"Period: {utc_text(period['start_us'])} to {utc_text(period['end_us'])} ({length})."
    if days := period.get("moved_days"):
        text += f" The demand's dates were moved {days:+,} days, to where they can be booked."
    return text


def _add_verdict(page: Page, audit: Mapping[str, Any], rules: Rules) -> None:
    least_m, faults = audit["least_distance_m"], list(audit["faults"])
    text = "The audit found no fault." if audit["sound"] else "The audit FAILED."
    if least_m is None:
        text += " No two aircraft are in the air together."
    else:
        text += f" The closest two aircraft pass {least_m:,.1f} m apart;"
        text += f" the rule is {rules.spacing_m:g} m"
        if tolerance_m := rules.position_tolerance_m:
            text += (
                f": {rules.separation_m:g} m, and {tolerance_m:g} m of position tolerance for each"
            )
        text += "."
    if len(faults) > _MAX_FAULTS:
        faults[_MAX_FAULTS:] = [f"and {len(faults) - _MAX_FAULTS:,} more"]
    page.verdict(text, good=audit["sound"], details=faults)


def _add_disruptions(page: Page, disruptions: Mapping[str, Any]) -> None:
    page.heading("Disruptions")
    counts = disruptions.get("counts", {})
    page.tiles((f"{count:,}", name.replace("_", " ")) for name, count in counts.items())
    events = sorted(disruptions.get("events", ()), key=lambda event: event["time_us"])
    if len(events) > _MAX_EVENTS:
        page.note(f"The first {_MAX_EVENTS} of {len(events):,} events.")
    if events:
        rows = (
            (utc_text(it["time_us"]), it["kind"], str(it["detail"])[:_MAX_DETAIL_CHARS])
            for it in events[:_MAX_EVENTS]
        )
        page.table(("Time", "Kind", "Detail"), rows)


def _add_refusals(page: Page, reasons: Mapping[str, int]) -> None:
    page.heading("Why requests were refused")
    if not reasons:
        page.note("None was refused.")
        return
    total = sum(reasons.values())
    rows = (
        (REFUSAL_REASONS.get(reason, reason), f"{count:,}", f"{count / total:.0%}")
        for reason, count in Counter(reasons).most_common()
    )
    page.table(("Reason", "Requests", "Share"), rows)


def _add_sites(
    page: Page, network: Network, flights: Sequence[BookedFlight], full: Mapping[str, Any]
) -> None:
    launches = Counter(site for it in flights for site in launch_sites(network, it.legs[0]))
    landings = Counter(site for it in flights for site in landing_sites(network, it.legs[-1]))
    counts = {}
    for name in network.sites:
        refused = (full.get(name, {}).get(pad, 0) for pad in ("launch_pad", "landing_pad"))
        counts[name] = launches[name], landings[name], *refused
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
