"""The console in a real browser, over a real federation whose clock is left alone."""

import json
import re
import time
from contextlib import contextmanager
from dataclasses import replace

import pytest
from playwright.sync_api import expect

from airlane.v1.network_pb2 import Junction, Lane, NetworkChange
from airlane_client import Stop
from airlane_core.model.times import format_time
from airlane_node.airspace.network import Network
from airlane_node.layout.grid import grid_network
from airlane_node.survey.record import Survey, survey_document
from support.browser import browser, opened  # noqa: F401
from support.callers import issue
from support.city import far_apart, town_federation
from support.federation import Federation, S, eventually
from support.flying import blocks, land_us, lanes_of, launch_us, position, report
from support.processes import console
from support.shared import ROOT

MARKUP = "<img src=x onerror=alert(1)> & co"
STREETS = [[-100.0, -60.0, 500.0, -60.0], [0.0, 0.0, 0.0, 400.0]]
BLUE, ORANGE, PURPLE, STREET = (11, 99, 176), (245, 161, 28), (125, 42, 143), (226, 223, 214)
BROWN = (138, 90, 43)
FLIGHTS_KNOWN = "import(new URL('link.js', document.baseURI)).then((it) => it.known.flights.size)"
ROUTE = "async (id) => (await import(new URL('link.js', document.baseURI))).ask('route', { id })"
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


def from_centre_px(page, federation, at):
    return page.evaluate(
        """async (place) => {
          const { map } = await import(new URL("map.js", document.baseURI));
          return map.latLngToContainerPoint(place).distanceTo(map.getSize().divideBy(2));
        }""",
        list(federation.network.origin.to_degrees(at.east_m, at.north_m)),
    )


def press(page, *names):
    for name in names:
        page.get_by_role("button", name=name, exact=isinstance(name, str)).click()


def clock(time_us):
    return format_time(time_us)[11:19]


def open_tab(page, name):
    page.get_by_role("tab", name=name).click()


def choose_sites(page, *site_ids):
    open_tab(page, "Book")
    for field, site_id in zip(("#from", "#to"), site_ids, strict=True):
        page.locator(field).select_option(site_id)
    expect(page.get_by_role("button", name=re.compile(r"Book for .*\d"))).to_be_enabled()


def lose_answer(route):
    route.fetch()
    route.fulfill(json={"error": {"status": "UNAVAILABLE", "message": "lost"}})


@contextmanager
def held_back(page, action):
    """The page's requests for this action wait until the block is left."""
    held = []
    page.route(f"**/{action}", lambda route: held.append(route))
    yield
    eventually(lambda: page.wait_for_timeout(1) or held)
    while held:
        held.pop(0).continue_()
    page.unroute(f"**/{action}")


def test_an_operator_books_on_the_map_reschedules_and_cancels(live, page_of):
    own, rival = live.clients
    other = rival.reserve(live.trip(in_s=200, span_s=0, aircraft="rival's", purpose="secret"))
    with page_of(live.box.profiles[0]) as page:
        expect(page.locator(".leaflet-control-scale")).to_contain_text(" m")
        eventually(lambda: on_ground(page, STREET))
        click_site(page, "s1")
        page.locator("#aircraft").fill(MARKUP)
        page.locator("#purpose").fill("</dd><script>alert(2)</script>")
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

        open_tab(page, "Deliver")  # on a network of lanes, it lands, and only at a site
        expect(page.locator("#deliver-hover-m")).to_be_hidden()
        click_site(page, "s1")
        place = live.network.junctions[live.network.sites["s9"].launch].point
        to = page.locator("#deliver-to")
        to.fill("{:.6f},{:.6f}".format(*live.network.origin.to_degrees(*place[:2])))
        to.press("Enter")
        press(page, "Use the nearest site", "Book the delivery", "Reschedule")
        expect(page.locator("#book-hint")).to_contain_text(f"s1 → {MARKUP} → back")
        expect(page.locator(".time-line .own")).to_be_visible()
        assert [it.asked_stops for it in own.flights()] == [(Stop("s9", stay_s=30),)]


