"""Booking through the SDK, over real gRPC, TLS and SQLite."""

import asyncio
import math
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from datetime import datetime

import pytest

import airlane_client as sdk
from airlane.v1 import flight_service_pb2
from airlane.v1.flight_service_pb2 import ListFlightsResponse
from airlane_client.rpc.base import finish
from airlane_lab.audit import audit_schedule
from airlane_lab.results import BookedFlight
from support.federation import Federation, S

HEADWAY_US = 6 * S


@pytest.fixture
def federation(tmp_path):
    with Federation(tmp_path) as running:
        yield running


@pytest.fixture(scope="module")
def untouched(tmp_path_factory):
    with Federation(tmp_path_factory.mktemp("federation")) as running:
        yield running


def launch_of(flight):
    return flight.legs[0].entry_us


def test_a_booking_takes_a_headway_out_of_a_rivals_windows(federation):
    ours, theirs = federation.clients
    trip = federation.trip()
    start_us, end_us = trip.between
    assert theirs.windows(trip).windows == ((start_us, end_us),)
    flight = ours.reserve(replace(trip, desired=start_us + 100 * S))
    assert (flight.state, flight.from_site, flight.to_site) == ("accepted", "s1", "s9")
    federation.sync()
    assert theirs.windows(trip).windows == (
        (start_us, start_us + 94 * S),
        (start_us + 106 * S, end_us),
    )
    ours.cancel(flight.id)
    federation.sync()
    assert theirs.windows(trip).windows == ((start_us, end_us),)


def test_the_three_policies(federation):
    client, trip = federation.clients[0], federation.trip()
    desired_us = trip.between[0] + 100 * S
    trip = replace(trip, desired=desired_us)
    assert launch_of(client.reserve(replace(trip, policy="exact"))) == desired_us
    with pytest.raises(sdk.RefusedError, match="no safe launch time at exactly"):
        client.reserve(replace(trip, policy="exact"))
    assert launch_of(client.reserve(trip)) == desired_us - HEADWAY_US
    assert launch_of(client.reserve(trip)) == desired_us + HEADWAY_US
    assert launch_of(client.reserve(replace(trip, policy="earliest"))) == trip.between[0]


def test_an_explicit_route_with_a_speed_for_every_lane(federation):
    client, trip = federation.clients[0], federation.trip()
    lanes = [leg.lane for leg in client.windows(trip).legs]
    speeds = [federation.network.lanes[name].min_speed_mps + 0.5 for name in lanes]
    flight = client.reserve(sdk.Trip(lanes=lanes, speeds_mps=speeds, between=trip.between))
    assert [(leg.lane, leg.speed_mps) for leg in flight.legs] == list(
        zip(lanes, speeds, strict=True)
    )
    assert (flight.from_site, flight.to_site) == ("s1", "s9")


def test_racing_rivals_fill_a_window_exactly(federation):
    trip = federation.trip(span_s=54)

    def try_to_book(number):
        try:
            return federation.clients[number % 2].reserve(trip)
        except sdk.RefusedError:
            return None

    with ThreadPoolExecutor(16) as pool:
        flights = list(filter(None, pool.map(try_to_book, range(30))))
    assert sorted(map(launch_of, flights)) == [trip.between[0] + n * HEADWAY_US for n in range(10)]
    booked = [BookedFlight(it.id, "", 0, it.legs) for it in flights]
    assert audit_schedule(federation.network, booked).sound


def test_a_key_returns_the_first_answer_and_refuses_another_request(federation):
    client = federation.clients[0]
    trip = sdk.Trip("s1", "s9", between=("now+10m", "now+20m"), speed_mps=15)
    with ThreadPoolExecutor(4) as pool:
        flights = list(pool.map(lambda _: client.reserve(trip, key="k"), range(4)))
    assert flights == [flights[0]] * 4
    for other in (replace(trip, speed_mps=16), replace(trip, between=("now+10m", "now+21m"))):
        with pytest.raises(sdk.KeyReusedError):
            client.reserve(other, key="k")
    assert client.flights() == flights[:1]
    assert federation.clients[1].reserve(trip, key="k").id != flights[0].id


def test_a_change_must_name_the_current_version(federation):
    client = federation.clients[0]
    flight = client.reserve(federation.trip())
    moved = client.reschedule(flight.id, between=federation.trip(in_s=900).between)
    with pytest.raises(sdk.StaleVersionError):
        client.cancel(flight.id, version=flight.version)
    with pytest.raises(sdk.InvalidInputError, match="name the version"):
        client.cancel(flight.id, version=0)
    cancelled = client.cancel(flight.id, version=moved.version)
    assert (cancelled.state, cancelled.legs) == ("cancelled", ())
    assert client.cancel(flight.id, version=moved.version) == cancelled
    assert (client.flights(), client.flights(include_cancelled=True)) == ([], [cancelled])


def test_a_flight_that_may_be_in_the_air_cannot_be_cancelled(federation):
    client = federation.clients[0]
    flight = client.reserve(federation.trip())
    federation.advance_to(launch_of(flight) + S)
    with pytest.raises(sdk.RefusedError, match="may be in the air"):
        client.cancel(flight.id)


def test_watch_tells_of_changes_and_resumes(federation):
    client = federation.clients[0]
    updates = client.watch()
    start = next(updates)
    flight = client.reserve(federation.trip())
    assert next(updates).flights == (flight,)
    updates.close()
    cancelled = client.cancel(flight.id)
    assert next(client.watch(after=start.sequence)).flights == (cancelled,)


