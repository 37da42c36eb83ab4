"""The console in a real browser, over a real federation whose clock is left alone."""

import re
import time
from contextlib import contextmanager
from dataclasses import replace

import pytest
from playwright.sync_api import expect

from airlane.v1.network_pb2 import Junction, Lane, NetworkChange
from airlane_client.model.times import format_time
from airlane_node.airspace.network import Network
from airlane_node.layout.grid import grid_network
from airlane_node.survey.record import Survey, survey_document
from support.browser import browser, opened  # noqa: F401
from support.callers import issue
from support.federation import Federation, S, eventually
from support.flying import blocks, land_us, lanes_of, launch_us, report
from support.processes import console
from support.shared import ROOT

MARKUP = "<img src=x onerror=alert(1)> & co"
STREETS = [[-100.0, -60.0, 500.0, -60.0], [0.0, 0.0, 0.0, 400.0]]
BLUE, ORANGE, PURPLE, STREET = (11, 99, 176), (245, 161, 28), (125, 42, 143), (226, 223, 214)
expect.set_options(timeout=30_000)


def named_grid(has_origin=True):
    grid = grid_network(3, 3)
    sites = [replace(it, name=MARKUP if it.id == "s9" else "") for it in grid.sites.values()]
    parts = grid.junctions.values(), grid.lanes.values(), sites, grid.rules
    return Network(*parts, grid.origin if has_origin else None)


@pytest.fixture
def live(tmp_path):
    survey = survey_document(Survey(streets_m=1, street_lines_m=STREETS))
    with Federation(tmp_path / "box", named_grid(), survey=survey) as federation:
        yield federation


@pytest.fixture
def page_of(browser):  # noqa: F811
    @contextmanager
    def page_of(profile, **size):
        with console(profile) as (process, url), opened(browser, url, **size) as page:
            page.process = process
            yield page

    return page_of


def pixels(page, colour, canvas="#sky"):
    """How many of a canvas's pixels are solidly of this colour."""
    return page.locator(canvas).evaluate(
        """(canvas, colour) => {
          const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
          let count = 0;
          for (let at = 0; at < data.length; at += 4)
            count += data[at + 3] > 200 && colour.every((it, n) => Math.abs(data[at + n] - it) < 6);
          return count;
        }""",
        list(colour),
    )


def on_ground(page, colour):
    return pixels(page, colour, ".leaflet-overlay-pane canvas")


def click_site(page, site_id, east_px=0, south_px=0):
    x, y = page.evaluate(
        """async (id) => {
          const { map, siteOf } = await import(new URL("map.js", document.baseURI));
          const { x, y } = map.latLngToContainerPoint(siteOf(id).place);
          return [x, y];
        }""",
        site_id,
    )
    page.locator("#map").click(position={"x": x + east_px, "y": y + south_px})


def press(page, *names):
    for name in names:
        page.get_by_role("button", name=name, exact=isinstance(name, str)).click()


