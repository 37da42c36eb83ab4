"""On an airlane.network/2, all that the authority signs is flyable, and its cheating is proven."""

import json
import math
import secrets
from dataclasses import asdict, replace

import pytest

from airlane.v1 import authority_pb2 as pb
from airlane.v1.common_pb2 import Plan, Window
from airlane.v1.log_pb2 import Evidence
from airlane.v1.trade_pb2 import TradeOffer
from airlane_client import RefusedError, Trip
from airlane_core.encoding.documents import Document
from airlane_core.encoding.wire import parse
from airlane_core.model.aircraft import AircraftLimits
from airlane_core.model.errors import VerificationError
from airlane_core.readers.network_files import network_document
from airlane_core.trust.evidence import EVIDENCE_FORMAT, confirm
from airlane_core.trust.member_signing import sign_as_member
from airlane_node.airspace.document import network_from_document, network_to_document
from airlane_node.layout.design import flyable_design
from airlane_node.layout.flyable import least_able
from airlane_node.layout.grid import grid_network
from airlane_node.uss.operations import trading
from support.callers import ask_authority
from support.federation import Federation, S
from support.flying import airlane, assert_sound, land_us, lanes_of, launch_us, when
from support.mischief import book_unchecked, open_alarm, shifted
from support.smoothing import beyond_limits

NETWORK = grid_network(2, 3, design=flyable_design())
LOWER_LIMITS = asdict(least_able(NETWORK.aircraft))
del LOWER_LIMITS["rounding_m"]  # a trip does not state it
each_aircraft = pytest.mark.parametrize("limits", [{}, LOWER_LIMITS], ids=["network's", "lesser"])


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with Federation(tmp_path_factory.mktemp("flyable"), NETWORK) as federation:
        yield federation


def assert_flyable(flight, limits):
    assert beyond_limits(NETWORK, flight.legs, AircraftLimits(**limits)) == []


def headway_us(flight):
    return round(max(map(NETWORK.headway_s, lanes_of(flight))) * S)


def flat_out(lanes):
    """Within every lane's own limits, and too fast for the turns."""
    return Plan(lanes=lanes, speeds_mps=[NETWORK.lanes[name].max_speed_mps for name in lanes])


def test_the_authority_refuses_an_unflyable_plan_in_every_request(fed):
    client = fed.clients[0]
    flight = client.reserve(fed.trip("s1", "s6", in_s=60))
    lanes, _, _, speeds_mps = zip(*flight.legs, strict=True)
    good, bad = Plan(lanes=lanes, speeds_mps=speeds_mps), flat_out(lanes)
    window = Window(start_us=fed.now() + 900 * S, end_us=fed.now() + 990 * S)
    version = pb.BookingVersion(id=flight.id, version=1)
    credentials = fed.nodes[0].node.credentials
    offer = TradeOffer(uss="uss-1", plan=bad, window=window, expires_us=fed.now() + 50 * S)
    signed = sign_as_member(offer, credentials.key, credentials.trust.authority_id)

    def slot(*plans):
        return pb.SlotRequest(id=secrets.token_hex(4), plans=plans, window=window)

    reserve, revision = pb.AuthorityServiceReserveRequest, fed.admin.status().revision
    diversion = pb.Diversion(keep_legs=1, plan=flat_out(lanes[1:]))
    for method, request in [
        ("Reserve", reserve(slots=[slot(bad)])),
        ("Reserve", reserve(slots=[slot(good, bad)])),
        ("Reserve", reserve(slots=[slot(good), slot(bad)])),
        ("Reserve", reserve(slots=[slot(bad)], offer=signed)),
        ("Reschedule", pb.AuthorityServiceRescheduleRequest(booking=version, slot=slot(bad))),
        ("Divert", pb.AuthorityServiceDivertRequest(booking=version, diversions=[diversion])),
        ("GetWindows", pb.AuthorityServiceGetWindowsRequest(plan=bad, window=window)),
    ]:
        with pytest.raises(RefusedError, match=r"cannot fly .* velocity would change by"):
            ask_authority(fed, method, request)
    assert fed.admin.status().revision == revision


def test_a_diversion_must_be_flyable_from_the_legs_that_it_keeps(fed):
    client = fed.clients[0]
    flight = client.reserve(fed.trip("s1", "s6", in_s=60))
    lanes, _, _, speeds_mps = zip(*flight.legs, strict=True)
    keep = speeds_mps.index(max(speeds_mps)) + 1
    slowest = [NETWORK.lanes[name].min_speed_mps for name in lanes[keep:]]
    diversion = pb.Diversion(keep_legs=keep, plan=Plan(lanes=lanes[keep:], speeds_mps=slowest))
    request = pb.AuthorityServiceDivertRequest(
        booking=pb.BookingVersion(id=flight.id, version=1), diversions=[diversion]
    )
    with pytest.raises(
        RefusedError, match=f"from lane '{lanes[keep - 1]}' to lane '{lanes[keep]}'"
    ):
        ask_authority(fed, "Divert", request)