def test_a_flight_is_cleared_flies_deviates_diverts_and_ends(live, page_of):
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
        diverted = clock(land_us(own.flight(flight.id)))
        expect(page.locator("#chosen dl")).to_contain_text(diverted)
        press(page, "End", "End the flight")
        expect(page.locator("#chosen .badge")).to_contain_text("ended")
        expect(page.locator("#warnings li")).to_have_count(0)


def test_the_map_follows_an_aircraft_until_it_is_moved(live, page_of):
    own = live.clients[0]
    flight = own.reserve(live.trip(in_s=100, aircraft="N1"))
    report(live, own, flight)
    with page_of(live.box.profiles[0]) as page:
        press(page, re.compile("N1"), "Follow")
        assert from_centre_px(page, live, position(live, flight)) < 5
        far = position(live, flight)._replace(east_m=150, north_m=-100)
        assert from_centre_px(page, live, far) > 200
        list(own.telemetry([far]))
        eventually(lambda: from_centre_px(page, live, far) < 5)
        page.locator("#map").press("ArrowLeft")
        expect(page.get_by_role("button", name="Follow", exact=True)).to_be_visible()


def test_a_click_survives_news_and_a_change_to_a_flight_that_has_changed_is_refused(live, page_of):
    own = live.clients[0]
    flight = own.reserve(live.trip(aircraft="N1"))
    with page_of(live.box.profiles[0]) as page:
        page.get_by_role("button", name="N1").hover()
        page.evaluate("performance.now = () => 0")  # so the press is short, however slow the test
        page.mouse.down()
        own.reserve(live.trip(in_s=300, span_s=0))  # its row goes where the pointer is
        eventually(lambda: page.evaluate(FLIGHTS_KNOWN) == 2)
        page.mouse.up()
        expect(page.locator("#chosen h2")).to_have_text("N1")
        press(page, "Cancel")
        own.reschedule(flight.id, between=("now+1h", "now+2h"))
        press(page, "Cancel the flight")
        expect(page.locator("#outcome")).to_contain_text("Not done")
        assert own.flight(flight.id).state == "accepted"


def test_a_booking_whose_answer_is_lost_is_not_made_twice_and_needs_no_mouse(live, page_of):
    with page_of(live.box.profiles[0]) as page:
        page.route("**/reserve", lose_answer, times=1)
        for key in ("Tab", "ArrowRight", "Tab", "ArrowDown", "Tab", "End"):
            page.keyboard.press(key)
        book = page.get_by_role("button", name=re.compile(r"Book for .*\d"))
        expect(book).to_be_enabled()
        for key in (*["Tab"] * 7, "End", "PageDown", "Tab", "Enter"):
            page.keyboard.press(key)
        expect(page.locator("#outcome")).to_contain_text("may or may not be done")
        expect(book).to_be_focused()
        page.route("**/reserve", lose_answer, times=1)
        open_tab(page, "Flights")
        open_tab(page, "Book")
        page.locator("#purpose").fill("an afterthought")
        with page.expect_response("**/reserve"):
            book.press("Enter")
        page.reload()
        expect(page.locator("#warnings")).to_contain_text("A booking got no answer")
        press(page, "Show")
        book.press("Enter")
        expect(page.locator("#outcome")).to_contain_text("is booked")
        (flight,) = live.clients[0].flights()
        assert launch_us(flight) > live.now() + 500 * S
        expect(page.locator("#warnings li")).to_have_count(0)
        choose_sites(page, flight.from_site, flight.to_site)  # now it is a new booking
        book.press("Enter")
        expect(page.locator("#flight-list button")).to_have_count(2)


