"""Deliveries and the board in a real browser. The tests share a city, its console and a page."""

import json
import re
import time
from threading import Thread

import pytest
from playwright.sync_api import expect

from airlane_core.model.times import format_time
from support.amending import cleared, place
from support.browser import browser, opened  # noqa: F401
from support.city import square_round
from support.deliveries import DEPOT, FLATS, degrees, delivery, delivery_federation, gardens, hover
from support.federation import S, eventually
from support.flying import land_us, launch_us, position, when
from support.processes import console

MARKUP = "<img src=x onerror=alert(1)> & co"
LAPTOP = {"width": 1366, "height": 680}
BOOK = "Book the delivery"
expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def city(tmp_path_factory):
    with (
        delivery_federation(tmp_path_factory.mktemp("city"), operators=1) as federation,
        console(federation.box.profiles[0]) as (_, federation.url),
    ):
        yield federation


@pytest.fixture(scope="module")
def page(city, browser):  # noqa: F811
    """A new one takes over a second, so each test goes on from where the last left it."""
    with opened(browser, city.url, **LAPTOP) as page:
        yield page


def clock(time_us):
    return format_time(time_us)[11:19]


def button(within, name):
    return within.get_by_role("button", name=name, exact=isinstance(name, str))


def row(page, name):
    return page.get_by_role("group", name=name, exact=True)


def flights_of(client, aircraft):
    return [it for it in client.flights() if it.aircraft == aircraft]


def in_module(page, name, function, argument=None):
    load = f"await import(new URL('{name}', document.baseURI))"
    return page.evaluate(f"async (argument) => ({function})({load}, argument)", argument)


def click_place(page, place):
    find = "({ map }, place) => map.setView(place, 18, { animate: false }) && null"
    in_module(page, "map.js", find, list(place))
    page.locator("#map").click()


def tab_to(page, target, key="Tab"):
    for _ in range(40):
        if target.evaluate("(it) => it === document.activeElement"):
            return
        page.keyboard.press(key)
    pytest.fail(f"the keyboard does not reach {target}")