def test_listing_goes_page_by_page(federation):
    client = federation.clients[0]
    ids = [client.reserve(federation.trip()).id for _ in range(5)]
    request, pages = flight_service_pb2.ListFlightsRequest(page_size=2), []
    while not pages or request.page_token:
        page = finish(client._calls._call(request, ListFlightsResponse))
        pages.append([flight.id for flight in page.flights])
        request.page_token = page.next_page_token
    assert pages == [ids[:2], ids[2:4], ids[4:]]


def test_the_async_client_does_the_same(federation):
    async def book():
        async with sdk.AsyncClient(federation.box.profiles[0]) as client:
            flights = await asyncio.gather(*(client.reserve(federation.trip()) for _ in range(3)))
            await client.cancel(flights[0].id)
            with pytest.raises(sdk.NotFoundError):
                await client.flight("nothing")
            return {it.id for it in flights[1:]}, {it.id for it in await client.flights()}

    booked, listed = asyncio.run(book())
    assert booked == listed
    public = {name for name in dir(sdk.Client) if not name.startswith("_")}
    assert public == {name for name in dir(sdk.AsyncClient) if not name.startswith("_")}


def test_everything_survives_a_restart(federation):
    trip = federation.trip()
    flight = federation.clients[0].reserve(trip, key="k")
    federation.stop_node(0)
    federation.stop_authority()
    federation.start_authority()
    federation.start_node(0)
    client = federation.clients[0]
    assert client.flights() == [flight] == [client.reserve(trip, key="k")]
    assert launch_of(client.reserve(trip)) == launch_of(flight) + HEADWAY_US


def test_lane_metrics_come_from_a_rivals_anonymous_records(federation):
    leg = max(federation.clients[0].reserve(federation.trip()).legs, key=lambda it: it[2] - it[1])
    federation.sync()
    period = leg.entry_us, 2 * leg.exit_us - leg.entry_us
    found = federation.clients[1].lane_metrics(leg.lane, between=period)
    assert (found.flights, found.speed_mps, found.mean_count) == (1, leg.speed_mps, 0.5)
    assert found.flow_per_s == pytest.approx(0.5 / found.length_m * leg.speed_mps)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"from_site": "nowhere"}, sdk.NotFoundError, "no site 'nowhere'"),
        ({"to_site": "s1"}, sdk.InvalidInputError, "same site"),
        ({"to_site": ""}, sdk.InvalidInputError, "site at each end"),
        ({"to_site": "10,10"}, sdk.NotFoundError, "within 2 km"),
        ({"between": ("now+2h", "now+1h")}, sdk.InvalidInputError, "reversed"),
        ({"between": ("now-1h", "now+1h")}, sdk.InvalidInputError, "in the past"),
        ({"between": ("now+1h", "now+31d")}, sdk.InvalidInputError, "30 days"),
        ({"between": ("2031-01-01T00:00:00", "now")}, sdk.InvalidInputError, "no zone"),
        ({"between": (datetime.fromisoformat("2031-01-01"), 0)}, sdk.InvalidInputError, "no zone"),
        ({"between": ("soon", "now")}, sdk.InvalidInputError, "not a time"),
        ({"desired": "now+5h"}, sdk.InvalidInputError, "outside the window"),
        ({"speed_mps": 0}, sdk.InvalidInputError, "above zero"),
        ({"speed_mps": -1}, sdk.InvalidInputError, "above zero"),
        ({"speed_mps": math.nan}, sdk.InvalidInputError, "finite"),
        ({"speed_mps": math.inf}, sdk.InvalidInputError, "finite"),
        ({"speed_mps": None}, sdk.InvalidInputError, "cruise speed"),
        ({"policy": "soonest"}, sdk.InvalidInputError, "policy"),
        ({"purpose": "x" * 1001}, sdk.InvalidInputError, "1,000 characters"),
        ({"purpose": "\ud800"}, sdk.InvalidInputError, "Unicode"),
    ],
)
def test_bad_input_names_its_cause_and_changes_nothing(untouched, change, error, words):
    client, revision = untouched.clients[0], untouched.admin.status().revision
    for call in (client.windows, client.reserve):
        with pytest.raises(error, match=words):
            call(replace(untouched.trip(), **change))
    assert client.flights(include_cancelled=True) == []
    assert untouched.admin.status().revision == revision


@pytest.mark.parametrize(
    ("cut", "words"),
    [
        (lambda lanes: lanes[:2] + lanes[3:], "route is broken"),
        (lambda lanes: lanes[1:], "leaves no launch site"),
        (lambda lanes: lanes[:-1], "reaches no landing site"),
    ],
)
def test_a_broken_route_is_refused(untouched, cut, words):
    client, trip = untouched.clients[0], untouched.trip()
    lanes = cut([leg.lane for leg in client.windows(trip).legs])
    with pytest.raises(sdk.InvalidInputError, match=words):
        client.reserve(replace(trip, from_site="", to_site="", lanes=lanes))


def test_a_blocking_watch_outlives_an_event_loop_in_which_it_began(federation):
    async def begin():
        next(updates)

    with closing(federation.clients[0].watch()) as updates:
        asyncio.run(begin())
        flight = federation.clients[0].reserve(federation.trip())
        assert flight.id in (it.id for update in updates for it in update.flights)