def test_a_tablet_books_a_typed_time_by_one_click_and_shows_what_is_pending(live, page_of):
    own, wanted_us = live.clients[0], (live.now() // (60 * S) + 120) * 60 * S
    with page_of(live.box.profiles[0], width=768, height=900) as page:
        page.get_by_label("Find a flight").fill("an old search")
        choose_sites(page, "s1", "s9")
        book = page.get_by_role("button", name="Book for")
        for width, height in ((1024, 560), (768, 900)):
            page.set_viewport_size({"width": width, "height": height})
            expect(book).to_be_in_viewport(ratio=1)
        assert "raised" not in page.locator("#windows").inner_text()

        page.locator("#speed").fill("0.5")
        with held_back(page, "windows"):
            page.get_by_label("Launch time").focus()
            expect(page.locator("#windows")).to_have_attribute("aria-busy", "true")
        expect(page.get_by_text("speed is raised from 0.5 m/s")).to_be_in_viewport(ratio=1)
        expect(page.get_by_label("Launch time")).to_be_focused()

        page.get_by_label("Launch from").fill(clock(wanted_us)[:5])
        with held_back(page, "reserve"):
            book.click(delay=300)  # leaving the field looks for windows again, under the pointer
            expect(page.locator("#outcome .pending")).to_contain_text("Booking; no answer yet")
            expect(book).to_be_disabled()
        expect(page.locator("#flight-list")).to_contain_text(MARKUP)
        (flight,) = own.flights()
        top_mps = max(leg.speed_mps for leg in flight.legs)
        expect(page.locator("#outcome")).to_contain_text(f"0.5 m/s to as much as {top_mps:g} m/s")
        assert launch_us(flight) == wanted_us
        expect(page.locator("#start")).to_have_value("now+1m")

        with held_back(page, "cancel"):
            press(page, "Cancel", "Cancel the flight")
            expect(page.locator("#chosen .badge")).to_contain_text("pending")
            expect(page.get_by_role("button", name="Reschedule")).to_be_disabled()
            assert "is booked" not in page.locator("#outcome").inner_text()
        expect(page.locator("#chosen .badge")).to_contain_text("cancelled")


def test_a_flight_that_was_never_activated_missed_its_launch_and_is_booked_again(live, page_of):
    def ten_minutes_on(socket):
        def pass_on(text):
            message = json.loads(text)
            socket.send(json.dumps(message | {"now_us": message["now_us"] + 600 * S}))

        socket.connect_to_server().on_message(pass_on)

    own, words = live.clients[0], {"operator": "a", "aircraft": "N1", "purpose": "blood"}
    missed = own.reserve(live.trip(in_s=200, span_s=0, speed_mps=12, **words))
    with page_of(live.box.profiles[0]) as page:
        page.route_web_socket("**/changes", ten_minutes_on)
        page.reload()
        expect(page.locator("#warnings")).to_contain_text("N1 missed its launch")
        expect(page.locator("#flight-list")).to_contain_text("missed its launch")
        assert page.locator("#warnings").get_by_text("Dismiss").count() == 0
        press(page, "Show", "Book again")
        page.get_by_label("Launch from").fill("now+1h")
        press(page, re.compile("Book for"))
        expect(page.locator("#outcome")).to_contain_text("N1 is booked")
        (again,) = (it for it in own.flights() if it.id != missed.id)
        assert {name: getattr(again, name) for name in words} == words
        assert [it[::3] for it in again.legs] == [it[::3] for it in missed.legs]  # lane and speed


def test_rescheduling_frees_the_flights_own_slot_and_follows_a_change_elsewhere(live, page_of):
    own, rival = live.clients
    flight = own.reserve(live.trip(in_s=200, span_s=0, aircraft="N1"))
    rival.reserve(live.trip(in_s=400, span_s=0))
    with page_of(live.box.profiles[0]) as page:
        press(page, re.compile("N1"), "Reschedule")
        expect(page.locator(".time-line .free")).to_have_count(2)  # either side of the rival
        now, slot = (page.locator(f".time-line .{it}").bounding_box() for it in ("now", "own"))
        free = page.locator(".time-line .free").first.bounding_box()
        assert now["x"] < free["x"] < slot["x"] < free["x"] + free["width"]

        moved = own.reschedule(flight.id, between=("now+1h", "now+2h"))
        expect(page.locator("#book-hint")).to_contain_text(clock(launch_us(moved)))
        press(page, re.compile("Move to"))
        expect(page.locator("#outcome")).to_contain_text("N1 is booked")
        assert launch_us(own.flight(flight.id)) < launch_us(flight)

        press(page, "Reschedule")
        own.cancel(flight.id)
        expect(page.locator("#outcome")).to_contain_text("N1 is now cancelled")
        expect(page.locator("#book")).to_be_hidden()


def test_a_read_only_profile_is_told_so_and_is_offered_no_change(live, page_of, tmp_path):
    live.clients[0].reserve(live.trip(in_s=100, aircraft="N1"))
    issue(live, "uss-1", "client", "uss-1", is_read_only=True).save(tmp_path / "wall.json")
    with page_of(tmp_path / "wall.json") as page:
        expect(page.get_by_text("This profile is read-only")).to_be_visible()
        press(page, re.compile("N1"))
        for name in ("Activate", "Reschedule", "Cancel"):
            expect(page.get_by_role("button", name=name, exact=True)).to_be_disabled()
        click_site(page, "s1")
        click_site(page, "s2")
        expect(page.get_by_role("button", name="Book for")).to_be_disabled()
        open_tab(page, "Board")
        expect(page.locator("#board .need")).to_contain_text("due in")
        assert page.locator("#board .need button").count() == 0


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
        expect(page.locator("#federation")).to_contain_text(f" of {MARKUP}")
        open_tab(page, "Closure")
        for corner in ((-40, -40), (40, -40), (40, 40), (-40, 40)):
            click_site(page, "s5", *corner)
        page.get_by_label("Reason, which").fill(MARKUP)
        expect(page.locator("#effect")).to_contain_text("2 flights: 1 to be revoked, 1 only")
        page.get_by_label("From, UTC").fill("now+1s")
        press(page, "Close it…")
        expect(page.locator("dialog")).to_contain_text("2 flights")
        asked = page.locator("dialog").inner_text()
        assert (blocks(live), rival.flight(waiting.id, confirm=True)) == ([], waiting)
        press(page, "Close the area")
        expect(page.locator("#blocks")).to_contain_text(f"Closed: {MARKUP}")
        (block,) = blocks(live)
        assert re.search(rf"from .*\d to .*{clock(block.period.end_us)} UTC", asked)
        expect(page.locator("#outcome")).to_contain_text("1 flight revoked, 1 only warned")
        assert "replanned" not in asked + page.locator("#outcome").inner_text()
        expect(page.locator("#close-start")).to_have_value("now")
        expect(page.locator("#close-reason")).to_have_value("")
        assert lanes_of(cleared)[0] in block.lanes and lanes_of(waiting)[0] not in block.lanes
        expect(operator.locator("#warnings")).to_contain_text("N1 is warned. A closure blocks")
        eventually(lambda: on_ground(operator, PURPLE))
        press(page, "Lift…", "Lift the block")
        expect(operator.locator("#warnings li")).to_have_count(0)
        eventually(lambda: not on_ground(operator, PURPLE))


def proposal(name, north_m):
    ends = [
        Junction(id=f"{name}{n}", east_m=900 + 300 * n, north_m=north_m, up_m=60) for n in (0, 1)
    ]
    lane = Lane(id=name, start=ends[0].id, end=ends[1].id, min_speed_mps=5, max_speed_mps=9)
    return NetworkChange(junctions=ends, lanes=[lane])


def test_an_administrator_sees_what_retires_what_is_overtaken_and_which_risk_is_which(
    live, page_of
):
    own, rival = live.clients
    flight = own.reserve(live.trip("s1", "s3", in_s=3_000))
    own.propose(NetworkChange(remove_sites=["s3"], remove_lanes=lanes_of(flight)[1:]))
    rival.propose(proposal("a", 0))
    with page_of(live.box.admin_profile) as page:
        open_tab(page, "Proposals")
        cards = page.locator("#proposals .card")
        expect(cards).to_have_count(2)
        assert "Overtaken" not in page.locator("#proposals").inner_text()
        assert (on_ground(page, BROWN), pixels(page, BROWN)) == (0, 0)
        cards.filter(has_text="uss-1").get_by_text("Approve…").click()
        with held_back(page, "decide"):
            press(page, "Approve the proposal")
            expect(page.locator("#outcome .pending")).to_contain_text(re.compile(r"Proving.*\d s"))
            expect(cards.filter(has_text="uss-1")).to_contain_text("pending")
        expect(cards).to_have_text([re.compile("uss-2.*Overtaken.*may fail")])
        eventually(lambda: on_ground(page, BROWN) and pixels(page, BROWN))
        expect(page.locator("#legend").get_by_text("Retiring")).to_be_visible()

        live.admin.decide(own.propose(proposal("a", 100)).id, approve=True)
        expect(cards).to_have_text([re.compile("uss-2.*cannot be approved.*already has")])
        expect(cards.get_by_text("Approve…")).to_be_disabled()

        live.sync()
        for sites in (("s7", "s8"), ("s9", "s6")):
            astray = rival.reserve(live.trip(*sites, in_s=30))
            rival.set_state(astray.id, "activated")
            rival.set_state(astray.id, "nonconforming")
        open_tab(page, "Blocks")
        titles = page.locator("#blocks h3")
        expect(titles).to_have_text([re.compile(f"At risk.*{re.escape(MARKUP)}")] * 2)
        assert len(set(titles.all_inner_texts())) == 2
        assert all(it.id in page.locator("#blocks").inner_text() for it in blocks(live))


def test_an_administrator_sees_health_and_alarms_and_decides_proposals(live, page_of):
    with page_of(live.box.admin_profile) as page:
        expect(page.locator("#summary")).to_contain_text("2 of 2 members connected")
        live.call(live.nodes[0].node.alarms.sound, MARKUP)
        expect(page.locator("#warnings")).to_contain_text(MARKUP)
        live.stop_node(1)
        expect(page.locator("#warnings")).to_contain_text("uss-2 is not connected")
        open_tab(page, "Proposals")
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


def test_a_closure_is_drawn_by_keyboard_and_made_once_on_a_network_with_no_origin(
    tmp_path, page_of
):
    with (
        Federation(tmp_path / "box", named_grid(has_origin=False), operators=1) as fed,
        page_of(fed.box.admin_profile) as page,
    ):
        page.get_by_role("tab", name="Closure").press("Enter")
        page.locator("#map").focus()
        for key in ("Enter", "ArrowRight", "Enter", "ArrowDown", "Enter"):
            page.keyboard.press(key)
            page.wait_for_function("() => !document.querySelector('.leaflet-pan-anim')")
        page.route("**/close", lose_answer, times=1)
        for outcome in ("may or may not be done", "Closed"):
            for name in ("Close it…", "Close the area"):
                page.get_by_role("button", name=name).press("Enter")
            expect(page.locator("#outcome")).to_contain_text(outcome)
        ((area,),) = (it.areas for it in blocks(fed))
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


@pytest.mark.slow
def test_a_city_shows_connectors_owned_sites_and_delay(tmp_path, page_of):
    with town_federation(tmp_path / "box") as live:
        own, (start, goal) = live.clients[0], far_apart(live.network)
        site = own.set_site("Back Yard", at=live.network.origin.to_degrees(333, -444))
        for _ in range(3):
            own.reserve(live.trip(start, goal, in_s=200))
        with page_of(live.box.admin_profile) as page:
            row = page.locator("#federation li", has_text=live.network.site_name(start)).first
            expect(row).to_contain_text(re.compile(r"\d\d s each3 flights"))
        with page_of(live.box.profiles[0]) as page:
            expect(page.locator("#legend")).to_contain_text("Launch delay")
            expect(page.locator("img.chart")).to_be_visible()
            eventually(lambda: pixels(page, BROWN))
            for flight in own.flights():
                own.cancel(flight.id)
            expect(page.locator("#from option", has_text="Back Yard")).to_have_count(1)
            choose_sites(page, site.id, start)
            press(page, re.compile("Book for"))
            expect(page.locator("#chosen")).to_contain_text("Back Yard →")
            flight = own.flights()[-1]
            route = page.evaluate(ROUTE, flight.id)["lanes"]
            assert [isinstance(it, list) for it in route] == [bool(it.start) for it in flight.legs]
            pad = live.network.origin.to_degrees(*flight.legs[0].start[:2])
            assert route[0][0] == pytest.approx(pad, abs=1e-6)
            press(page, "Reschedule")
            expect(page.locator(".time-line .free")).to_have_count(1)
