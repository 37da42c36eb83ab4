"""The pages in a real browser. `opened` fails on any console error or network request."""

import json
import math
from dataclasses import asdict, replace
from statistics import fmean

import pytest

from airlane_core.display import stld
from airlane_core.model.aircraft import AircraftLimits
from airlane_core.model.legs import Leg, Window
from airlane_lab.audit import audit_schedule
from airlane_lab.demand import make_demand
from airlane_lab.experiments import capacity
from airlane_lab.report import lane_map, replay, write_report
from airlane_lab.results import BookedFlight
from airlane_node.airspace.network import Junction, Lane, Network, Rules, Site
from support.browser import browser, opened  # noqa: F401
from support.reports import aircraft, figures_in

# ruff: noqa: F811
S = 1_000_000
START_US = 1_800_000_000 * S
MARKUP = "</script><script>alert(1)</script><b>%{x}&amp;"


def report(path, network, flights, **extra):
    summary = {
        "requested": 1_234,
        "booked": len(flights),
        "refused": 1_234 - len(flights),
        "moved_share": 0.5,
        "mean_delay_s": 3.25,
        "operators": 3,
        "seed": 1,
        "signatures_verified": len(flights),
        "booking_s": 0.5,
        "audit": asdict(audit_schedule(network, flights)),
    }
    write_report(path, network, flights, summary | extra)
    return path


def centre(locator):
    box = locator.bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def test_the_report_draws_replays_and_keeps_names_as_text(
    browser, flyable_grid, book_all, tmp_path
):
    grid = flyable_grid
    sites = [replace(site, name=MARKUP) for site in grid.sites.values()]
    network = grid.with_parts(grid.junctions.values(), grid.lanes.values(), sites)
    flights = book_all(grid, make_demand(grid, 100, 1, START_US))
    flights[0] = replace(flights[0], operator="<script>")
    event = {"time_us": START_US, "kind": "closure", "detail": MARKUP}
    disruptions = {"counts": {MARKUP: 7}, "events": [event]}
    period = {"start_us": START_US, "end_us": START_US + 3_900 * S}
    path = report(
        tmp_path / "report.html",
        network,
        flights,
        disruptions=disruptions,
        period=period,
        refusals={"lanes": 1, "landing_pad": 3},
    )
    assert {"map", "profile", "side", "roundabout", "delays", "lane3"} <= figures_in(path).keys()
    with opened(browser, path) as page:
        assert "found no fault" in page.inner_text(".verdict.good")
        assert "1,234" in page.inner_text(".tiles")
        assert page.locator("main script").count() == 0
        refusals, at_sites, events = page.locator("table").all_inner_texts()[:3]
        assert "The landing pad had no free time\t3\t75%" in refusals
        assert MARKUP in at_sites
        assert f"2027-01-15 08:00:00 UTC\tclosure\t{MARKUP}" in events
        for words in ("09:05:00 UTC (1 h 5 min)", f"from {MARKUP} to {MARKUP}", "rule is 18 m"):
            assert words in page.inner_text("main")
        assert page.locator("#map .textpoint").all_text_contents() == [f"{MARKUP[:23]}…"] * 16
        (bar,) = figures_in(path)["map"]["layout"]["shapes"]
        assert page.text_content("#map .annotation-text") == f"{bar['x1'] - bar['x0']:.0f} m"
        assert "<script>" in page.locator("#delays .xtick").all_text_contents()
        assert page.locator("#roundabout canvas").count() == 1
        page.mouse.move(*centre(page.locator("#map .point").first))
        assert page.text_content("#map .hovertext").endswith(MARKUP)

        before = aircraft(page)
        page.fill("#time", "30000")
        moved = aircraft(page)
        assert before and moved and moved != before
        page.click("#play")
        page.wait_for_function("document.getElementById('time').valueAsNumber > 30500")
        page.click("#play")
        assert aircraft(page) != moved


def test_an_aircraft_is_drawn_where_it_is(browser, warehouse, tmp_path):
    flight = BookedFlight("f", "uss", 0, (Leg("00-10", START_US, START_US + 10 * S, 1),))
    path = report(tmp_path / "report.html", warehouse, [flight])
    assert "roundabout" not in figures_in(path)
    with opened(browser, path, width=500) as page:
        page.fill("#time", "5000")
        # Sites are drawn busiest first, then in the network's order: bay00 is 0 and bay10 is 4.
        start, end = (centre(page.locator("#map .point").nth(at)) for at in (0, 4))
        middle = [(a + b) / 2 for a, b in zip(start, end, strict=True)]
        assert math.dist([*map(fmean, zip(*aircraft(page), strict=True))], middle) < 1.5
        assert page.inner_text("#clock") == "2027-01-15 08:00:05 UTC · 1 in the air"
        assert page.evaluate("document.documentElement.scrollWidth") == 500


