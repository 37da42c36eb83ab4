"""The regulator's report as one page."""

from collections import Counter
from datetime import UTC, datetime
from pathlib import Path

from airlane_client.reports import collisions, tally
from airlane_client.reports.period import PeriodReport
from airlane_core.display import charts
from airlane_core.display.charts import Json
from airlane_core.display.page import Page, utc_text
from airlane_core.model.legs import US_PER_S
from airlane_core.record.facts import LATE_AFTER_US

_STEPS_S = (60, 300, 900, 3_600, 6 * 3_600, 86_400)
_MOST_BARS, _MOST_ROWS, _MOST_SITE_LABELS = 70, 500, 25
_SHADES = [[0, "#dbe9f6"], [0.25, "#6baed6"], [0.6, "#2166ac"], [1, "#1c2733"]]


def warnings_about(figures: Json) -> list[str]:
    found = [
        f"No conformance figures from {name}: {why}."
        for name, why in figures["members_unheard"].items()
    ]
    if figures["kept_since_us"] > figures["period"]["start_us"]:
        found.append(
            f"The authority's record is whole only from {utc_text(figures['kept_since_us'])}."
        )
    if share := (figures["overflights"] or {}).get("share_beyond_raster"):
        found.append(
            f"The population raster leaves out {max(share, 0.01):.0%} of the ground that is flown "
            "over, and nobody is counted there."
        )
    return found


def write_period_page(report: PeriodReport, path: Path, preface: str = "") -> None:
    figures, page = report.figures, Page("Regulator's report")
    period, whole = figures["period"], figures["all"]
    page.note(
        f"Flights from {utc_text(period['start_us'])} to {utc_text(period['end_us'])}, as the "
        f"authority had them at {utc_text(figures['made_us'])}."
    )
    if preface:
        page.note(preface)
    if warnings := warnings_about(figures):
        page.verdict("This report is not complete", good=False, details=warnings)
    counts = "booked", "flown", "refused", "late", "incidents"
    page.tiles(
        [*((f"{whole[it]:,}", it) for it in counts), (f"{len(figures['closures']):,}", "closures")]
    )
    _members(page, report)
    _incidents(page, figures)
    _overflights(page, report)
    _collisions(page, figures["collisions"])
    page.write(path)


def _members(page: Page, report: PeriodReport) -> None:
    members = report.figures["members"]
    page.heading("Traffic, delay and refusals by member")
    page.note(
        f"A flight is late if it launches over {LATE_AFTER_US // US_PER_S} s after its desired "
        "time. Flown means cleared to launch, as the authority sees no aircraft. Displaced "
        "means that it lost its slot before launch, and has no other. Members whose "
        "routes and times are alike should fare alike. The last two columns are each member's own "
        "word: how much of the flown time it tracked, and how much of that conformed."
    )
    rows = [*members.items(), ("All", report.figures["all"])]
    page.table(["Member", *tally.HEADINGS], ([name, *tally.cells(it)] for name, it in rows))
    names = list(map(charts.label, members))

    def bars(name: str, counted: str) -> Json:
        asked = [it["booked"] + it["refused"] for it in members.values()]
        shares = [
            100 * it[counted] / (of or 1) for it, of in zip(members.values(), asked, strict=True)
        ]
        return {"type": "bar", "name": name, "x": names, "y": shares}

    fairness = charts.figure(
        [bars("Late", "late"), bars("Refused", "refused")],
        xaxis=charts.axis("", type="category"),
        yaxis=charts.axis("Share of its requests (%)", rangemode="nonnegative"),
    )
    if any(report.launches_us.values()):
        page.charts(launches=_launches(report.launches_us), fairness=fairness)