def test_an_operator_books_on_the_map_reschedules_and_cancels(live, page_of):
    own, rival = live.clients
    other = rival.reserve(live.trip(in_s=200, span_s=0, aircraft="rival's", purpose="secret"))
    with page_of(live.box.profiles[0]) as page:
        expect(page.locator(".leaflet-control-scale")).to_contain_text(" m")
        eventually(lambda: on_ground(page, STREET))
        click_site(page, "s1")
        page.get_by_label("Aircraft").fill(MARKUP)
        page.get_by_label("Purpose").fill("</dd><script>alert(2)</script>")
        click_site(page, "s9")
        expect(page.locator(".time-line .free")).to_have_count(2)
        # A time that the rival has is stepped over.
        page.get_by_label("Launch time").evaluate(
            "(it, s) => { it.value = s; it.dispatchEvent(new Event('input')) }",
            round((launch_us(other) - live.now()) / S) - 60,
        )
        press(page, re.compile("Book for"))
        expect(page.locator("#chosen h2")).to_have_text(MARKUP)
        expect(page.locator("#chosen")).to_contain_text(f"s1 → {MARKUP}")
        expect(page.locator("#chosen")).to_contain_text("<script>alert(2)</script>")
        (flight,) = own.flights()
        assert 6 * S <= launch_us(flight) - launch_us(other) < 15 * S
        assert page.locator("main img").count() == 0
        assert not re.search(f"rival's|secret|{other.id}", page.content())

        press(page, "Activate")
        expect(page.locator("#outcome")).to_contain_text("Not done")
        press(page, "Reschedule")
        page.get_by_label("Launch from").fill("soon")
        page.keyboard.press("Enter")
        expect(page.locator("#windows")).to_contain_text("is not a time")
        page.get_by_label("Launch from").fill("now+2h")
        page.keyboard.press("Enter")
        press(page, re.compile("Move to"))
        eventually(lambda: launch_us(own.flight(flight.id)) > live.now() + 7_000 * S)
        expect(page.locator("#outcome")).to_contain_text("is booked")
        press(page, "Cancel", "Back")
        assert own.flight(flight.id).state == "accepted"
        press(page, "Cancel", "Cancel the flight")
        expect(page.locator("#chosen .badge")).to_contain_text("cancelled")
        assert own.flights() == []


def test_a_flight_is_cleared_flies_strays_diverts_and_ends(live, page_of):
    own = live.clients[0]
    with page_of(live.box.profiles[0], width=820, height=1100) as page:
        assert pixels(page, BLUE) == 0
        flight = own.reserve(live.trip(in_s=10, span_s=0, speed_mps=6, aircraft="N1"))
        press(page, re.compile("N1"), "Activate")
        expect(page.locator("#chosen .badge")).to_contain_text("activated")
        eventually(lambda: pixels(page, BLUE))
        time.sleep(max(launch_us(flight) - live.now(), 0) / S + 0.5)
        assert report(live, own, flight).conforming
        expect(page.locator("#chosen")).to_contain_text("0.0 m from its plan")
        assert (page.locator("#warnings li").count(), pixels(page, ORANGE)) == (0, 0)

        report(live, own, flight, above_m=200)
        expect(page.locator("#warnings")).to_contain_text("N1 is off its reservation")
        expect(page).to_have_title(re.compile(r"\(1\)"))
        assert page.locator("#warnings").get_by_text("Dismiss").count() == 0
        eventually(lambda: pixels(page, ORANGE) and on_ground(page, ORANGE))
        assert page.evaluate("document.documentElement.scrollWidth") == 820

        report(live, own, flight)
        press(page, "Divert", "Divert the flight")
        expect(page.locator("#outcome")).to_contain_text("N1 is diverted")
        assert own.flight(flight.id).legs != flight.legs
        diverted = format_time(land_us(own.flight(flight.id)))[11:19]
        expect(page.locator("#chosen dl")).to_contain_text(diverted)
        press(page, "End", "End the flight")
        expect(page.locator("#chosen .badge")).to_contain_text("ended")
        expect(page.locator("#warnings li")).to_have_count(0)


def test_a_change_is_refused_if_the_flight_changed_while_it_was_confirmed(live, page_of):
    own = live.clients[0]
    flight = own.reserve(live.trip(aircraft="N1"))
    with page_of(live.box.profiles[0]) as page:
        press(page, re.compile("N1"), "Cancel")
        own.reschedule(flight.id, between=("now+1h", "now+2h"))
        press(page, "Cancel the flight")
        expect(page.locator("#outcome")).to_contain_text("Not done")
        assert own.flight(flight.id).state == "accepted"


