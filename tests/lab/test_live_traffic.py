"""`sandbox --traffic`, as real processes, and how its aircraft deviate."""

import asyncio
import math
from types import SimpleNamespace

import pytest
from playwright.sync_api import expect

from airlane_client import Amendment, AsyncClient, Client
from airlane_client.exports.setpoints import smooth_path, to_setpoints
from airlane_core.model.times import now_us
from airlane_core.rpc.tasks import cancel_all
from airlane_lab import live_traffic
from airlane_lab.live_traffic import GUST_M, GUST_US, Gusts, Habits, SimulatedOperator, Trajectory
from airlane_lab.sandbox import Sandbox
from airlane_node.layout.grid import grid_network
from support.browser import browser, opened  # noqa: F401
from support.commands import run
from support.deliveries import DEPOT, delivery, delivery_federation, gardens
from support.federation import S, eventually
from support.flying import land_us, launch_us, when
from support.hillside import hillside_track
from support.processes import serving


def course_of(track):
    return Trajectory(SimpleNamespace(id="f", legs=track.legs), to_setpoints(track, 2)["setpoints"])


@pytest.mark.parametrize("terrain", [True, False])
def test_a_course_keeps_to_the_setpoints_between_its_rows(terrain):
    track = hillside_track(terrain)
    course = course_of(track)
    errors_m = [math.dist(course.position(it.time_us)[2:], it.point_m) for it in smooth_path(track)]
    assert max(errors_m) < 0.5


def test_one_aircraft_at_a_time_is_blown_off_and_comes_back():
    track, gusts = hillside_track(launch_us=now_us()), Gusts()
    first, second, now = course_of(track), course_of(track), now_us() + 40 * S
    for course in (first, second):
        gusts.blow_on(course, now)
    moments_us = now, now + GUST_US // 2, now + GUST_US
    apart_m = [math.dist(first.position(it)[2:], second.position(it)[2:]) for it in moments_us]
    assert apart_m == pytest.approx([0, GUST_M, 0])


def test_an_aircraft_takes_up_no_amendment_that_is_late_or_builds_on_one_that_was():
    track = hillside_track()
    old, new, now = course_of(track), course_of(track), track.legs[0].entry_us + 9 * S
    amendment = Amendment("hold", now + S, is_emergency=False)
    assert old.can_turn_onto(new, amendment, now)
    assert not old.can_turn_onto(new, amendment, now + 2 * S)
    old.missed = new.legs
    assert not old.can_turn_onto(new, amendment, now)


@pytest.mark.slow
def test_aircraft_fly_in_the_console_go_on_after_a_restart_and_are_booked_again(
    tmp_path,
    browser,  # noqa: F811
):
    arguments = "sandbox", "--dir", tmp_path, "--traffic", "--aircraft", 6
    with serving(*arguments, "--console", "--no-browser") as (_, ready):
        with opened(browser, ready["console"]) as page:
            expect(page.locator("#flight-list li")).to_have_count(3, timeout=60_000)
            page.get_by_role("button", name="activated").first.click(timeout=90_000)
            expect(page.locator("#chosen")).to_contain_text("m from its plan", timeout=30_000)
        with opened(browser, ready["admin_console"]) as page:
            expect(page.locator("#summary")).to_contain_text("2 of 2", timeout=30_000)
    with serving(*arguments) as (_, ready), Client(ready["profiles"][0]) as client:
        flying = eventually(lambda: [it for it in client.positions() if it.height_m > 3], 90)[0]
        assert flying.conforming
        assert sorted(it.aircraft for it in client.flights() if it.state != "ended") == [
            *("sim-01", "sim-03", "sim-05")
        ]
        aircraft = client.set_state(flying.id, "ended").aircraft
        eventually(lambda: any(it.aircraft == aircraft for it in client.flights()[3:]))


def test_a_city_fleet_books_deliveries_and_flies_a_registered_aircrafts(tmp_path, monkeypatch):
    async def fly():
        async with AsyncClient(fed.box.profiles[0]) as pilots:
            await SimulatedOperator(pilots, ["sim-01"], Gusts(), Habits(delivery_share=1)).run()

    def seen_since(time_us):
        return [it for it in client.positions() if it.id == flight.id and it.time_us > time_us]

    with delivery_federation(tmp_path, operators=1) as fed:
        monkeypatch.setattr(live_traffic, "now_us", fed.now)
        client = fed.clients[0]
        client.set_aircraft("Sim-kite", at=DEPOT)
        flight = client.deliver(delivery(fed, aircraft="Sim-kite", in_s=60))
        flying = fed.call(asyncio.create_task, fly())
        (own,) = eventually(lambda: client.flights()[1:])
        assert (own.aircraft, own.to_site, own.stops[0].hover_m) == ("sim-01", own.from_site, 10)
        fed.advance_to(launch_us(flight) - 4 * S)
        eventually(lambda: seen_since(0))
        fed.advance_to(flight.door_us + 10 * S)
        (at,) = eventually(lambda: seen_since(flight.door_us))
        assert at.conforming
        assert (at.east_m, at.north_m, at.height_m) == pytest.approx((*gardens()[0], 10), abs=0.1)
        fed.advance_to(land_us(flight) + 3 * S)
        when(client, flight, lambda it: it.state == "ended")
        assert client.aircraft()[0].site_now == DEPOT
        fed.run(cancel_all([flying]))


def test_traffic_needs_a_network_that_can_be_flown(tmp_path):
    Sandbox(tmp_path).found(grid_network(2, 2))
    command = "airlane-node", "sandbox", "--dir", tmp_path
    assert "no aircraft limits" in run(*command, "--traffic", code=2).stderr
    assert "needs --traffic" in run(*command, "--aircraft", 3, code=2).stderr
