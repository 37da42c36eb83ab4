"""An aircraft that is not ready, and a flight that a closure displaced."""

import pytest

from airlane_core.model import errors
from airlane_node.uss.background.flight_queue import OFFER_KEPT_US
from support.federation import S, eventually
from support.flying import blocks, exactly, launch_us, position, when


def test_ready_moves_a_flight_to_the_next_slot_and_keeps_its_id(fed):
    client = fed.clients[0]
    flight = client.reserve(fed.trip(in_s=30, span_s=5, arrive_by=fed.now() + 200 * S))
    ready_us = fed.now() + 300 * S
    taken = fed.clients[1].reserve(exactly(fed, ready_us))
    moved = client.ready(flight.id, ready_us)
    assert (moved.id, moved.state) == (flight.id, "accepted")
    assert launch_us(taken) < launch_us(moved) < ready_us + 40 * S
    assert launch_us(client.ready(flight.id, fed.now())) == pytest.approx(fed.now() + 10 * S, abs=S)


@pytest.mark.parametrize("state", ["accepted", "activated", "nonconforming", "contingent"])
def test_after_its_launch_time_it_needs_the_word_that_it_is_on_its_pad(fed, state):
    client = fed.clients[0]
    flight = client.reserve(fed.trip(in_s=30))
    if state != "accepted":
        client.set_state(flight.id, "activated")
    fed.advance_to(launch_us(flight) + 2 * S)
    if state in ("nonconforming", "contingent"):
        client.set_state(flight.id, state)
    with pytest.raises(errors.RefusedError, match="--on-pad"):
        client.ready(flight.id, fed.now())
    moved = client.ready(flight.id, fed.now() + 90 * S, on_pad=True)
    assert (moved.state, blocks(fed)) == ("accepted", [])
    assert launch_us(moved) == pytest.approx(fed.now() + 90 * S, abs=S)
    assert client.set_state(flight.id, "activated").legs == moved.legs


def test_its_old_clearance_is_gone(fed):
    client = fed.clients[0]
    flight = client.set_state(client.reserve(fed.trip(in_s=60)).id, "activated")
    moved = client.ready(flight.id, fed.now() + 600 * S, on_pad=True)
    assert fed.clients[1].reserve(exactly(fed, launch_us(flight))).legs == flight.legs
    period = launch_us(moved), launch_us(moved) + 20 * S
    assert fed.admin.close_lanes([moved.legs[0].lane], between=period).revoked == 1
    assert when(client, flight, lambda it: it.reason == "replanned").state == "accepted"


@pytest.mark.parametrize(("up_m", "words"), [(0, "20 m from its pad"), (20, "seen in the air")])
def test_an_aircraft_that_was_seen_elsewhere_is_not_on_its_pad(fed, up_m, words):
    client = fed.clients[0]
    flight = client.set_state(client.reserve(fed.trip(in_s=30)).id, "activated")
    fed.advance_to(launch_us(flight) + 20 * S)
    seen = position(fed, flight, late_us=60 * S, above_m=up_m)
    list(client.telemetry([seen._replace(east_m=seen.east_m + 20)]))
    with pytest.raises(errors.RefusedError, match=words):
        client.ready(flight.id, fed.now(), on_pad=True)
    assert client.flight(flight.id).legs == flight.legs


@pytest.mark.parametrize("is_cancelled", [False, True])
def test_with_the_authority_away_it_is_grounded_at_once_and_moved_later(fed, is_cancelled):
    client = fed.clients[0]
    flight = client.set_state(client.reserve(fed.trip(in_s=100)).id, "activated")
    fed.stop_authority()
    assert client.ready(flight.id, fed.now() + 600 * S, on_pad=True).state == "queued"
    with pytest.raises(errors.RefusedError, match="queued"):
        client.set_state(flight.id, "activated")
    if is_cancelled:
        client.cancel(flight.id)
    fed.stop_node(0)
    fed.start_authority()
    fed.start_node(0)
    wanted = "cancelled" if is_cancelled else "booked"
    found = when(fed.clients[0], flight, lambda it: it.reservation.state == wanted)
    assert found.state == ("cancelled" if is_cancelled else "accepted")
    assert fed.clients[1].reserve(exactly(fed, launch_us(flight))).legs == flight.legs


def displaced(fed):
    flight = fed.clients[0].reserve(exactly(fed, fed.now() + 300 * S))
    end_us = launch_us(flight) + 60 * S
    fed.admin.close_lanes([flight.legs[0].lane], between=(launch_us(flight) - S, end_us))
    offered = when(fed.clients[0], flight, lambda it: it.offered_launch_us)
    assert (offered.state, offered.legs, offered.reason) == ("queued", (), "waiting_for_slot")
    assert end_us < offered.offered_launch_us < end_us + 5 * S
    assert f"airlane accept {flight.id}" in offered.notice
    return offered


def test_a_displaced_flight_is_offered_the_first_slot_after_the_closure(fed):
    flight = displaced(fed)
    fed.advance_to(flight.desired_us + 20 * S)  # its own window is over
    fed.stop_node(0)
    fed.start_node(0)
    fed.sync()
    taken = fed.clients[0].accept_offer(flight.id)
    assert (launch_us(taken), taken.offered_launch_us) == (flight.offered_launch_us, None)
    with pytest.raises(errors.RefusedError, match="no offer"):
        fed.clients[0].accept_offer(flight.id)


def test_an_offer_that_nobody_takes_ends_with_a_notice(fed):
    flight = displaced(fed)
    fed.advance_to(flight.offered_launch_us + OFFER_KEPT_US + 20 * S)
    eventually(lambda: fed.clients[0].flight(flight.id).state == "cancelled")
    assert "nobody took the slot" in fed.clients[0].flight(flight.id).notice
