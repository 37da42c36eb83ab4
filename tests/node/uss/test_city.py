"""A federation on a city network, with real servers."""

import struct
from dataclasses import replace

import pytest

from airlane.v1 import authority_pb2, flight_service_pb2
from airlane.v1.common_pb2 import Window
from airlane.v1.log_pb2 import LogEntry
from airlane.v1.network_pb2 import NetworkChange
from airlane_client.rpc.trip_messages import trip_message
from airlane_core.encoding.wire import ways_of
from airlane_core.model import errors
from airlane_core.model.legs import Connector
from airlane_node.airspace.network import Junction, Lane
from airlane_node.authority.state import entry_draft
from airlane_node.disclosure import Privacy
from airlane_node.ledger.network_wire import junction_message, lane_message, plan_message
from airlane_node.scheduling.placement import slot_of
from airlane_node.uss.operations import trading
from support.callers import ask_authority
from support.city import (
    connectors_of,
    far_apart,
    least_distance_m,
    square_round,
    town,
    town_federation,
)
from support.federation import S, eventually
from support.flying import blocks, land_us, launch_us, position, when
from support.mischief import alarms, log_of, open_alarm

NETWORK = town().network
FAR = far_apart(NETWORK)
SPACING_M = NETWORK.rules.spacing_m


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with town_federation(tmp_path_factory.mktemp("city"), operators=3) as federation:
        yield federation


@pytest.fixture
def fed(running):
    """Each test has an hour to itself, and leaves no fault and no connector in the log."""
    yield running
    assert_all_well(running)
    for block in blocks(running):
        running.admin.reopen(block.id)
    running.advance_to(running.now() + 3_000 * S)
    running.sync()


def assert_all_well(fed):
    fed.sync()
    assert not fed.admin.audit().faults
    assert not any(map(alarms, fed.clients))
    log = b"".join(it.payload for revision, it in log_of(fed).items() if revision > 1)
    flights = [it for client in fed.clients for it in client.flights()]
    for leg in connectors_of(leg for it in flights for leg in it.legs[1:4]):
        assert struct.pack("<d", leg.end[0]) not in log


def at(fed, time_us, *sites, **options):
    return fed.trip(*(sites or FAR), between=(time_us, time_us), **options)


def degrees(east_m, north_m):
    return NETWORK.origin.to_degrees(east_m, north_m)


def aloft(fed, client, leg=4):
    flight = client.reserve(fed.trip(*FAR, in_s=30))
    client.set_state(flight.id, "activated")
    fed.advance_to(flight.legs[leg].entry_us)
    return flight


def test_the_log_has_the_lanes_and_a_commitment(fed):
    flight = fed.clients[0].reserve(fed.trip(*FAR))
    entry = LogEntry.FromString(log_of(fed)[max(log_of(fed))].payload)
    assert sorted(entry.added.lane) == sorted(it.lane for it in flight.legs if not it.start) != []
    assert len(entry.commitments) == 1
    assert (flight.from_site, flight.to_site) == FAR


def test_windows_are_exact_though_the_node_cannot_see_a_rivals_connectors(fed):
    trip = fed.trip(*FAR, span_s=120)
    rival = fed.clients[1].reserve(trip)
    answer = fed.clients[0].windows(trip, explain=True)
    first_us = answer.windows[0].start_us
    assert launch_us(rival) < first_us
    assert answer.obstacles
    with pytest.raises(errors.RefusedError, match="no safe launch time"):
        fed.clients[0].reserve(at(fed, first_us - 1))
    flight = fed.clients[0].reserve(at(fed, first_us))
    assert least_distance_m(NETWORK, flight.legs, rival.legs) >= SPACING_M


def test_a_depot_launches_from_several_pads_at_once(fed):
    depot = next(it.id for it in NETWORK.sites.values() if len(it.pads) == 3)
    goals = [it for it in NETWORK.sites if it != depot][:3]
    flights = [fed.clients[0].reserve(fed.trip(depot, it, in_s=600)) for it in goals]
    assert len({it.legs[0].start for it in flights}) > 1
    assert sorted(map(launch_us, flights))[1] - min(map(launch_us, flights)) < 10 * S


