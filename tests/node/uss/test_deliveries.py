"""Deliveries on a city network, with real servers."""

import math
import struct
from dataclasses import replace

import pytest

from airlane.v1 import authority_pb2
from airlane.v1.common_pb2 import Window
from airlane_client import Stop, Trip
from airlane_core.model import errors
from airlane_core.model.legs import Connector
from airlane_node.disclosure import Privacy
from airlane_node.ledger.network_wire import plan_message
from airlane_node.scheduling.placement import slot_of
from airlane_node.scheduling.plan import Plan
from airlane_node.uss.operations.planning import atlas_of
from support.callers import ask_authority
from support.city import least_distance_m, square_round
from support.deliveries import (
    DEPOT,
    FLATS,
    NETWORK,
    ZONE,
    degrees,
    delivery,
    delivery_federation,
    gardens,
    hover,
    stays_of,
)
from support.federation import S
from support.flying import assert_sound, blocks, land_us, launch_us, position, report, when
from support.mischief import log_of

SPACING_M = NETWORK.rules.spacing_m
OTHER, THIRD = [it for it in NETWORK.sites if it != DEPOT][:2]


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with delivery_federation(tmp_path_factory.mktemp("city"), retention_s=900_000) as federation:
        yield federation


@pytest.fixture
def fed(running):
    yield running
    assert_sound(running)
    assert not running.admin.audit().faults
    for block in blocks(running):
        running.admin.reopen(block.id)
    running.advance_to(running.now() + 9_000 * S)
    running.sync()


def test_one_reservation_goes_out_hovers_and_comes_back(fed):
    flight = fed.clients[0].deliver(delivery(fed))
    (stay,) = stays_of(flight)
    assert stay.start == stay.end == pytest.approx((*gardens()[0], 10), abs=0.02)
    assert stay.exit_us - stay.entry_us == 30 * S
    assert (flight.door_us, flight.stops[0].hover_m) == (stay.entry_us, 10)
    assert flight.from_site == flight.to_site == NETWORK.pads_at[1][flight.legs[-1].end] == DEPOT
    assert any(not leg.start for leg in flight.legs)


def test_it_may_have_several_stops_and_end_elsewhere(fed):
    stops = hover(), Stop(degrees(*gardens()[3]), stay_s=45), Stop(OTHER, stay_s=40)
    flight = fed.clients[0].deliver(delivery(fed, *stops, end=THIRD))
    stays = stays_of(flight)
    assert [(it.exit_us - it.entry_us) / S for it in stays] == [30, 45, 40]
    assert (stays[1].start[2], NETWORK.pads_at[1][stays[2].start]) == (0, OTHER)
    assert flight.to_site == THIRD


def test_no_rival_gets_the_pad_or_the_column_during_a_stay(fed):
    first = fed.clients[0].deliver(delivery(fed, Stop(OTHER, stay_s=900), hover(hover_s=900)))
    for visit, stop in zip(first.stops, (Stop(OTHER, hover_m=25), hover(hover_m=29)), strict=True):
        trip = delivery(fed, stop, start=THIRD, between=(visit.arrive_us, visit.leave_us + 60 * S))
        rival = fed.clients[1].deliver(trip)
        assert least_distance_m(NETWORK, first.legs, rival.legs, 200_000) >= SPACING_M
        assert rival.door_us > visit.leave_us or stays_of(rival)[0].start[:2] not in [
            it.start[:2] for it in stays_of(first)
        ]


def test_a_stay_is_longer_only_if_its_operator_allows(fed):
    client, time_us = fed.clients[0], fed.now() + 900 * S
    exact = {"between": (time_us, time_us)}
    home_us = client.quote(delivery(fed, **exact)).legs[-1].exit_us
    pads = [NETWORK.junctions[it.land].point for it in NETWORK.sites[DEPOT].pads]
    closed = [square_round(it, 5) for it in pads]
    fed.admin.close_lanes(between=(home_us - 60 * S, home_us + 40 * S), polygons=closed)
    fed.sync()
    with pytest.raises(errors.RefusedError, match="no safe launch time"):
        client.deliver(delivery(fed, **exact))
    (visit,) = client.deliver(delivery(fed, hover(max_stay_s=400), **exact)).stops
    assert 30 * S < visit.leave_us - visit.arrive_us <= 400 * S


