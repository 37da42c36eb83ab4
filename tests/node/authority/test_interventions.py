"""Closures, emergencies and priority flights."""

import json

import pytest

from airlane_client import InvalidInputError, NotAllowedError, RefusedError
from airlane_core.model.times import format_time
from airlane_node.uss.background.flight_queue import OFFER_KEPT_US
from support.federation import S, eventually
from support.flying import (
    airlane,
    blocks,
    exactly,
    land_us,
    lanes_of,
    launch_us,
    report,
    told,
    when,
)


def test_a_closure_replans_flights_on_the_ground_and_only_warns_the_rest(fed):
    own, rival = fed.clients
    start_us = fed.now() + 60 * S
    aloft, unannounced, cleared = (own.reserve(exactly(fed, start_us + s * S)) for s in (0, 6, 30))
    waiting = rival.reserve(exactly(fed, start_us + 60 * S))
    for flight in (aloft, cleared):
        own.set_state(flight.id, "activated")
    fed.advance_to(start_us + 7 * S)
    updates, lane = rival.watch(), aloft.legs[9].lane
    next(updates)
    closed = fed.admin.close_lanes([lane], between=(fed.now(), start_us + 900 * S), reason="fire")
    assert (closed.revoked, closed.warned) == (1, 3)

    moved = told(updates, waiting, lambda it: it.times_moved)
    assert "revoked for a closure, and replanned" in moved.notice
    assert (launch_us(moved), moved.to_site) == (launch_us(waiting), "s9")
    assert lane not in lanes_of(moved)
    assert not rival.stands(waiting.reservation)
    for flight in (aloft, unannounced, cleared):
        warned = when(own, flight, lambda it: it.hazards)
        assert warned.legs == flight.legs
        assert (warned.hazards[0].lanes, warned.hazards[0].reason) == ([lane], "fire")
        assert lane in warned.notice
    with pytest.raises(RefusedError, match="are blocked; do not launch"):
        own.set_state(cleared.id, "activated")
    fed.admin.reopen(closed.block.id)
    assert own.set_state(cleared.id, "activated").hazards == ()


def test_a_polygon_closes_a_site_and_its_flights_wait_or_are_cancelled(fed, tmp_path):
    client, start_us = fed.clients[0], fed.now() + 600 * S
    rigid = client.reserve(exactly(fed, start_us))
    patient = client.reserve(fed.trip(in_s=630))
    clear = client.reserve(exactly(fed, start_us, "s7", "s4"))
    site = next(site for site in client.sites() if site.id == "s9")
    corners = [(-1, -1), (1, -1), (1, 1), (-1, 1), (-1, -1)]
    ring = [[site.longitude_deg + x / 2_000, site.latitude_deg + y / 2_000] for x, y in corners]
    path = tmp_path / "area.geojson"
    path.write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    period = format_time(start_us), format_time(start_us + 300 * S)
    closed = airlane(fed, "admin", "close", "--polygon", path, "--between", *period)
    assert closed["revoked"] == 2
    assert when(client, rigid, lambda it: "waiting for a slot" in it.notice).state == "queued"
    moved = when(client, patient, lambda it: it.times_moved)
    inside = [leg for leg in moved.legs if leg.lane in closed["block"]["lanes"]]
    assert inside[0].entry_us > start_us + 300 * S
    assert client.flight(clear.id, confirm=True) == clear
    fed.advance_to(start_us + 300 * S + OFFER_KEPT_US)
    lost = when(client, rigid, lambda it: it.state == "cancelled")
    assert "revoked for a closure, and could not be replanned" in lost.notice


def launched(fed):
    flight = fed.clients[0].reserve(fed.trip(in_s=60))
    fed.clients[0].set_state(flight.id, "activated")
    fed.advance_to(launch_us(flight) + S)
    return flight