def test_a_restart_keeps_the_connectors_and_a_move_frees_them(fed):
    flight = fed.clients[0].reserve(fed.trip(*FAR))
    fed.stop_authority()
    fed.start_authority()
    fed.sync()
    with pytest.raises(errors.RefusedError):
        fed.clients[1].reserve(at(fed, launch_us(flight) + 12 * S))
    later_us = launch_us(flight) + 900 * S
    fed.clients[0].reschedule(flight.id, between=(later_us, later_us))
    assert fed.clients[1].reserve(at(fed, launch_us(flight))).legs == flight.legs


def test_an_explicit_route_may_have_connectors(fed):
    legs = fed.clients[0].windows(fed.trip(*FAR)).legs
    route = {"lanes": [it.lane for it in legs], "speeds_mps": [it.speed_mps for it in legs]}
    flight = fed.clients[0].reserve(fed.trip("", "", speed_mps=None, **route))
    assert slot_of(flight.legs).plan == slot_of(legs).plan
    assert (flight.from_site, flight.to_site) == FAR


def test_a_closure_that_meets_only_a_connector_has_the_flight_replanned(fed):
    flight = fed.clients[0].reserve(fed.trip(*FAR, span_s=60))
    place = next(it for it in flight.legs if not it.start).lane
    before = flight.legs[[it.lane for it in flight.legs].index(place) - 2]
    polygon = square_round(before.start, 5)
    polygon.upper.height_m = before.start[2] + 1
    period = fed.now(), land_us(flight) + 600 * S
    assert fed.admin.close_lanes(between=period, polygons=[polygon]).revoked == 1
    moved = when(fed.clients[0], flight, lambda it: it.reason == "replanned")
    assert before.lane not in [it.lane for it in moved.legs]


def test_a_closure_over_a_pad_warns_a_flight_in_the_air(fed):
    flight = aloft(fed, fed.clients[0])
    period, polygon = (fed.now(), land_us(flight) + S), square_round(flight.legs[-1].end)
    assert fed.admin.close_lanes(between=period, polygons=[polygon]).warned == 1
    warned = when(fed.clients[0], flight, lambda it: it.hazards)
    assert flight.legs[-1].lane in ways_of(warned.hazards[0])
    assert "a closure blocks a" in warned.notice
    assert fed.clients[0].divert(flight.id).to_site != flight.to_site
    fed.clients[0].set_state(flight.id, "ended")


def test_a_refusal_names_the_closure_over_the_pad(fed):
    pad = NETWORK.junctions[NETWORK.sites[FAR[0]].launch].point
    fed.admin.close_lanes(between=(fed.now(), fed.now() + 2_000 * S), polygons=[square_round(pad)])
    with pytest.raises(errors.RefusedError, match=r"the closure \w+ lies on its route until"):
        fed.clients[0].reserve(fed.trip(*FAR))


def test_a_priority_flight_displaces_one_that_shares_only_its_pad(fed):
    other = next(it for it in NETWORK.sites if it not in FAR)
    flight = fed.clients[1].reserve(fed.trip(FAR[0], other))
    fed.admin.set_priority("uss-1", granted=True)
    urgent = fed.clients[0].reserve(at(fed, launch_us(flight), priority=True))
    assert launch_us(when(fed.clients[1], flight, lambda it: it.times_moved)) > launch_us(urgent)


def test_a_trade_tells_the_other_members_no_route(fed, monkeypatch):
    monkeypatch.setattr(trading, "_SETTLE_AFTER_S", (0.25,) * 36)
    heard, hear = [], trading.Trader.hear
    monkeypatch.setattr(trading.Trader, "hear", lambda *it: heard.append(it[2]) or hear(*it))
    held = fed.clients[1].reserve(fed.trip(*FAR, span_s=120, flexible=True))
    won = fed.clients[0].reserve(at(fed, launch_us(held)), trade=True)
    assert won.legs == held.legs
    assert when(fed.clients[1], held, lambda it: it.times_moved).reason == "moved_for_trade"
    assert heard
    assert not any(trading.TradeOffer.FromString(it).HasField("plan") for it in heard)