def test_a_booking_whose_answer_is_lost_is_not_made_twice_and_needs_no_mouse(live, page_of):
    with page_of(live.box.profiles[0]) as page:

        def lose_answer(route):
            route.fetch()
            route.fulfill(json={"error": {"status": "UNAVAILABLE", "message": "lost"}})

        page.route("**/reserve", lose_answer, times=1)
        for key in ("Tab", "ArrowRight", "Tab", "Tab", "ArrowDown", "Tab", "End"):
            page.keyboard.press(key)
        book = page.get_by_role("button", name="Book for")
        expect(book).to_be_enabled()
        for key in (*["Tab"] * 6, "End", "PageDown", "Tab", "Enter"):
            page.keyboard.press(key)
        expect(page.locator("#outcome")).to_contain_text("may or may not be done")
        book.press("Enter")
        expect(page.locator("#outcome")).to_contain_text("is booked")
        (flight,) = live.clients[0].flights()
        assert launch_us(flight) > live.now() + 500 * S


def test_a_lost_node_is_said_and_found_again_and_so_is_a_lost_console(live, page_of):
    live.clients[0].reserve(live.trip(aircraft="before"))
    with page_of(live.box.profiles[0]) as page:
        press(page, re.compile("before"))
        live.stop_node(0)
        expect(page.locator("#lost")).to_contain_text("The node is lost. What you see is stale")
        expect(page.get_by_role("button", name="Activate")).to_be_disabled()
        expect(page.locator("#flight-list")).to_contain_text("before")
        live.start_node(0)
        live.sync()
        live.clients[0].reserve(live.trip(aircraft="after"))
        expect(page.locator("#flight-list")).to_contain_text("after")
        expect(page.locator("#link")).to_contain_text("Live")
        live.stop_authority()
        expect(page.locator("#warnings")).to_contain_text("Your node has lost the authority")
        page.process.terminate()
        expect(page.locator("#lost")).to_contain_text("The console is lost")
        assert page.process.wait(30) == 0


def test_a_certificate_for_one_operator_is_shown_only_that_operators_flights(
    live, page_of, tmp_path
):
    own = live.clients[0]
    mine = own.reserve(live.trip(in_s=60, operator="a", aircraft="mine"))
    theirs = own.reserve(live.trip("s3", "s7", in_s=60, operator="b", aircraft="theirs"))
    for flight in (mine, theirs):
        report(live, own, flight)
    issue(live, "uss-1", "client", "uss-1", operator="a").save(tmp_path / "a.json")
    with page_of(tmp_path / "a.json") as page:
        frames = []
        page.on("websocket", lambda it: it.on("framereceived", lambda text: frames.append(text)))
        page.reload()
        press(page, re.compile("mine"))
        expect(page.locator("#chosen")).to_contain_text("from its plan")
        assert mine.id in "".join(frames)
        assert not re.search(f"{theirs.id}|theirs|PRIVATE KEY", "".join(frames))


def test_an_administrator_sees_what_a_closure_touches_and_an_operator_is_warned(live, page_of):
    own, rival = live.clients
    cleared = own.reserve(live.trip("s5", "s9", in_s=100, span_s=0, aircraft="N1"))
    own.set_state(cleared.id, "activated")
    waiting = rival.reserve(live.trip("s1", "s5", in_s=300, span_s=0))
    with page_of(live.box.admin_profile) as page, page_of(live.box.profiles[0]) as operator:
        expect(page.locator("#federation")).to_contain_text("Lane ")
        page.get_by_role("tab", name="Closure").click()
        for corner in ((-40, -40), (40, -40), (40, 40), (-40, 40)):
            click_site(page, "s5", *corner)
        page.get_by_label("Reason, which").fill(MARKUP)
        expect(page.locator("#effect")).to_contain_text(
            "2 flights: 1 revoked and replanned, 1 only"
        )
        press(page, "Close it…")
        expect(page.locator("dialog")).to_contain_text("2 flights")
        assert (blocks(live), rival.flight(waiting.id, confirm=True)) == ([], waiting)
        press(page, "Close the area")
        expect(page.locator("#blocks")).to_contain_text(f"Closed: {MARKUP}")
        (block,) = blocks(live)
        assert lanes_of(cleared)[0] in block.lanes and lanes_of(waiting)[0] not in block.lanes
        expect(operator.locator("#warnings")).to_contain_text("N1 is warned. A closure blocks")
        eventually(lambda: on_ground(operator, PURPLE))
        press(page, "Lift…", "Lift the block")
        expect(operator.locator("#warnings li")).to_have_count(0)
        eventually(lambda: not on_ground(operator, PURPLE))