def test_an_emergency_lands_at_the_nearest_site(fed):
    client, flight = fed.clients[0], launched(fed)
    assert airlane(fed, "divert", flight.id)["state"] == "activated"
    diverted = client.flight(flight.id)
    assert diverted.legs[0] == flight.legs[0]
    assert land_us(diverted) < land_us(flight)
    assert diverted.to_site != "s9"
    assert f"diverted to land at {diverted.to_site}" in diverted.notice
    fed.advance_to(land_us(diverted) - 11 * S)
    assert "already on its way down" in client.divert(flight.id).notice
    assert report(fed, client, diverted).conforming
    client.set_state(flight.id, "ended")


def test_a_flight_warned_of_a_closure_can_divert_round_it(fed):
    own, rival = fed.clients
    start_us = fed.now() + 60 * S
    flight = own.reserve(exactly(fed, start_us))
    ahead = rival.reserve(exactly(fed, start_us - 6 * S, to_site="s2"))
    rival.set_state(ahead.id, "activated")
    fed.advance_to(start_us + 10 * S)
    pads = [ahead.legs[-1].lane, flight.legs[-1].lane]
    fed.admin.close_lanes(pads, between=(fed.now(), start_us + 600 * S))
    when(own, flight, lambda it: it.hazards)
    diverted = own.divert(flight.id)  # it was never activated, and now could not be
    assert diverted.to_site not in ("s2", "s9")
    assert (diverted.state, diverted.hazards) == ("activated", ())
    assert rival.flight(ahead.id, confirm=True).legs == ahead.legs


def test_with_no_landing_route_it_is_refused_and_the_others_are_alerted(fed):
    own, rival = fed.clients
    flight = launched(fed)
    waiting = rival.reserve(fed.trip(in_s=15, span_s=900))
    with pytest.raises(InvalidInputError, match="above zero"):
        own.divert(flight.id, range_m=0)
    refusal = airlane(fed, "divert", flight.id, "--range-m", 20, code=1, as_json=False).stderr
    assert "no landing lane is within reach" in refusal
    assert own.flight(flight.id).state == "contingent"
    assert flight.legs[-1].lane in blocks(fed)[0].lanes
    assert "off its plan" in when(rival, waiting, lambda it: it.times_moved).notice
    with pytest.raises(RefusedError, match="not in the air"):
        rival.divert(waiting.id)


def test_an_emergency_while_the_authority_is_away_is_contingent(fed):
    flight = launched(fed)
    fed.stop_authority()
    refusal = airlane(fed, "divert", flight.id, code=2, as_json=False).stderr
    assert "is now contingent" in refusal
    fed.start_authority()
    eventually(lambda: blocks(fed))
    fed.sync()


def test_priority_needs_a_grant_and_displaces_only_flights_on_the_ground(fed):
    own, rival = fed.clients
    cleared = rival.reserve(fed.trip(in_s=100))
    rival.set_state(cleared.id, "activated")
    waiting = rival.reserve(fed.trip(in_s=300))
    imminent = rival.reserve(fed.trip(in_s=600))
    urgent = exactly(fed, launch_us(waiting), priority=True)
    with pytest.raises(NotAllowedError, match="not granted"):
        own.reserve(urgent)
    airlane(fed, "admin", "priority", "uss-1")
    assert own.reserve(urgent).legs == waiting.legs
    moved = when(rival, waiting, lambda it: it.times_moved)
    assert launch_us(moved) == launch_us(waiting) + 6 * S
    assert "revoked for a priority flight" in moved.notice

    for holder in (waiting, cleared):  # one slot now has priority itself, and one is activated
        with pytest.raises(RefusedError, match="no safe launch time"):
            own.reserve(exactly(fed, launch_us(holder), priority=True))
    fed.advance_to(launch_us(imminent) - 4 * S)
    with pytest.raises(RefusedError, match="no safe launch time"):
        own.reserve(exactly(fed, launch_us(imminent) + 5 * S, priority=True))
    assert rival.stands(cleared.reservation) and rival.stands(imminent.reservation)
    fed.admin.set_priority("uss-1", granted=False)
    with pytest.raises(NotAllowedError):
        own.reserve(fed.trip(priority=True))