@pytest.mark.parametrize("leg", [0, 4, 9])
def test_a_diversion_lands_sooner_and_its_old_pad_stays_reserved(fed, leg):
    flight = aloft(fed, fed.clients[0], leg)
    diverted = fed.clients[0].divert(flight.id)
    assert land_us(diverted) < land_us(flight)
    assert diverted.legs[:leg] == flight.legs[:leg]
    assert diverted.amendment.leaves_us > fed.now() + S
    assert fed.clients[0].export(flight.id, "setpoints")
    fed.stop_authority()
    fed.start_authority()
    fed.sync()
    held = fed.call(lambda: fed.authority.authority.ledger.schedule.spaces)
    assert [it.block.movements[-1].end for it in held.values()] == [flight.legs[-1].end]
    assert not any(it.connector_ends_m or it.movements for it in fed.clients[1].status().blocks)
    fed.clients[0].set_state(flight.id, "ended")


def test_an_aircraft_off_its_plan_blocks_the_air_where_it_is(fed):
    flight = aloft(fed, fed.clients[0], leg=3)
    pad = flight.legs[0].start
    follower = fed.clients[1].reserve(fed.trip(*FAR, in_s=15, span_s=30))
    (verdict,) = fed.clients[0].telemetry([position(fed, flight)])
    assert verdict.conforming
    # Back over the launch pad, where it has no leg left and there is no lane.
    lost = position(fed, flight)._replace(east_m=pad[0] - 25, north_m=pad[1], up_m=15)
    assert not next(iter(fed.clients[0].telemetry([lost]))).conforming
    when(fed.clients[1], follower, lambda it: it.state == "queued" or it.times_moved or it.hazards)
    (block,) = (it for it in blocks(fed) if not it.superseded)
    assert Connector((pad[0] - 25, pad[1], 15.0), (pad[0] - 25, pad[1], 15.0)) in ways_of(block)
    try:
        fed.clients[1].cancel(follower.id)
    except errors.StaleVersionError:  # its node moved it at that moment
        fed.clients[1].cancel(follower.id)
    diverted = fed.clients[0].divert(flight.id)
    assert diverted.reason == "diverted"
    fed.clients[0].set_state(flight.id, "ended")


def names(client):
    return {it.name for it in client.sites()}


def test_an_owned_site_is_for_its_owner_and_its_guests(fed):
    owner, guest, rival = fed.clients
    version = owner.status().network_version
    site = owner.set_site("Secret Depot", at=degrees(333, -444), pads=2)
    assert (site.owner, site.pads, owner.status().network_version) == ("uss-1", 2, version)
    flight = owner.reserve(fed.trip("secret depot", FAR[0]))
    assert flight.from_site == site.id
    with pytest.raises(errors.NotFoundError):
        guest.reserve(fed.trip(site.id, FAR[0]))
    # A node that has found out where the pad is gets no further.
    slot = authority_pb2.SlotRequest(
        id="stolen",
        plans=[plan_message(slot_of(flight.legs).plan)],
        window=Window(start_us=land_us(flight), end_us=land_us(flight)),
    )
    with pytest.raises(errors.NotFoundError, match="no launch pad that this USS may use"):
        ask_authority(fed, "Reserve", authority_pb2.AuthorityServiceReserveRequest(slots=[slot]), 2)

    assert owner.set_site("Secret Depot", guests=["uss-2"]).east_m == site.east_m
    eventually(lambda: "Secret Depot" in names(guest))
    assert guest.reserve(fed.trip(FAR[0], "Secret Depot")).to_site == site.id
    assert "Secret Depot" not in names(rival)
    with pytest.raises(errors.NotAllowedError, match="not uss-2's own"):
        guest.remove_site(site.id)
    beside = rival.set_site("Next Door", at=degrees(333, -444))
    assert abs(complex(beside.east_m - site.east_m, beside.north_m - site.north_m)) > SPACING_M
    assert not any(b"Secret Depot" in it.payload for it in log_of(fed).values())

    fed.stop_node(0)
    fed.start_node(0)
    fed.clients[0].remove_site("Secret Depot")
    eventually(lambda: "Secret Depot" not in names(guest))
    assert fed.clients[0].flight(flight.id, confirm=True).legs == flight.legs
    rival.remove_site(beside.id)