@pytest.mark.parametrize(
    ("reason", "place"),
    [("under a building", FLATS), ("no-fly zone", ZONE), ("outside the area", (9_000, 500))],
)
def test_a_bad_stop_is_refused_with_the_reason_and_a_point_that_does(fed, reason, place):
    client = fed.clients[0]
    trip = delivery(fed, hover(), Stop(degrees(*place), hover_s=30))
    before = len(client.flights(include_cancelled=True))
    for call in (client.quote, client.deliver):
        with pytest.raises(errors.RefusedError, match=f"stop 2 is .*{reason}.*would do is") as it:
            call(trip)
    assert len(client.flights(include_cancelled=True)) == before
    nearest = str(it.value).split("would do is ")[1].split(", ")[0]
    assert client.deliver(delivery(fed, Stop(nearest, hover_s=30))).stops[0].place == nearest


def test_a_hover_may_be_well_above_a_roof(fed):
    assert fed.clients[0].deliver(delivery(fed, Stop(degrees(*FLATS), hover_m=30))).legs


def test_the_authority_trusts_no_node_with_a_stop(fed):
    plan = slot_of(fed.clients[0].quote(delivery(fed)).legs).plan
    at, start_us = plan.stays[0], fed.now() + 600 * S
    x, y, z = plan.lanes[at].ends[0]

    def refusal(message):
        slot = authority_pb2.SlotRequest(
            id="x", plans=[message], window=Window(start_us=start_us, end_us=start_us)
        )
        with pytest.raises(errors.AirlaneError) as raised:
            ask_authority(
                fed, "Reserve", authority_pb2.AuthorityServiceReserveRequest(slots=[slot])
            )
        return str(raised.value)

    def changed(**ways):
        lanes = [ways.get(f"at_{n - at + 1}", way) for n, way in enumerate(plan.lanes)]
        return plan_message(Plan(tuple(lanes), plan.speeds_mps, plan.offsets_us))

    deep = x, y, -5.0
    down, up = (
        Connector(plan.lanes[at - 1].ends[0], deep),
        Connector(deep, plan.lanes[at + 1].ends[1]),
    )
    assert "below the ground" in refusal(changed(at_0=down, at_1=Connector(deep, deep), at_2=up))
    assert "does not join" in refusal(changed(at_1=Connector((x + 50, y, z), (x + 50, y, z))))
    assert "does not leave stop 1" in refusal(changed(at_1=Connector((x, y, z), deep), at_2=up))
    assert "no landing pad" in refusal(plan_message(plan.part(slice(0, at))))
    for stay_us in (-S, 0, 1_801 * S):
        message = plan_message(plan)
        message.stays_us[0] = stay_us
        assert "a stay must last" in refusal(message)


def test_range_and_endurance_count_the_whole_trip(fed):
    client, trip = fed.clients[0], delivery(fed, airspeed_mps=(0, 25))
    calm = client.quote(trip)
    assert calm.range_used_m > calm.distance_m + 30 * 15 and calm.battery_share is None
    assert client.quote(replace(trip, wind_mps=(8, 0))).range_used_m > calm.range_used_m
    longer = client.quote(replace(trip, stops=[hover(hover_s=130)]))
    assert longer.range_used_m == pytest.approx(calm.range_used_m + 100 * 15)
    needed_m, needed_s = calm.range_used_m / 0.9, calm.endurance_used_s / 0.9
    with pytest.raises(errors.RefusedError, match=r"m of range.*reserve of 10%"):
        client.deliver(replace(trip, range_m=0.9 * needed_m))
    with pytest.raises(errors.RefusedError, match="s of endurance"):
        client.deliver(replace(trip, endurance_s=0.9 * needed_s))
    assert client.quote(replace(trip, range_m=needed_m + 1)).battery_share <= 0.9
    assert client.deliver(replace(trip, range_m=0.95 * needed_m, reserve=0)).legs


def test_a_quote_holds_nothing_and_is_what_a_booking_gets(fed):
    trip = delivery(fed)
    fed.clients[1].deliver(trip)
    revision, quote = fed.admin.status().revision, fed.clients[0].quote(trip)
    assert fed.admin.status().revision == revision
    flight = fed.clients[0].deliver(trip)
    assert (flight.legs, flight.door_us) == (quote.legs, quote.door_us)