def test_explicit_speeds_are_refused_and_never_altered(fed):
    client, trip = fed.clients[0], fed.trip("s1", "s6")
    lanes, _, _, speeds_mps = zip(*client.windows(trip).legs, strict=True)
    explicit = Trip(lanes=lanes, speeds_mps=speeds_mps, between=trip.between)
    for beyond in ({"speeds_mps": flat_out(lanes).speeds_mps[:]}, LOWER_LIMITS):
        with pytest.raises(RefusedError, match="the aircraft cannot fly this plan"):
            client.reserve(replace(explicit, **beyond))
    assert tuple(leg.speed_mps for leg in client.reserve(explicit).legs) == speeds_mps


@each_aircraft
def test_routes_alternatives_and_winds_are_all_flyable(fed, limits):
    client, trip = fed.clients[0], fed.trip("s1", "s6", speed_mps=25, **limits)
    windy = replace(trip, speed_mps=None, airspeed_mps=(0, 14), wind_mps=(-5, 2), alternatives=True)
    flights = client.reserve_all([trip, windy, windy, windy])
    by_lanes = replace(trip, from_site="", to_site="", lanes=lanes_of(flights[0]))
    for flight in (*flights, client.reserve(by_lanes)):
        assert_flyable(flight, limits)
    for leg in (leg for flight in flights[1:] for leg in flight.legs):
        velocity_mps = [leg.speed_mps * part for part in NETWORK.direction(leg.lane)]
        assert math.dist(velocity_mps, (-5, 2, 0)) <= 14 + 1e-9


@each_aircraft
def test_a_move_and_a_replan_keep_to_the_aircraft(fed, limits):
    client = fed.clients[0]
    flight = client.reserve(fed.trip("s1", "s6", speed_mps=8, **limits))
    period = launch_us(flight) + 60 * S, launch_us(flight) + 120 * S
    flight = client.reschedule(flight.id, between=period, speed_mps=25)
    assert_flyable(flight, limits)
    lane = flight.legs[3].lane
    fed.admin.close_lanes([lane], between=(fed.now(), land_us(flight) + 600 * S))
    replanned = when(client, flight, lambda it: "and replanned" in it.notice)
    assert lane not in lanes_of(replanned)
    assert_flyable(replanned, limits)


@each_aircraft
@pytest.mark.parametrize("legs_flown", [0, 2, 3])
def test_a_diversion_keeps_to_the_aircraft(fed, limits, legs_flown):
    client = fed.clients[0]
    flight = client.reserve(fed.trip("s1", "s6", in_s=60, **limits))
    client.set_state(flight.id, "activated")
    fed.advance_to(flight.legs[legs_flown].entry_us + 1)
    diverted = client.divert(flight.id)
    assert diverted.to_site != "s6"
    assert_flyable(diverted, limits)


def test_a_trade_looks_past_a_flight_that_has_nowhere_to_go(fed, monkeypatch):
    monkeypatch.setattr(trading, "_SETTLE_AFTER_S", (0.25,) * 36)
    own, rival = fed.clients
    start_us = fed.now() + 600 * S
    period = start_us, start_us + S
    stuck = rival.reserve(fed.trip("s1", "s6", between=period, flexible=True, **LOWER_LIMITS))
    period = start_us, start_us + 600 * S
    held = rival.reserve(fed.trip("s1", "s6", between=period, flexible=True, **LOWER_LIMITS))
    assert launch_us(held) == start_us + headway_us(stuck)
    wanted = fed.trip("s1", "s6", between=(start_us, launch_us(held) + 20 * S), **LOWER_LIMITS)
    won = own.reserve(wanted, trade=True)
    moved = when(rival, held, lambda it: it.times_moved)
    assert launch_us(moved) == launch_us(won) + headway_us(won)
    for flight in (won, moved):
        assert_flyable(flight, LOWER_LIMITS)


def test_a_client_reads_the_network_whole(fed):
    document = json.loads(json.dumps(network_document(fed.clients[0].network())))
    assert network_to_document(network_from_document(document)) == network_to_document(NETWORK)


def test_a_node_that_reads_only_the_first_format_can_neither_join_nor_take_the_log(fed):
    with pytest.raises(RefusedError, match=r"airlane.network/2.* upgrade airlane"):
        ask_authority(fed, "Join", pb.JoinRequest(address=fed.nodes[0].address))
    # The first release refuses any other type, and quotes this much of it.
    assert "upgrade airlane" in f"{fed.nodes[0].node.ledger.signed_settings.type!r:.40}"


def test_a_lanes_own_headway_is_what_the_nodes_and_the_audit_hold_it_to(tmp_path):
    with Federation(tmp_path, NETWORK, operators=1) as fed:
        client = fed.clients[0]
        flight, _ = client.reserve_all([fed.trip("s1", "s6")] * 2)
        assert_sound(fed)
        assert client.audit().faults == ()
        assert headway_us(flight) > 5 * NETWORK.rules.headway_s * S
        book_unchecked(fed, shifted(flight.legs, 1 - headway_us(flight)))
        fed.sync()
        assert client.audit().faults
        alarm, path = open_alarm(client), tmp_path / "evidence.json"
        airlane(fed, "alarm", alarm.id, "--save", path, as_json=False)
        assert "in conflict with" in airlane(fed, "verify", path)["proves"]
        evidence = parse(Evidence, Document.read(path, EVIDENCE_FORMAT).binary("evidence"))
        evidence.ClearField("network")
        with pytest.raises(VerificationError, match="lacks the network"):
            confirm(evidence, fed.nodes[0].node.ledger.trust)