def test_a_lane_cannot_end_at_the_id_of_an_owned_pad(fed):
    """In the owner's view of the network, the lane would end on the pad."""
    site = fed.clients[0].set_site("Decoy", at=degrees(333, -444))
    ends = Junction("a", 0, 200, 31), Junction(f"{site.id}-p1", 99, 200, 31)
    lane = Lane("bent", *(it.id for it in ends), 5, 9)
    change = NetworkChange(junctions=map(junction_message, ends), lanes=[lane_message(lane)])
    with pytest.raises(errors.InvalidInputError, match="are for owned sites"):
        fed.admin.decide(fed.clients[0].propose(change).id, approve=True)
    fed.clients[0].remove_site(site.id)


@pytest.mark.parametrize(
    ("settings", "error", "words"),
    [
        ({}, errors.AirlaneError, "Nowhere"),
        ({"at": degrees(9_000, 0)}, errors.RefusedError, "Nowhere"),
        ({"at": degrees(0, 700), "pads": 13}, errors.InvalidInputError, "1 to 12 pads"),
        ({"at": degrees(0, 700), "guests": ["nobody"]}, errors.NotFoundError, "nobody"),
    ],
)
def test_a_site_that_cannot_be_is_refused(fed, settings, error, words):
    with pytest.raises(error, match=words):
        fed.clients[0].set_site("Nowhere", **settings)
    assert "Nowhere" not in names(fed.clients[0])


def test_a_client_or_node_that_cannot_read_connectors_books_nothing(fed):
    trip, before = trip_message(fed.trip(*FAR), fed.now()), len(fed.clients[0].flights())
    with pytest.raises(errors.RefusedError, match="upgrade airlane"):
        fed.run(
            fed.nodes[0].node.reserver.reserve(flight_service_pb2.ReserveRequest(trips=[trip]), "")
        )
    assert len(fed.clients[0].flights()) == before
    with pytest.raises(errors.RefusedError, match="upgrade airlane"):
        ask_authority(fed, "Join", authority_pb2.JoinRequest(address="a:1", network_format=2))


def test_an_authority_that_commits_to_other_connectors_is_caught(tmp_path, monkeypatch):
    with town_federation(tmp_path, operators=1, privacy=Privacy.SEALED) as fed:
        monkeypatch.setattr(entry_draft, "commitment_to", lambda _: bytes(32))
        fed.clients[0].reserve(fed.trip(*FAR))
        alarm = open_alarm(fed.clients[0])
        assert alarm.has_evidence
        assert "did not commit to its hidden legs" in alarm.message


@pytest.mark.parametrize("privacy", [Privacy.BLURRED, Privacy.SEALED, Privacy.PRIVATE])
def test_a_window_query_costs_a_probe_or_shows_no_traffic(tmp_path, privacy):
    with town_federation(tmp_path, privacy=privacy) as fed:
        trip = fed.trip(*FAR, span_s=120)
        rival = fed.clients[1].reserve(trip)
        answer = fed.clients[0].windows(trip)
        probes = fed.admin.status().budgets[0].probes
        if privacy is Privacy.PRIVATE:
            assert (answer.windows, answer.ignores_traffic, probes) == ((trip.between,), True, 0)
        else:
            assert (answer.windows[0].start_us > launch_us(rival), probes) == (True, 1)
        fed.stop_authority()
        fed.start_authority()
        fed.sync()
        flight = fed.clients[0].reserve(replace(trip, policy="earliest"))
        assert least_distance_m(NETWORK, flight.legs, rival.legs) >= SPACING_M
        assert_all_well(fed)
