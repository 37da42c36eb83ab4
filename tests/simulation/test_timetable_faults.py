"""A timetable books each launch once and stops cleanly, whatever is lost and whatever the time."""

from collections import Counter

import pytest

from airlane_client import Trip
from airlane_lab.virtual.wires import HOP_S, LOST_REPLY, Fate
from support.federation import S
from support.flying import launch_us

HOUR_S = 3_600
TRIP = Trip("s1", "s9", speed_mps=15, aircraft="Kite")


@pytest.fixture
def client(sim):
    """Ten minutes before a launch is due."""
    sim.advance_to(sim.now() + (-sim.now() - 600 * S) % (6 * HOUR_S * S))
    sim.wait(3)
    return sim.clients[0]


def start(client, trip=TRIP):
    return client.set_timetable("Round", trip, every_s=6 * HOUR_S, time_zone="UTC")


def held(sim):
    """How many slots the authority holds in each hour from now on."""
    bookings = sim.authority.authority.bookings.skim(sim.now(), 2**62, only_holding=True)
    return list(Counter(it.launch_us // (HOUR_S * S) for it in bookings).values())


@pytest.mark.parametrize("then", ["nothing", "change", "stop"])
@pytest.mark.parametrize("stream", ["sound", "lost"])
def test_a_restored_node_knows_the_launches_booked_since_its_backup(sim, client, then, stream):
    start(client)
    sim.back_up_node(0)
    sim.advance_to(sim.now() + 12 * HOUR_S * S)
    sim.wait(12)
    assert held(sim) == [1] * 4
    if stream == "lost":
        sim.afflict("WatchBookings", LOST_REPLY)
    sim.restore_node(0)
    if then == "change":
        start(client, Trip("s2", "s9", speed_mps=15, aircraft="Kite"))
    elif then == "stop":
        client.stop_timetable("Round")
    sim.wait(12)
    assert held(sim) == [1] * (0 if then == "stop" else 4)
    assert {(it.timetable, it.aircraft) for it in client.flights()} == {("Round", "Kite")}


def test_a_node_whose_clock_is_ahead_still_cancels_them(sim, client):
    start(client)
    sim.clock_errors_us["node 0"] = 48 * HOUR_S * S
    sim.stop_node(0)
    sim.start_node(0)
    client.stop_timetable("Round")
    sim.clock_errors_us.clear()
    sim.wait(15)
    assert held(sim) == []


@pytest.mark.parametrize("is_set_meanwhile", [False, True])
def test_it_goes_on_after_every_clock_was_days_ahead(sim, client, is_set_meanwhile):
    if not is_set_meanwhile:
        start(client)
    sim.clock_errors_us.update(dict.fromkeys(["authority", "node 0", "node 1"], 72 * HOUR_S * S))
    sim.wait(400)
    start(client)
    sim.clock_errors_us.clear()
    sim.wait(400)
    sim.advance_to(sim.now() + 24 * HOUR_S * S)
    sim.wait(12)
    assert sum(0 < launch_us(it) - sim.now() < 24 * HOUR_S * S for it in client.flights()) == 4


def test_one_that_is_stopped_and_started_again_does_not_double_a_cleared_launch(sim, client):
    start(client)
    first = client.flights()[0]
    sim.wait_until(launch_us(first) - 60 * S)
    client.set_state(first.id, "activated")
    client.stop_timetable("Round")
    start(client)
    assert held(sim) == [1] * 4


def test_a_request_that_is_granted_after_a_change_is_given_back(sim, client):
    sim.afflict("Reserve", Fate(requests_s=(100,)))
    start(client)
    sim.mend()
    start(client, Trip("s2", "s9", speed_mps=15))
    sim.wait(110)
    assert held(sim) == [1] * 4


def test_a_copy_of_a_refused_request_that_is_granted_after_a_stop_is_given_back(sim, client):
    lane = client.windows(sim.trip()).legs[0].lane
    closure = sim.admin.close_lanes([lane], between=(sim.now(), sim.now() + HOUR_S * S))
    sim.afflict("Reserve", Fate(requests_s=(HOP_S, 20)))
    assert len(start(client).missed) == 1
    client.stop_timetable("Round")
    sim.admin.reopen(closure.block.id)
    sim.wait(25)
    assert held(sim) == []
