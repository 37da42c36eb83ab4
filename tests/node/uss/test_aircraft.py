"""Registered aircraft: their limits, and the order of their flights."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import pairwise

import pytest

from airlane_client import AircraftType, Stop, Trip
from airlane_core.model import errors
from support.federation import S
from support.flying import exactly, land_us, launch_us, when


@pytest.fixture
def client(fed):
    fed.clients[0].set_aircraft("Kite 1", at="s1", charge_s=120)
    yield fed.clients[0]
    for it in fed.clients[0].aircraft():
        fed.clients[0].remove_aircraft(it.name, operator=it.operator)


@pytest.fixture
def kite(client, request):
    """A name that no earlier test has flown."""
    return client.set_aircraft(request.node.name, at="s1", charge_s=120).name


def round_trip(fed, name, **options):
    return fed.trip("s1", "", stops=[Stop("s2")], aircraft=name, **options)


def test_a_flight_waits_for_the_one_before_and_for_the_charge(fed, client, kite):
    first = client.deliver(round_trip(fed, kite))
    with pytest.raises(errors.RefusedError, match=f"not free until .* {first.id} and 120 s"):
        client.deliver(
            round_trip(fed, kite.upper(), between=(land_us(first), land_us(first) + 60 * S))
        )
    second = client.deliver(round_trip(fed, kite))
    assert launch_us(second) == land_us(first) + 120 * S
    with pytest.raises(errors.RefusedError, match=f"has flight {first.id} at"):
        client.deliver(round_trip(fed, kite, in_s=400, span_s=10))
    with pytest.raises(errors.RefusedError, match=first.id):
        client.reschedule(second.id, between=(launch_us(first), land_us(first)))
    assert launch_us(client.ready(first.id, launch_us(first) + 30 * S)) == land_us(second) + 120 * S


def test_it_starts_where_it_is_and_does_not_strand_its_next_flight(fed, client, kite):
    with pytest.raises(errors.RefusedError, match=r"will be at .* then, not at"):
        client.reserve(fed.trip("s2", "s3", aircraft=kite))
    out = client.reserve(fed.trip("s1", "s2", aircraft=kite, in_s=3_000))
    with pytest.raises(errors.RefusedError, match=f"flight {out.id} then starts from"):
        client.reserve(fed.trip("s1", "s3", aircraft=kite, span_s=60))
    (found,) = (it for it in client.aircraft() if it.name == kite)
    assert (found.site_now, found.last_site, found.free_us) == ("s1", "s2", land_us(out) + 120 * S)


def test_trips_booked_together_keep_the_charging_time(fed, client, kite):
    trips = [fed.trip(*sites, aircraft=kite) for sites in (("s1", "s2"), ("s2", "s1"))]
    out, back = client.reserve_all(trips)
    assert launch_us(back) >= land_us(out) + 120 * S
    with pytest.raises(errors.RefusedError, match="start where the one before ends"):
        client.reserve_all([trips[0], trips[0]])


def test_bookings_that_race_do_not_overlap(fed, client, kite):
    def book(_):
        with suppress(errors.RefusedError):
            return client.deliver(round_trip(fed, kite, span_s=3_000))

    with ThreadPoolExecutor(5) as pool:
        flights = sorted(filter(None, pool.map(book, range(5))), key=launch_us)
    assert len(flights) == 5
    assert all(launch_us(b) >= land_us(a) + 120 * S for a, b in pairwise(flights))


def test_it_is_not_cleared_from_where_a_cancelled_flight_did_not_take_it(fed, client, kite):
    out = client.reserve(fed.trip("s1", "s2", aircraft=kite))
    back = client.reserve(fed.trip("s2", "s1", aircraft=kite))
    client.cancel(out.id)
    fed.advance_to(launch_us(back) - 60 * S)
    with pytest.raises(errors.RefusedError, match=r"not cleared: .* will be at"):
        client.set_state(back.id, "activated")
    client.set_aircraft(kite, at="s2")
    assert client.set_state(back.id, "activated").state == "activated"


def test_it_is_not_cleared_until_its_last_flight_is_ended(fed, client, kite):
    first = client.deliver(round_trip(fed, kite, in_s=30))
    second = client.deliver(round_trip(fed, kite))
    client.set_state(first.id, "activated")
    fed.advance_to(launch_us(second) - 60 * S)
    with pytest.raises(errors.RefusedError, match=f"{first.id} is activated; end that first"):
        client.set_state(second.id, "activated")
    client.set_state(first.id, "ended")
    assert client.set_state(second.id, "activated").state == "activated"


def test_it_is_not_cleared_or_moved_beyond_a_range_that_has_since_fallen(fed, client, kite):
    flight = client.deliver(trip := round_trip(fed, kite, in_s=60))
    needed_m = client.quote(round_trip(fed, "")).range_used_m / 0.9
    client.set_aircraft(kite, range_m=needed_m - 5)
    with pytest.raises(errors.RefusedError, match=r"aircraft has changed, .* m of range"):
        client.set_state(flight.id, "activated")
    with pytest.raises(errors.RefusedError, match="m of range"):
        client.ready(flight.id, trip.between[1])
    client.set_aircraft(kite, range_m=needed_m + 5)
    assert client.set_state(flight.id, "activated").state == "activated"


def test_a_flight_that_was_never_cleared_has_not_moved_it(fed, client, kite):
    flight = client.reserve(fed.trip("s1", "s2", aircraft=kite, in_s=30))
    fed.advance_to(launch_us(flight) + 10 * S)
    (found,) = (it for it in client.aircraft() if it.name == kite)
    assert (found.site_now, found.last_site) == ("s1", "s1")


def test_a_type_with_no_range_keeps_the_one_given(client, kite):
    client.set_aircraft(kite, range_m=8_000)
    assert client.set_aircraft(kite, aircraft_type=AircraftType("Plain")).range_m == 8_000


def test_a_misspelt_name_is_booked_with_a_notice(fed, client):
    trip = fed.trip("s3", "s4", aircraft="kite1")
    assert client.quote(trip).notice.endswith("did you mean 'Kite 1'?")
    assert client.reserve(trip).reason == "aircraft_unknown"
    assert client.reserve(fed.trip("s3", "s4", aircraft="heron")).reason == ""


def test_a_timetable_that_it_could_never_fly_replaces_nothing(fed, client, kite):
    def timetable(start):
        trip = Trip(start, stops=[Stop("s9")], speed_mps=15, aircraft=kite)
        return client.set_timetable("post", trip, every_s=43_200, time_zone="UTC")

    timetable("s1")
    before = client.flights()
    with pytest.raises(errors.RefusedError, match=r"will be at .* then, not at"):
        timetable("s2")
    assert client.flights() == before and any(it.timetable for it in before)
    client.stop_timetable("post")


def test_nobody_knows_where_it_is_after_it_ends_short_of_a_pad(fed, client, kite):
    flight = client.set_state(client.reserve(fed.trip(aircraft=kite, in_s=30)).id, "activated")
    fed.advance_to(launch_us(flight) + 25 * S)
    ended = client.set_state(flight.id, "ended")
    with pytest.raises(errors.RefusedError, match="nobody knows where"):
        client.reserve(fed.trip(aircraft=kite))
    assert fed.now() < land_us(ended)
    client.set_aircraft(kite, at="s1")
    assert client.reserve(fed.trip(aircraft=kite)).legs


def test_it_is_remembered_where_forgotten_flights_left_it(fed, client, kite):
    flight = client.set_state(client.reserve(fed.trip(aircraft=kite, in_s=30)).id, "activated")
    fed.advance_to(land_us(flight) + S)
    client.set_state(flight.id, "ended")
    node = fed.nodes[0].node
    fed.call(node.fleet.remember_places, fed.now())
    assert fed.call(lambda: [it.site for it in node.store.aircraft if it.name == kite]) == ["s9"]


def test_a_replan_keeps_clear_of_its_next_flight(fed, client, kite):
    first = client.deliver(round_trip(fed, kite, span_s=1_500))
    second = client.deliver(round_trip(fed, kite))
    period = launch_us(first), launch_us(first) + 30 * S
    fed.admin.close_lanes([first.legs[0].lane], between=period)
    moved = when(client, first, lambda it: it.reason == "replanned")
    assert launch_us(moved) >= land_us(second) + 120 * S


def test_its_limits_go_into_each_trip_and_a_trip_cannot_raise_them(fed, client, kite):
    kind = AircraftType("Slow", cruise_speed_mps=11, range_m=50_000)
    assert client.set_aircraft(kite, aircraft_type=kind).charge_s == 120
    quote = client.quote(fed.trip(aircraft=kite, speed_mps=None))
    assert max(leg.speed_mps for leg in quote.legs) == 11 and 0 < quote.battery_share < 0.2
    client.set_aircraft(kite, range_m=quote.distance_m * 1.05)
    with pytest.raises(errors.RefusedError, match="m of range"):
        client.reserve(fed.trip(aircraft=kite, range_m=90_000))


def test_free_text_is_not_checked_until_it_is_registered(fed, client):
    flights = [client.reserve(fed.trip(site, "s9", aircraft="spare")) for site in ("s1", "s2")]
    assert launch_us(flights[1]) < land_us(flights[0])
    node = fed.nodes[0].node  # as an earlier release stored them
    fed.call(node.store.database.rows, "UPDATE flights SET aircraft = NULL")
    assert client.set_aircraft("Spare", at="s1").last_site == "s9"


def test_a_name_belongs_to_its_operator(fed, client):
    client.set_aircraft("Swift", at="s3", operator="acme")
    assert client.reserve(fed.trip("s3", "s4", aircraft="swift")).operator == "acme"
    assert client.reserve(fed.trip("s1", "s4", aircraft="swift", operator="rival")).legs
    with pytest.raises(errors.InvalidInputError, match="so give no operator"):
        client.reserve(exactly(fed, fed.now() + 60 * S, aircraft="Kite 1", operator="acme"))
    assert fed.clients[1].aircraft() == []


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        (" ", {"at": "s1"}, "needs a name"),
        ("new", {}, "needs the site"),
        ("new", {"at": "s1", "charge_s": -1}, "charging time"),
        ("new", {"at": "s1", "range_m": float("nan")}, "a range must be"),
        ("new", {"at": "s1", "endurance_s": 0}, "endurance_s must be"),
    ],
)
def test_a_bad_aircraft_is_refused(running, name, options, message):
    with pytest.raises(errors.InvalidInputError, match=message):
        running.clients[0].set_aircraft(name, **options)
    assert running.clients[0].aircraft() == []
