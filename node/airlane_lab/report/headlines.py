"""The report's words and figures: the audit's verdict, the headlines and the disruptions."""

from collections.abc import Mapping
from typing import Any

from airlane_core.display.page import Page, utc_text
from airlane_core.model.legs import US_PER_S
from airlane_node.airspace.network import Network, Rules

_MAX_FAULTS = 20
_MAX_EVENTS = 500
_MAX_DETAIL_CHARS = 500


def add_headlines(page: Page, network: Network, summary: Mapping[str, Any]) -> None:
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
            ("signatures_verified", "{:,}", "signatures valid"),
            ("booking_s", "{:,.1f} s", "spent booking"),
        )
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


def add_disruptions(page: Page, disruptions: Mapping[str, Any]) -> None:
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