def _launches(launches_us: dict[str, list[int]]) -> Json:
    times_s = [it // US_PER_S for own in launches_us.values() for it in own]
    step_s = next((it for it in _STEPS_S if max(times_s) - min(times_s) <= it * _MOST_BARS), 86_400)
    traces = []
    for name, own in launches_us.items():
        counts = Counter(it // US_PER_S // step_s * step_s for it in own)
        starts = [f"{datetime.fromtimestamp(it, UTC):%Y-%m-%d %H:%M}" for it in counts]
        bar = {"type": "bar", "offset": 0, "width": step_s * 900}
        traces.append(bar | {"name": charts.label(name), "x": starts, "y": list(counts.values())})
    each = f"{step_s // 60} min" if step_s < 3_600 else f"{step_s // 3_600} h"
    axes = {"xaxis": charts.axis("UTC", type="date"), "yaxis": charts.axis(f"Launches in {each}")}
    return charts.figure(traces, barmode="stack", showlegend=True, **axes)


def _incidents(page: Page, figures: Json) -> None:
    def table(headings: list[str], rows: list[list[str]]) -> None:
        if rows:
            page.table(headings, rows[:_MOST_ROWS])
        if len(rows) > _MOST_ROWS:
            page.note(f"{len(rows) - _MOST_ROWS:,} more are in the JSON.")

    page.heading("Closures")
    page.note(
        "Each is shown for as long as it stood." if figures["closures"] else "There were none."
    )
    table(
        ["From", "Until", "Kind", "By", "Reason"],
        [
            [
                utc_text(it["start_us"]),
                utc_text(it["end_us"]),
                it["kind"],
                it["source"],
                it["reason"],
            ]
            for it in figures["closures"]
        ],
    )
    page.heading("Incidents")
    outcomes = Counter(it["outcome"] for it in figures["incidents"]).most_common()
    summary = "; ".join(f"{outcome}: {count:,}" for outcome, count in outcomes)
    page.note(
        (f"Outcomes so far: {summary}. " if outcomes else "There were none. ")
        + "An incident is a flight that its USS reported off its plan, diverted, or landed in an "
        "emergency. Only that USS can say whose flight a reference is. Other flights that were "
        f"amended to give way: {figures['gave_way']:,}."
    )
    table(
        ["Time", "Member", "Reference", "What happened", "Outcome", "Flight"],
        [
            [
                utc_text(it["time_us"]),
                it["uss"],
                it["reference"],
                ", then ".join(step["what"] for step in it["steps"]),
                it["outcome"],
                "over" if it["is_over"] else "not yet ended",
            ]
            for it in figures["incidents"]
        ],
    )


def _overflights(page: Page, report: PeriodReport) -> None:
    if not (grid := report.overflights):
        return
    exposure, values = report.figures["overflights"], list[list[float]](map(list, grid.flights))
    page.heading("Overflights")
    text = (
        f"Each square is {grid.cell_m:g} m wide, and counts a flight once if its planned path "
        "crosses it. Flights that are still to come are included."
    )
    if report.people:
        values = [
            [a * b for a, b in zip(*rows, strict=True)]
            for rows in zip(values, report.people.counts, strict=True)
        ]
        text += (
            f" The count is multiplied by the people who live there. About "
            f"{exposure['people_overflown']:,} people are overflown, "
            f"{exposure['person_overflights']:,} times in all."
        )
    page.note(text)
    heat = {
        "type": "heatmap",
        "z": [[round(it, 1) or None for it in row] for row in values],
        "x0": grid.west_m + grid.cell_m / 2,
        "y0": grid.south_m + grid.cell_m / 2,
        "dx": grid.cell_m,
        "dy": grid.cell_m,
        "zmin": 0,
        "colorscale": _SHADES,
        "colorbar": {"title": {"text": "Flights x people" if report.people else "Flights"}},
        "hoverongaps": False,
        "hovertemplate": "%{z:,}<extra></extra>",
    }
    network = report.network
    at = {it.id: (it.east_m, it.north_m) for it in network.junctions}
    names = [it.name or it.id for it in network.sites]
    sites = charts.markers(
        "Sites", [at[it.launch] for it in network.sites], names, color=charts.ORANGE, size=4
    )
    if len(names) <= _MOST_SITE_LABELS:
        labels = list(map(charts.site_label, names))
        sites |= {"mode": "markers+text", "text": labels, "textposition": "top center"}
    origin = network.origin
    of = (
        f" of {origin.latitude_deg:.5f}, {origin.longitude_deg:.5f}"
        if network.HasField("origin")
        else ""
    )
    axes = {
        "xaxis": charts.axis(f"Metres east{of}"),
        "yaxis": charts.axis("Metres north", scaleanchor="x"),
    }
    page.charts(overflights=charts.figure([heat, sites], height=680, showlegend=True, **axes))


def _collisions(page: Page, risk: Json | None) -> None:
    if not risk:
        return

    def rate(name: str) -> str:
        if risk[name] < 1e-12:
            return "below 1e-12"
        return f"{risk[name]:.0e}" if risk[name] < 0.01 else f"{float(f'{risk[name]:.0e}'):g}"

    page.heading("Estimated collisions per flight hour")
    page.note("This is an estimate, not a safety case. Read it as an order of magnitude.")
    page.tiles(
        [
            (rate("per_flight_hour"), "as booked"),
            (rate("per_flight_hour_without_tail"), "as booked, without the assumed tail"),
            (rate("per_flight_hour_without_deconfliction"), "with no deconfliction"),
            (f"{risk['flight_hours']:,.2f}", "planned flight hours"),
        ]
    )
    steering = f"the tracking errors that members measured in {risk['measured_s']:,.0f} s of flight"
    if risk["measured_s"] < collisions.LEAST_RECORD_S:
        steering += (
            f". That is too little, so it is made up to {collisions.LEAST_RECORD_S:,.0f} s with an "
            f"assumed error, 95% within {collisions.ASSUMED_STEERING_M:g} m"
        )
    page.note(
        f"Two aircraft collide if they come within {collisions.COLLISION_M:g} m. Each strays from "
        f"its planned path by {steering}. To that is added a navigation error, 95% within "
        f"{collisions.NAVIGATION_M:g} m, which no node can see. The table's last row is an assumed "
        "tail, for errors too rare to have been seen. Errors are normal within each row, and "
        "independent between aircraft. Nobody takes avoiding action. Aircraft on the ground, "
        f"outside traffic and paths over {collisions.REACH_M:g} m apart are left out."
    )
    page.note(
        "With no deconfliction, the same flights fly the same routes at their desired times. Lanes "
        "and pads gather traffic, so this is likely to be worse than free flight would be. Refused "
        "requests are left out."
    )
    *seen, tail = risk["errors"]
    page.table(
        ["Share of the time", "Standard deviation on the map (m)", "In height (m)"],
        (
            [f"{100 * it['share']:.3g}%", f"{it['horizontal_m']:,.1f}", f"{it['vertical_m']:,.1f}"]
            for it in (*sorted(seen, key=lambda it: it["horizontal_m"]), tail)
        ),
    )
