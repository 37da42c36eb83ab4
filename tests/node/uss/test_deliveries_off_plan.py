"""Deliveries and withdrawals when the aircraft does not do as it was booked to."""

import math
from contextlib import suppress
from dataclasses import replace

import pytest

from airlane.v1.authority_pb2 import WithdrawRequest
from airlane_client import AircraftType, Stop
from airlane_core.model import errors
from airlane_core.model.legs import Connector
from airlane_core.rpc.channels import UnimplementedError
from airlane_node.authority.operations.holding import Hold
from support.deliveries import (
    DEPOT,
    degrees,
    delivery,
    delivery_federation,
    gardens,
    hover,
    stays_of,
)
from support.federation import Federation, S, eventually
from support.flying import blocks, land_us, launch_us, position, report, when


@pytest.fixture
def city(tmp_path):
    with delivery_federation(tmp_path) as federation:
        yield federation


@pytest.fixture
def grid(tmp_path):
    with Federation(tmp_path) as federation:
        yield federation


def cleared(fed, trip):
    return fed.clients[0].set_state(fed.clients[0].reserve(trip).id, "activated")


def visit(fed, **options):
    return fed.trip("s1", "", stops=[Stop("s9", stay_s=600)], **options)


def is_blocked(fed, way, time_us):
    def look():
        schedule = fed.authority.authority.ledger.schedule
        periods = [it for name in schedule.blocks for it in schedule.blocked(name, [way]).values()]
        return any(start_us <= time_us <= end_us for start_us, end_us in periods)

    return fed.call(look)


def leave_early(fed, stay_s, flown_s):
    """The parcel is taken after 20 s, and the aircraft sets off along its booked way home."""
    flight = cleared(fed, delivery(fed, hover(hover_s=stay_s), in_s=30))
    early_us = (stay_s - 20) * S
    fed.advance_to(flight.door_us + (20 + flown_s) * S)
    assert not report(fed, fed.clients[0], flight, late_us=-early_us).conforming
    when(fed.clients[0], flight, lambda it: it.reservation.state == "at_risk")
    return flight, early_us


@pytest.mark.parametrize(("stay_s", "flown_s"), [(300, 12), (600, 20), (1_800, 20)])
def test_one_that_leaves_its_stop_early_has_its_way_home_blocked(city, stay_s, flown_s):
    flight, early_us = leave_early(city, stay_s, flown_s)
    soon_us = city.now() + 30 * S
    ahead = next(it for it in flight.legs if it.exit_us - early_us > soon_us)
    assert is_blocked(city, ahead.lane, soon_us)


def test_one_that_leaves_its_stop_early_is_diverted_from_where_it_is(city):
    flight, early_us = leave_early(city, 600, 20)
    diverted = city.clients[0].divert(flight.id)
    truly = position(city, flight, late_us=-early_us)
    assert math.dist(truly[2:], position(city, diverted)[2:]) < 30


def test_a_diversion_cuts_a_hover_short(city):
    flight = cleared(city, delivery(city, hover(hover_s=900), in_s=30))
    city.advance_to(flight.door_us + 10 * S)
    assert report(city, city.clients[0], flight).conforming
    diverted = city.clients[0].divert(flight.id, range_m=2_000)
    assert diverted.stops[0].leave_us < city.now() + 5 * S
    assert land_us(diverted) < flight.stops[0].leave_us


def test_a_lower_speed_does_not_make_a_hover_cheaper(city):
    client = city.clients[0]
    kite = AircraftType(name="kite", max_airspeed_mps=20, cruise_speed_mps=15)
    client.set_aircraft("kite", at=DEPOT, aircraft_type=kite, range_m=8_000)  # 533 s at cruise
    trip = delivery(city, hover(len(gardens()) - 1, hover_s=900), aircraft="kite")
    with pytest.raises(errors.RefusedError, match="of range"):
        client.deliver(trip)
    with pytest.raises(errors.RefusedError, match="of range"):
        client.deliver(replace(trip, speed_mps=5))


@pytest.mark.parametrize("is_declared", [False, True])
def test_an_aircraft_that_flies_after_a_withdrawal_is_protected(grid, is_declared):
    client, flight = grid.clients[0], cleared(grid, grid.trip(in_s=30))
    grid.stop_authority()
    assert client.ready(flight.id, grid.now() + 900 * S, on_pad=True).state == "queued"
    grid.advance_to(launch_us(flight) + 20 * S)  # nobody told the aircraft
    if is_declared:
        with suppress(errors.UnavailableError):
            client.set_state(flight.id, "contingent")
    else:
        assert report(grid, client, flight, above_m=20).state == "nonconforming"
    grid.start_authority()
    found = when(client, flight, lambda it: it.reservation.state != "active")
    assert found.state in ("nonconforming", "contingent") and blocks(grid)