def test_an_administrator_sees_health_and_alarms_and_decides_proposals(live, page_of):
    def proposal(name, north_m):
        ends = [
            Junction(id=f"{name}{n}", east_m=900 + 300 * n, north_m=north_m, up_m=60)
            for n in (0, 1)
        ]
        lane = Lane(id=name, start=ends[0].id, end=ends[1].id, min_speed_mps=5, max_speed_mps=9)
        return NetworkChange(junctions=ends, lanes=[lane])

    with page_of(live.box.admin_profile) as page:
        expect(page.locator("#summary")).to_contain_text("2 of 2 members connected")
        live.call(live.nodes[0].node.alarms.sound, MARKUP)
        expect(page.locator("#warnings")).to_contain_text(MARKUP)
        live.stop_node(1)
        expect(page.locator("#warnings")).to_contain_text("uss-2 is not connected")
        page.get_by_role("tab", name="Proposals").click()
        for name, north_m, verb in (("a", 0, "Approve"), ("b", 100, "Reject")):
            live.clients[0].propose(proposal(name, north_m))
            page.locator("#proposals").get_by_text("Show").click()
            eventually(lambda: on_ground(page, BLUE))
            press(page, f"{verb}…")
            page.locator("dialog input").fill(f"because {name}")
            press(page, f"{verb} the proposal")
            expect(page.locator("#proposals")).to_contain_text("No proposal is waiting")
        assert [it.reason for it in live.admin.proposals()] == ["because a", "because b"]
        assert {"a", "b"} & {it.id for it in live.admin.network().lanes} == {"a"}
        live.stop_authority()
        expect(page.locator("#lost")).to_contain_text("The authority is lost")
        live.start_authority()
        expect(page.locator("#lost")).to_be_hidden()
        expect(page.locator("#warnings")).to_contain_text(MARKUP)


def test_a_closure_is_drawn_by_keyboard_on_a_network_with_no_origin(tmp_path, page_of):
    with (
        Federation(tmp_path / "box", named_grid(has_origin=False), operators=1) as fed,
        page_of(fed.box.admin_profile) as page,
    ):
        page.get_by_role("tab", name="Closure").press("Enter")
        page.locator("#map").focus()
        for key in ("Enter", "ArrowRight", "Enter", "ArrowDown", "Enter"):
            page.keyboard.press(key)
            page.wait_for_function("() => !document.querySelector('.leaflet-pan-anim')")
        for name in ("Close it…", "Close the area"):
            page.get_by_role("button", name=name).press("Enter")
        (area,) = eventually(lambda: blocks(fed))[0].areas
        (west_m, east_m, _), (north_m, _, south_m) = area.east_m, area.north_m
        assert abs(west_m) < 20 and abs(north_m) < 20  # the grid's middle
        assert 30 < east_m - west_m == pytest.approx(north_m - south_m, abs=1)


def test_tiles_are_fetched_without_the_token_and_credited_as_text(live, browser):  # noqa: F811
    options = "--tiles", "https://tiles.invalid/{z}/{x}/{y}.png", "--credit", MARKUP
    with console(live.box.profiles[0], *options) as (_, url), browser.new_context() as context:
        asked, page = [], context.new_page()

        def serve(route):
            asked.append(route.request)
            route.fulfill(path=ROOT / "docs/images/replay.png")

        page.route("https://tiles.invalid/**", serve)
        page.goto(url)
        expect(page.locator(".leaflet-tile-loaded").first).to_be_visible()
        expect(page.locator(".leaflet-control-attribution")).to_have_text(MARKUP)
        assert asked[0].headers["referer"] == url.partition("?")[0]