def test_a_flights_height_is_drawn_over_the_ground_between_its_junctions(tmp_path):
    junctions = [Junction("a", 0, 0, 50, 100), Junction("b", 400, 0, 30, 120)]
    lane = Lane("ab", "a", "b", 1, 20, headway_s=7, ground_profile_m=(105, 140, 110))
    network = Network(junctions, [lane], [Site("s", "a", "b")], Rules(), aircraft=AircraftLimits())
    flight = BookedFlight("f", "uss", 0, (Leg("ab", START_US, START_US + 40 * S, 10),))
    figures = figures_in(report(tmp_path / "report.html", network, [flight]))
    heights, speeds = figures["profile"]["data"]
    assert (heights["x"], heights["y"]) == ([0, 10, 20, 30, 40, None], [50, 45, 10, 40, 30, None])
    assert speeds["y"][:-1] == [10] * 5
    assert figures["side"]["data"][0]["y"][:5] == [100, 105, 140, 110, 120]
    assert figures["lane0"]["data"][0]["x"][:2] == [-7, 33]  # the lane's own headway


def test_a_failed_audit_is_reported_even_with_nothing_to_draw(warehouse, tmp_path):
    flight = BookedFlight("f", "uss", 0, (Leg("<i>", 0, S, 1),))
    path = report(tmp_path / "report.html", warehouse, [flight], moved_share=None)
    assert list(figures_in(path)) == ["map"]
    text = path.read_text("utf-8")
    assert '"verdict bad"><strong>The audit FAILED' in text
    assert "unknown lane &lt;i&gt;" in text


def test_a_report_past_its_limits_is_cut_and_says_so(grid, book_all, tmp_path, monkeypatch):
    monkeypatch.setattr(lane_map, "MAX_MAP_LANES", 40)
    monkeypatch.setattr(replay, "MAX_REPLAY_LEGS", 200)
    path = report(tmp_path / "report.html", grid, book_all(grid, make_demand(grid, 60, 1, 0)))
    assert sum(trace["x"].count(None) for trace in figures_in(path)["map"]["data"]) == 40
    text = path.read_text("utf-8")
    assert "Only the 40 busiest" in text and "The replay shows the first" in text
    tracks, _ = json.JSONDecoder().raw_decode(text, text.rindex('"tracks":') + len('"tracks":'))
    assert 0 < len(tracks) < 20


def papers_example(path, desired_s, windows=((0, 0), (2, 3), (20, 21))):
    def legs(launch_s, speed):
        times_us = [START_US + (launch_s + at * 10 // speed) * S for at in range(4)]
        return list(map(Leg, ("<script>", "2-3", "3-4"), times_us, times_us[1:], [speed] * 3))

    stld.write_route_stld(
        path,
        title=MARKUP,
        planned=legs(desired_s, 2),
        others=legs(1, 2) + legs(4, 1),
        windows=[Window(START_US + a * S, START_US + b * S) for a, b in windows],
        period=Window(START_US, START_US + 21 * S),
        headways_s=dict.fromkeys(("<script>", "2-3", "3-4"), 1),
    )
    return path


def test_the_route_diagram_shows_the_papers_example(browser, tmp_path):
    path = papers_example(tmp_path / "route.html", 10)
    traces = {trace.get("name"): trace for trace in figures_in(path)["stld"]["data"]}
    # Launched at 10, it would overtake the slow flight, which is in lane 2-3 from 14 to 24.
    assert traces["In the way"]["x"] == [4, 14, None]
    assert traces["In the way"]["y"] == [10, 20, None]
    safe = traces["Safe launches"]
    at_launch = {x for x, y in zip(safe["x"], safe["y"], strict=True) if y == 0}
    assert at_launch == {-10, -8, -7, 10, 11}
    with opened(browser, path) as page:
        assert page.title() == page.inner_text("h1") == MARKUP
        assert "7.0 s earlier" in page.inner_text(".verdict.bad")
        assert "<script>" in page.locator("#stld .y2tick").all_text_contents()


@pytest.mark.parametrize(
    ("windows", "verdict"), [([(2, 3)], "The desired time is safe"), ([], "No launch time")]
)
def test_the_route_diagram_gives_its_verdict(windows, verdict, tmp_path):
    assert verdict in papers_example(tmp_path / "route.html", 2, windows).read_text("utf-8")


@pytest.mark.slow
def test_an_experiments_charts_draw(browser, warehouse, tmp_path):
    findings = capacity.run(warehouse, 1, False)
    findings.write_page(path := tmp_path / "capacity.html")
    assert list(figures_in(path)) == ["booked", "delay", "map"]
    with opened(browser, path) as page:
        assert page.locator("#booked .point").count() == len(findings.document["levels"])