def test_a_time_to_arrive_by_launches_as_late_as_is_safe(fed):
    client, due_us = fed.clients[0], fed.now() + 7_200 * S
    times = {"between": (fed.now() + 60 * S, due_us), "arrive_by": due_us}
    assert due_us - 30 * S < client.deliver(delivery(fed, **times)).door_us <= due_us
    assert due_us - 30 * S < land_us(client.reserve(fed.trip(OTHER, THIRD, **times))) <= due_us


def test_a_position_given_for_a_site_is_not_moved_silently(fed):
    place = "{},{}".format(*degrees(*gardens()[0]))
    trip = fed.trip(DEPOT, place)
    flight = fed.clients[0].reserve(trip)
    assert flight.reason == "place_changed"
    assert f"{NETWORK.site_name(flight.to_site)} stands in for {place}" in flight.notice
    assert fed.clients[0].windows(trip).notice == fed.clients[0].quote(trip).notice == flight.notice


def test_it_is_moved_revoked_and_replanned_whole(fed):
    client = fed.clients[0]
    flight = client.deliver(delivery(fed))
    start_us = launch_us(flight) + 900 * S
    flight = client.reschedule(flight.id, between=(start_us, start_us + 900 * S))
    assert flight.door_us > start_us
    period = land_us(flight) - 20 * S, land_us(flight) + 60 * S
    polygons = [square_round(flight.legs[-1].end, 90)]
    assert fed.admin.close_lanes(between=period, polygons=polygons).revoked == 1
    moved = when(client, flight, lambda it: it.reason == "replanned")
    assert land_us(moved) > period[1] and launch_us(moved) > launch_us(flight)
    assert stays_of(moved)[0].start == stays_of(flight)[0].start


def test_the_log_does_not_hold_the_address_and_a_restart_keeps_it_booked(fed):
    flight = fed.clients[0].deliver(delivery(fed, hover(1, hover_s=600)))
    log = b"".join(it.payload for revision, it in log_of(fed).items() if revision > 1)
    assert struct.pack("<d", stays_of(flight)[0].start[0]) not in log
    fed.stop_authority()
    fed.start_authority()
    fed.sync()
    rival = fed.clients[1].deliver(delivery(fed, hover(1), span_s=1_200))
    assert rival.door_us > flight.stops[0].leave_us


def test_it_conforms_at_its_stop_and_is_late_if_it_lingers(fed):
    client = fed.clients[0]
    flight = client.set_state(client.deliver(delivery(fed, in_s=30)).id, "activated")
    fed.advance_to(flight.door_us + 15 * S)
    assert report(fed, client, flight).conforming
    fed.advance_to(flight.stops[0].leave_us + 20 * S)
    assert not report(fed, client, flight, late_us=25 * S).conforming
    when(client, flight, lambda it: it.reservation.state == "at_risk")
    node = fed.nodes[0].node
    late_us = fed.call(lambda: node.watches.lateness_us(node.store.get(flight.id)))
    assert late_us == pytest.approx(20 * S, abs=S)
    diverted = client.divert(flight.id)
    assert land_us(diverted) < land_us(flight) + 60 * S
    fed.advance_to(land_us(diverted))
    client.set_state(flight.id, "ended")


@pytest.mark.parametrize("leg", [4, -12, -3, 0, 2])
def test_it_can_be_diverted_at_any_stage(fed, leg):
    client = fed.clients[0]
    flight = client.set_state(client.deliver(delivery(fed, in_s=30)).id, "activated")
    at = leg if leg == 4 else flight.legs.index(stays_of(flight)[0]) + leg
    fed.advance_to(flight.legs[at].entry_us)
    diverted = client.divert(flight.id)
    assert land_us(diverted) <= land_us(flight) and diverted.legs[-1].end in NETWORK.pads_at[1]
    assert math.dist(*(position(fed, it)[2:] for it in (flight, diverted))) < 1
    assert bool(diverted.stops) == (leg in (0, 2))
    fed.advance_to(land_us(diverted))
    client.set_state(flight.id, "ended")