@pytest.mark.parametrize("is_withdrawn", [False, True])
def test_the_air_round_an_aircraft_that_launched_after_all_is_blocked(city, is_withdrawn):
    client, flight = city.clients[0], cleared(city, delivery(city, in_s=30))
    city.advance_to(launch_us(flight) + 60 * S)
    if is_withdrawn:
        client.ready(flight.id, city.now() + 90 * S, on_pad=True)
    seen = position(city, flight)
    seen = seen._replace(east_m=seen.east_m + 60)
    list(client.telemetry([seen]))
    eventually(lambda: blocks(city))
    assert is_blocked(city, Connector(seen[2:5], seen[2:5]), city.now() + 2 * S)


def test_a_restart_does_not_forget_that_it_was_seen_in_the_air(grid):
    flight = cleared(grid, grid.trip(in_s=30))
    grid.advance_to(launch_us(flight) + 7 * S)
    assert position(grid, flight).up_m > 60
    assert report(grid, grid.clients[0], flight).conforming
    grid.stop_node(0)
    grid.start_node(0)
    grid.sync()
    with pytest.raises(errors.RefusedError, match="seen in the air"):
        grid.clients[0].ready(flight.id, grid.now(), on_pad=True)


def test_a_delivery_that_has_flown_is_not_cleared_again_uncharged(city):
    client = city.clients[0]
    client.set_aircraft("kite", at=DEPOT, charge_s=3_600)
    flight = cleared(city, delivery(city, aircraft="kite", in_s=30))
    for time_us in (*range(flight.door_us, land_us(flight), 5 * S), land_us(flight) + S):
        city.advance_to(time_us)  # in steps too short to count as silence
        assert report(city, client, flight).conforming
    city.advance_to(city.now() + 12 * S)
    eventually(lambda: flight.id not in city.nodes[0].node.watches.all)
    with pytest.raises(errors.RefusedError, match="seen in the air"):
        client.ready(flight.id, city.now(), on_pad=True)


def test_with_an_older_authority_a_withdrawn_flight_can_still_be_given_up(grid, monkeypatch):
    client, flight = grid.clients[0], cleared(grid, grid.trip(in_s=30))
    link = grid.nodes[0].node.reconciler.authority
    call = type(link).call

    async def older(self, request, *rest, **options):
        if isinstance(request, WithdrawRequest):
            raise UnimplementedError("the server does not have this call")
        return await call(self, request, *rest, **options)

    monkeypatch.setattr(type(link), "call", older)
    grid.advance_to(launch_us(flight) + 2 * S)
    client.set_state(flight.id, "contingent")
    with pytest.raises(errors.RefusedError, match="too old"):
        client.ready(flight.id, grid.now(), on_pad=True)
    assert client.flight(flight.id).state == "contingent"
    assert client.set_state(flight.id, "ended").reservation.state == "ended"


def test_a_closure_over_a_stay_on_the_older_layouts_revokes_the_delivery(grid):
    client = grid.clients[0]
    flight = client.deliver(visit(grid))
    at = flight.legs.index(stays_of(flight)[0])
    pads = [flight.legs[at - 1].lane, flight.legs[at + 1].lane]
    period = flight.door_us + 100 * S, flight.door_us + 400 * S
    assert grid.admin.close_lanes(pads, between=period).revoked == 1


def test_nobody_is_told_to_hold_over_an_aircraft_that_stays_on_its_pad(grid):
    flight = grid.clients[0].deliver(visit(grid))
    east_m, north_m, _ = stays_of(flight)[0].start
    ledger = grid.authority.authority.ledger
    hold = grid.call(Hold, ledger, flight.door_us + 30 * S, [(east_m, north_m, 6.0)])
    assert grid.call(hold.longest_us, ()) == 0


def test_an_amended_delivery_names_the_stop_that_is_still_to_come(city):
    client, stops = city.clients[0], (Stop(degrees(*gardens()[0])), hover(3, hover_s=120))
    flight = cleared(city, delivery(city, *stops, in_s=30))
    city.advance_to(flight.stops[0].leave_us + 90 * S)
    report(city, client, flight, late_us=30 * S)
    amended = client.amend(flight.id)
    assert [it.place for it in amended.stops] == [flight.stops[1].place]