def test_a_refused_door_is_moved_only_on_request_and_a_lost_answer_books_once(city, page):
    def lose_answer(route):
        route.fetch()
        route.fulfill(json={"error": {"status": "UNAVAILABLE", "message": "lost"}})

    own, quote, to = city.clients[0], page.locator("#quote"), page.locator("#deliver-to")
    own.set_aircraft(MARKUP, at=DEPOT, range_m=30_000)
    page.get_by_role("tab", name="Deliver").click()
    expect(page.locator("#aircraft-names option")).to_have_attribute("value", MARKUP)
    page.locator("#deliver-aircraft").fill(MARKUP)
    page.locator("#deliver-when").select_option("by")
    page.locator("#deliver-by").fill(clock(due_us := (city.now() // S + 3_600) * S))
    click_place(page, degrees(*FLATS))
    expect(quote).to_contain_text("under a building")
    clicked = to.input_value()
    assert json.loads(f"[{clicked}]") == pytest.approx(degrees(*FLATS), abs=2e-5)
    assert button(page, BOOK).count() == 0
    button(page, "Use the nearest point").click()
    expect(quote).to_contain_text(re.compile(r"hovers at 10 m for 30 s.*Back at.*Battery\d+%"))
    nearest, quoted = to.input_value(), quote.inner_text()
    route = in_module(page, "delivery.js", "(it) => it.route()")
    assert nearest != clicked and flights_of(own, MARKUP) == []

    page.route("**/reserve", lose_answer, times=1)
    button(page, BOOK).click()
    expect(page.locator("#outcome")).to_contain_text("may or may not be done")
    page.reload()
    button(page.locator("#warnings"), "Show").click()
    click_place(page, degrees(*gardens()[0]))  # a second try is seldom at the very same point
    button(page, BOOK).click()
    expect(page.locator("#outcome")).to_contain_text("is booked")
    (flight,) = flights_of(own, MARKUP)
    assert (flight.stops[0].place, len(flight.legs)) == (nearest, len(route))
    assert due_us - 30 * S < flight.door_us <= due_us
    assert clock(flight.door_us) in quoted and clock(land_us(flight)) in quoted
    page.get_by_role("tab", name="Board").click()
    expect(row(page, MARKUP)).to_contain_text("at Central Depot")
    assert page.locator("main img:not(.chart)").count() == 0


def test_a_delivery_and_a_remedy_need_no_mouse(city, page):
    own, keys = city.clients[0], page.keyboard
    page.reload()
    expect(page.locator("body[data-ready]")).to_be_visible()
    for key in ("Tab", "ArrowRight", "ArrowRight", "Tab", "ArrowDown", "Tab"):
        keys.press(key)
    keys.insert_text("{:.6f}, {:.6f}".format(*degrees(*gardens()[1])))
    for key in ("Tab", "ArrowDown"):
        keys.press(key)
    tab_to(page, page.locator("#deliver-aircraft"))
    keys.insert_text("Keys")
    keys.press("Enter")
    expect(page.locator("#quote")).to_contain_text("lands for 30 s")
    typed = page.locator("#deliver-to").input_value()
    tab_to(page, page.locator("#map"))
    keys.press("Enter")  # the point under the cross
    expect(page.locator("#deliver-to")).not_to_have_value(typed)
    picked = page.locator("#deliver-to").input_value()
    expect(button(page, BOOK)).to_be_enabled()
    tab_to(page, button(page, BOOK), "Shift+Tab")
    keys.press("Enter")
    expect(page.locator("#chosen")).to_contain_text(f"Central Depot → {picked} → back")
    expect(page.locator("#chosen")).to_be_focused()
    (flight,) = flights_of(own, "Keys")
    assert (flight.stops[0].place, flight.stops[0].hover_m) == (picked, None)

    for key in ("Shift+Tab", "ArrowRight", "ArrowRight", "ArrowRight"):
        keys.press(key)
    expect(row(page, "Keys")).to_contain_text("due")
    tab_to(page, button(row(page, "Keys"), "Ready in 90 s"))
    keys.press("Enter")
    expect(page.locator("#outcome")).to_contain_text("Keys now launches")
    expect(row(page, "Keys").locator(":focus")).to_have_count(1)
    assert launch_us(own.flight(flight.id)) >= launch_us(flight) + 30 * S
    own.cancel(flight.id)


def test_the_board_marks_what_is_late_or_displaced_and_one_click_mends_it(city, page):
    def booked(name, number, start, **times):
        return own.deliver(delivery(city, hover(number), start=start, aircraft=name, **times))

    def report_until_moved():
        while own.flight(stuck.id).state == "nonconforming":
            list(own.telemetry([on_pad._replace(time_us=city.now())]))
            time.sleep(0.5)

    own = city.clients[0]
    missed, stuck = booked("Missed", 2, "s3", in_s=1), booked("Stuck", 3, "s4", in_s=3)
    own.set_state(stuck.id, "activated")
    on_pad = position(city, stuck)
    shut = booked("Shut out", 4, "s5", in_s=900, span_s=0)
    period = launch_us(shut) - S, launch_us(shut) + 60 * S
    city.admin.close_lanes(between=period, polygons=[square_round(shut.legs[0].start)])
    offered_us = when(own, shut, lambda it: it.offered_launch_us).offered_launch_us

    page.get_by_role("tab", name="Board").click()
    expect(row(page, "Missed")).to_contain_text("late by")
    expect(row(page, "Shut out")).to_contain_text(re.compile("displaced.*Library → .* → back"))
    expect(row(page, "Stuck")).to_contain_text("flying")  # for all that anybody knows
    assert row(page, "Stuck").locator(".need button").count() == 0
    own.set_state(stuck.id, "nonconforming")
    list(own.telemetry([on_pad._replace(time_us=launch_us(stuck) - S)]))
    expect(row(page, "Stuck")).to_contain_text("nonconforming")  # its link may have failed
    assert row(page, "Stuck").locator(".need button").count() == 0
    reporting = Thread(target=report_until_moved, daemon=True)
    reporting.start()
    expect(page.locator("#board-tally")).to_contain_text("2 late · 1 displaced")
    order = ["Missed", "Stuck", "Shut out"]
    expect(page.locator("#board .who button")).to_contain_text(order)
    button(row(page, "Missed"), "Still on its pad: ready in 90 s").click()
    expect(page.locator("#outcome")).to_contain_text("Missed now launches")
    assert launch_us(own.flight(missed.id)) > launch_us(missed) + 90 * S
    expect(row(page, "Missed")).to_contain_text("due in")
    assert page.locator("#board .who button").all_inner_texts()[:3] == order  # under the pointer
    button(row(page, "Stuck"), "Still on its pad: ready now").click()
    expect(page.locator("#outcome")).to_contain_text("Stuck now launches")
    reporting.join()
    assert own.flight(stuck.id).state == "accepted"
    button(row(page, "Shut out"), f"Accept {clock(offered_us)}").click()
    expect(page.locator("#outcome")).to_contain_text("Shut out now launches")
    assert launch_us(own.flight(shut.id)) == offered_us

    button(row(page, "Missed"), "Activate").click()
    expect(page.locator("#outcome")).to_contain_text("Missed is activated")
    for name in ("Missed", "Not ready…", "Still on its pad: ready in 90 s"):
        button(page, name).click()
    expect(page.locator("#outcome")).to_contain_text("Missed now launches")
    assert own.flight(missed.id).state == "accepted"


def test_a_delivery_is_drawn_at_its_stop_rescheduled_and_booked_again(city, page):
    own = city.clients[0]
    trip = delivery(city, hover(5, hover_s=200), start="s6", aircraft="Slow", in_s=7_200)
    flight = own.deliver(trip)
    page.get_by_role("tab", name="Flights").click()
    button(page, re.compile("Slow")).click()
    expect(page.locator("#chosen")).to_contain_text(f"{clock(flight.door_us)}; hovers at 10 m")
    route = in_module(page, "link.js", "(it, id) => it.ask('route', { id })", flight.id)
    asked = [{"route": route, "launch_us": launch_us(flight)}, flight.door_us + 100 * S]
    ring = in_module(page, "flights.js", "(it, asked) => it.bookedAt(...asked)", asked)
    assert ring["booked"] == pytest.approx(degrees(*gardens()[5]), abs=1e-6)

    button(page, "Reschedule").click()
    expect(page.locator(".time-line .free")).to_have_count(1)
    free, slot = (page.locator(f".time-line .{it}").bounding_box() for it in ("free", "own"))
    assert free["x"] < slot["x"] < free["x"] + free["width"]
    button(page, re.compile("Move to")).click()
    expect(page.locator("#outcome")).to_contain_text("Slow is booked")
    assert own.flight(flight.id).door_us < flight.door_us

    for name in ("Cancel", "Cancel the flight", "Book again", BOOK):
        button(page, name).click()
    (again,) = eventually(lambda: flights_of(own, "Slow"))
    assert (again.from_site, again.asked_stops) == ("s6", flight.asked_stops)


def test_a_board_of_a_thousand_aircraft_is_paged_and_searched(city, page):
    """It comes last of the tests that share the page, as the fleet stays in it."""

    def with_a_fleet(socket):
        def pass_on(text):
            message = json.loads(text)
            if "state" in message["changes"] and "map" in message["changes"]["state"]:
                message["changes"] |= {"aircraft": fleet, "ended": ended, "flights": {}}
            socket.send(json.dumps(message))

        socket.connect_to_server().on_message(pass_on)

    fleet = {n: {"name": f"Kite {n}", "operator": "", "site_now": DEPOT} for n in range(1_000)}
    times = {"launch_us": city.now() - 9_000 * S, "land_us": city.now() - 8_000 * S}
    ended = {n: {"aircraft": f"KITE {n % 1_000}", "operator": ""} | times for n in range(3_000)}
    page.route_web_socket("**/changes", with_a_fleet)
    page.reload()
    page.get_by_role("tab", name="Board").click()
    expect(page.locator("#board-tally")).to_have_text("1,000 aircraft")
    expect(page.locator("#board-rows li")).to_have_count(40)
    button(page, "Next").click()
    expect(page.locator("#board-rows li").first).to_contain_text("Kite 40")
    page.get_by_label("Find on the board").fill("kite 987")
    expect(page.locator("#board-rows .bar.ended")).to_have_count(3)
    page.get_by_label("Period").select_option("near")
    expect(page.locator("#board-rows .bar")).to_have_count(0)


def test_a_dispatcher_accepts_an_offer_and_lands_a_flight(city, page):
    client, flight = city.clients[0], cleared(city, aircraft=f"kite {MARKUP}")
    city.advance_to(launch_us(flight) + 60 * S)
    list(client.telemetry([position(city, flight)]))
    ahead = square_round(place(flight, city.now() + 70 * S), 100)
    city.admin.close_lanes(between=(city.now(), city.now() + 900 * S), polygons=[ahead])
    page.get_by_role("tab", name="Flights").click()
    page.locator("#search").fill("kite <img")
    page.locator("#flight-list button").first.click()
    card = page.locator("#chosen")
    button(card, re.compile("Accept: go round")).click()
    expect(card).to_contain_text("To go round, from")
    button(card, "Amend automatically").click()
    expect(card).to_contain_text("Amendments are automatic")
    list(client.telemetry([position(city, client.flight(flight.id))]))
    city.stop_authority()
    button(card, "Land…").click()
    page.get_by_label("Range left").fill("150")
    button(page, "Land the flight").click()
    expect(page.locator("#warnings")).to_contain_text(f"{MARKUP} is landing, NOT DECONFLICTED")
    assert land_us(client.flight(flight.id)) < city.now() + 120 * S
    city.start_authority()