def test_exports_have_the_hover(fed):
    client = fed.clients[0]
    flight = client.deliver(delivery(fed))
    rows = client.export(flight.id, "setpoints", rate_hz=1)["setpoints"]
    still = [
        it
        for it in rows
        if math.dist((it["east_m"], it["north_m"], it["up_m"]), (*gardens()[0], 10)) < 0.05
    ]
    assert 27 <= len(still) <= 31
    waits = [
        it for it in client.export(flight.id, "qgc")["mission"]["items"] if it["command"] == 19
    ]
    assert [(it["params"][0], it["params"][6]) for it in waits] == [(30, 10)]
    assert len(client.export(flight.id, "geojson")["features"]) == len(flight.legs)
    assert client.export(flight.id, "f3548", ground_height_m=0)
    landing = client.deliver(delivery(fed, Stop(OTHER)))
    with pytest.raises(errors.InvalidInputError, match="fly the setpoints"):
        client.export(landing.id, "qgc")


@pytest.mark.parametrize(
    ("stops", "message"),
    [
        ([hover(hover_s=1)], "2 to 1,800 s"),
        ([hover(hover_s=math.nan)], "2 to 1,800 s"),
        ([hover(max_stay_s=10)], "below the stay"),
        ([hover(hover_m=-3)], "a hover must be"),
        ([hover(stay_s=5)], "only one of them"),
        ([hover(), hover()], "that same place"),
        ([Stop(DEPOT)], "that same place"),
        ([Stop(" ")], "needs a place"),
        ([Stop((120, 16))], "swapped"),
        ([hover(it) for it in range(9)], "1 to 8 stops"),
    ],
)
def test_bad_stops_are_named(running, stops, message):
    with pytest.raises(errors.InvalidInputError, match=message):
        running.clients[0].deliver(delivery(running, *stops))


def test_a_delivery_needs_a_stop_and_a_time(running):
    with pytest.raises(errors.InvalidInputError, match="needs a stop"):
        running.clients[0].deliver(running.trip(DEPOT, OTHER))
    with pytest.raises(errors.InvalidInputError, match="or a time to arrive by"):
        running.clients[0].deliver(Trip(DEPOT, stops=[hover()], speed_mps=15))


@pytest.mark.parametrize("privacy", [Privacy.PRIVATE, Privacy.BLURRED, Privacy.SEALED])
def test_under_the_other_privacy_settings(tmp_path, privacy):
    with delivery_federation(tmp_path, privacy=privacy) as fed:
        trip = delivery(fed)
        first = fed.clients[0].deliver(trip)
        quote = fed.clients[1].quote(trip)
        second = fed.clients[1].deliver(trip)
        assert second.door_us > first.stops[0].leave_us
        assert quote.ignores_traffic == (privacy is Privacy.PRIVATE) == (quote.legs != second.legs)
        with pytest.raises(errors.RefusedError, match="under a building"):
            fed.clients[1].quote(delivery(fed, Stop(degrees(*FLATS), hover_s=30)))
        assert_sound(fed)


@pytest.mark.parametrize(
    "text",
    [
        "(40.755, -111.88)",
        "40.755, −111.88",
        "40.755°N 111.88°W",
        "40.755° N, 111.88° W",
        "N 40.755, W 111.88",
        "40°45'18.0\"N 111°52'48.0\"W",
    ],
)
def test_a_position_as_maps_write_it(text):
    assert atlas_of(NETWORK).sites.position(text) == pytest.approx(
        NETWORK.origin.to_metres(40.755, -111.88), abs=0.01
    )


@pytest.mark.parametrize(
    ("stops", "message"),
    [
        ([Stop("40.755,111.88")], "km from the network; give the latitude first"),
        ([Stop("111.88°W 40.755°N")], "write a position as latitude,longitude"),
        ([Stop(("north", "west"))], "a site or \\(latitude, longitude\\)"),
        ([Stop("s2", hover_s="30s")], "hover_s must be a number"),
        (Stop("s2"), "a list of Stop"),
    ],
)
def test_a_slip_in_a_stop_is_named(running, stops, message):
    with pytest.raises(errors.AirlaneError, match=message):
        running.clients[0].quote(replace(delivery(running), stops=stops))


def test_a_deadline_that_no_launch_could_meet_gives_the_flying_time(running):
    trip = delivery(running, in_s=20, arrive_by=running.now() + 40 * S)
    with pytest.raises(errors.RefusedError, match=r"it takes \d+ s to get there"):
        running.clients[0].deliver(trip)
