"""Changing the rules, the privacy setting or the whole network under the flights."""

import random
from dataclasses import replace
from functools import cache
from unittest.mock import patch

import pytest

from airlane.v1.authority_pb2 import JoinRequest
from airlane.v1.log_pb2 import LogEntry
from airlane.v1.network_pb2 import NetworkChange
from airlane_client import (
    InvalidInputError,
    LimitError,
    NotFoundError,
    Position,
    RefusedError,
    Stop,
    UnavailableError,
)
from airlane_core.encoding.wire import to_plain
from airlane_core.model.geography import Origin
from airlane_core.readers.network_files import network_document
from airlane_lab.virtual.wires import Fate
from airlane_node.airspace.document import network_from_document
from airlane_node.airspace.network import Network
from airlane_node.authority.operations import editions
from airlane_node.disclosure import Privacy
from airlane_node.layout.build import BuildOptions
from airlane_node.layout.city import build
from airlane_node.layout.city.town import town_area
from airlane_node.layout.design import FLYABLE_RULES, flyable_design
from airlane_node.layout.grid import GRID_ORIGIN, grid_network
from airlane_node.scheduling.schedule import Schedule
from airlane_node.survey.ground import Ground
from airlane_node.survey.record import Survey, survey_document
from airlane_node.survey.sites import Place
from simulation.editions import renamed
from simulation.scenes import as_member, booked_or_none, stand_still, with_reply_lost
from support.city import square_round
from support.editions import assert_apart, network_file, paths_of
from support.federation import S
from support.flying import exactly, land_us, launch_us, report


@cache
def lanes():
    return grid_network(2, 2, design=flyable_design())


@cache
def city(separation_m=14, more=()):
    """Over the same four sites as `lanes`, with more room between aircraft."""
    design = flyable_design(replace(FLYABLE_RULES, separation_m=separation_m))
    options = BuildOptions(design=design, airway_spacing_m=250)
    survey = Survey(band_m=design.band_m, area=town_area(2 * lanes().reach_m + 600))
    built = build._with_airways(GRID_ORIGIN, survey, Ground(None, None), options, [])
    pads = (lanes().junctions[it.launch] for it in lanes().sites.values())
    places = [
        Place(f"P{n}", *GRID_ORIGIN.to_degrees(it.east_m, it.north_m)) for n, it in enumerate(pads)
    ]
    return build._with_sites(built, [*places[::-1], *more])


def publish(sim, network=None, survey=None, *, in_s=200, **options):
    path = network and network_file(sim.box.folder, network, survey)
    effect = sim.admin.publish_edition(starts=sim.now() + in_s * S, network=path, **options)
    sim.wait(3)
    return effect


def fates(effect):
    return {it["id"]: it["fate"] for it in to_plain(effect)["bookings"]}


def held(sim):
    return [it for client in sim.clients for it in client.flights() if it.legs]


def assert_sound(sim):
    sim.sync()
    assert sim.admin.audit().faults == ()
    for client in sim.clients:
        assert client.audit().faults == () and not client.status().alarms
    return assert_apart(sim.clients[0], held(sim))


def logged(sim):
    authority = sim.authority.authority
    entries = authority.log.entries(0, authority.ledger.tip.revision)
    return [LogEntry.FromString(it.payload) for it in entries]


def crowd_the_change(sim, starts_us, count=40):
    rng = random.Random(1)
    for number in range(count):
        a, b = rng.sample(["s1", "s2", "s3", "s4"], 2)
        start_us = starts_us + round(rng.uniform(-100, 60) * S)
        trip = sim.trip(a, b, between=(start_us, start_us + 40 * S), speed_mps=rng.uniform(8, 20))
        if number % 3 == 0:
            trip = replace(trip, to_site="", stops=[Stop(b, stay_s=45)])
        booked_or_none(sim.clients[number % 2], trip)


@pytest.mark.parametrize("change", ["lanes to city", "city to lanes", "lanes to lanes"])
def test_flights_of_both_editions_keep_the_larger_distance(simulated, change):
    if change == "city to lanes":
        sim = simulated(city().network, survey=survey_document(city().survey))
        new = lanes(), None
    else:
        sim = simulated(lanes())
        new = (city().network, city().survey) if "city" in change else (renamed(lanes(), 6), None)
    starts_us = publish(sim, *new).charter.starts_us
    crowd_the_change(sim, starts_us)
    flights = held(sim)
    assert {(it.reservation.edition, launch_us(it) >= starts_us) for it in flights} == {
        (0, False),
        (1, True),
    }
    assert assert_sound(sim) < 30, "the two editions never came near each other"


def test_that_check_fails_if_editions_do_not_mind_each_other(simulated):
    sim = simulated(lanes())
    starts_us = publish(sim, city().network, city().survey).charter.starts_us
    with patch.object(Schedule, "left_by_neighbours", lambda self, plan, free: free):
        crowd_the_change(sim, starts_us)
    with pytest.raises(AssertionError, match="too close"):
        assert_apart(sim.clients[0], held(sim))
    assert any("they must keep 22 m" in it for it in sim.admin.audit().faults)


def test_a_dry_run_foretells_each_bookings_fate_and_changes_nothing(simulated):
    sim = simulated(lanes())
    client = sim.clients[0]
    early = client.reserve(sim.trip("s1", "s2", in_s=100))
    moved, lost = (client.reserve(sim.trip("s1", it, in_s=900)) for it in ("s2", "s4"))
    whole = city().network
    gone = min(whole.sites.values(), key=lambda it: it.name != "P3")
    sites = [it for it in whole.sites.values() if it is not gone]
    smaller = whole.with_parts(whole.junctions.values(), whole.lanes.values(), sites)
    revision = sim.admin.status().revision

    effect = publish(sim, smaller, city().survey, dry_run=True)
    assert fates(effect) == {moved.id: "replanned", lost.id: "site_lost"}
    assert list(effect.sites_lost) == [lanes().site_name("s4")]
    assert (effect.before.sites, effect.after.sites) == (4, 3)
    assert effect.after.launches_per_hour == round(3 * 3_600 / (10 + 22 / 3 + 1))
    assert sim.admin.status().revision == revision

    assert fates(publish(sim, smaller, city().survey)) == fates(effect)
    assert client.flight(early.id) == early
    moved, lost = client.flight(moved.id), client.flight(lost.id)
    assert (moved.reason, moved.reservation.edition, moved.to_site) == ("replanned", 1, "s2")
    assert lost.state == "queued" and "edition 1 has no site" in lost.notice

    sim.admin.withdraw_edition(1)
    sim.wait(12)
    assert {(it.state, it.reservation.edition) for it in client.flights()} == {("accepted", 0)}
    assert_sound(sim)


def test_a_stricter_setting_keeps_bookings_and_hides_what_follows(sim):
    client = sim.clients[0]
    flight = client.reserve(sim.trip(in_s=900))
    assert fates(publish(sim, privacy="private", reason="asked for")) == {flight.id: "kept"}
    kept = client.flight(flight.id)
    assert (kept.legs, kept.reason, kept.reservation.edition) == (flight.legs, "carried_over", 1)
    assert [(it.edition, it.reason) for it in client.editions()] == [(0, ""), (1, "asked for")]
    seen = len(logged(sim))
    client.reserve(sim.trip("s2", "s8", in_s=900))
    assert not any(it.added.lane for it in logged(sim)[seen:])
    client.reserve(sim.trip("s2", "s8", in_s=30, span_s=10))
    assert logged(sim)[-1].added.lane
    sim.wait(200)
    assert to_plain(client.status().charter)["privacy"] == "private"
    flight.reservation.save(path := sim.box.folder / "old.json")
    assert type(flight.reservation).load(path, client.profile).legs == flight.legs
    assert_sound(sim)


@pytest.mark.parametrize("privacy", [Privacy.PRIVATE, Privacy.BLURRED])
def test_a_looser_setting_shows_nothing_until_the_operator_agrees(simulated, privacy):
    sim = simulated(None, 2, privacy)
    client = sim.clients[0]
    late = client.reserve(sim.trip(in_s=900))
    astride = client.reserve(sim.trip("s3", "s7", in_s=190, span_s=600))
    assert fates(publish(sim, privacy="open")) == {late.id: "left_to_operator"}
    sim.admin.close_lanes([astride.legs[0].lane], between=(sim.now(), sim.now() + 260 * S))
    sim.wait(30)
    assert not any(it.added.lane for it in logged(sim) if it.edition == 1)
    waiting = client.flight(late.id)
    assert waiting.state == "queued" and "would show more of it" in waiting.notice
    assert client.flight(astride.id).state == "queued"
    assert client.accept_offer(late.id).legs == late.legs
    assert logged(sim)[-1].edition == 1 and logged(sim)[-1].added.lane
    assert_sound(sim)


def test_an_open_edition_is_no_free_way_to_probe_a_private_one(simulated):
    sim = simulated(None, 2, Privacy.PRIVATE)
    starts_us = publish(sim, privacy="open").charter.starts_us
    rival = sim.clients[1]

    def probe(from_us):
        for number in range(150):
            rival.cancel(rival.reserve(exactly(sim, from_us + number * S)).id)

    probe(starts_us + 3 * 3_600 * S)
    with pytest.raises(LimitError, match="budget"):
        probe(starts_us)


def test_a_window_across_the_start_is_served_by_either_edition(simulated):
    sim = simulated(lanes())
    starts_us = publish(sim, city().network, city().survey).charter.starts_us
    client, trip = sim.clients[0], sim.trip("s1", "s4", between=(starts_us - S, starts_us + 90 * S))
    windows = client.windows(trip).windows
    assert (windows[0].start_us, windows[-1].end_us) == trip.between
    assert [client.reserve(trip).reservation.edition for _ in range(2)] == [0, 1]
    back = sim.trip("s4", "s1", between=(starts_us + 500 * S, starts_us + 900 * S))
    with pytest.raises(RefusedError, match="one edition"):
        client.reserve_all([sim.trip("s2", "s3", in_s=60, span_s=10), back])
    assert_sound(sim)


def test_closures_and_nonconforming_aircraft_hold_for_the_other_edition_too(simulated):
    sim = simulated(lanes())
    starts_us = publish(sim, city().network, city().survey).charter.starts_us
    client, rival = sim.clients
    closed = rival.reserve(exactly(sim, starts_us + 900 * S, "s2", "s3"))
    period = starts_us + 800 * S, starts_us + 1_200 * S
    polygon = square_round(closed.legs[0].start)
    assert sim.admin.close_lanes(polygons=[polygon], between=period, allow_no_lanes=True).revoked
    with pytest.raises(RefusedError, match="closure"):
        rival.reserve(exactly(sim, starts_us + 900 * S, "s2", "s3"))

    old = client.reserve(exactly(sim, starts_us - 3 * S, "s1", "s4"))
    new = rival.reserve(sim.trip("s1", "s2", between=(starts_us, starts_us + 200 * S)))
    sim.wait_until(starts_us - 10 * S)
    client.set_state(old.id, "activated")
    sim.wait_until(starts_us + 3 * S)
    stand_still(sim, old, 25)
    assert client.flight(old.id).state == "nonconforming"
    new = rival.flight(new.id)
    assert new.state == "queued" or new.times_moved


def test_a_flight_in_the_air_is_judged_and_diverted_under_its_own_edition(simulated):
    sim = simulated(lanes())
    starts_us = publish(sim, city().network, city().survey).charter.starts_us
    client = sim.clients[0]
    flight = client.reserve(exactly(sim, starts_us - 20 * S, "s1", "s4"))
    sim.wait_until(starts_us - 30 * S)
    client.set_state(flight.id, "activated")
    sim.wait_until(starts_us + 5 * S)
    assert client.network().HasField("chart")
    assert report(sim, client, flight).conforming and client.export(flight.id, "geojson")
    diverted = client.divert(flight.id)
    assert diverted.reservation.edition == 0 and land_us(diverted) <= land_us(flight)
    assert_sound(sim)


def test_a_booking_that_the_sweep_has_not_reached_is_not_cleared(sim):
    flight = sim.clients[0].reserve(sim.trip(in_s=260))
    with patch.object(editions, "is_sweeping", lambda _: False):
        publish(sim, privacy="private")
        sim.wait(220)
        with pytest.raises(RefusedError, match="booked under edition 0"):
            sim.clients[0].set_state(flight.id, "activated")
        sim.stop_authority()
    sim.start_authority()
    sim.wait(3)
    assert sim.clients[0].set_state(flight.id, "activated").reservation.edition == 1


def test_a_node_that_has_not_heard_of_it_books_nothing_under_it(simulated):
    sim = simulated(None, 1, Privacy.PRIVATE)
    sim.afflict("Follow", Fate((), None))
    publish(sim, privacy="open")
    with pytest.raises(UnavailableError, match="has yet to hear"):
        sim.clients[0].reserve(sim.trip(in_s=900))
    assert not any(it.added.lane for it in logged(sim))


def test_what_cannot_be_published_says_why(sim):
    old, admin = sim.network, sim.admin
    parts = old.junctions.values(), old.lanes.values(), old.sites.values()
    hills = [replace(it, ground_m=500) for it in lanes().junctions.values()]
    for error, words, network, options in [
        (InvalidInputError, "changes nothing", None, {"privacy": "open"}),
        (InvalidInputError, "from 150 s", None, {"privacy": "private", "in_s": 100}),
        (InvalidInputError, "no rule 'speed'", None, {"rules": {"speed": 1}}),
        (InvalidInputError, "separation_m must", None, {"rules": {"separation_m": float("nan")}}),
        (RefusedError, "unsafe", None, {"rules": {"separation_m": 200}}),
        (InvalidInputError, "--origin 40", Network(*parts, old.rules, Origin(1, 2)), {}),
        (InvalidInputError, "terrain", lanes().with_parts(hills, lanes().lanes.values(), []), {}),
    ]:
        with pytest.raises(error, match=words):
            publish(sim, network, **options)
    with pytest.raises(NotFoundError, match="no edition 1"):
        admin.withdraw_edition(1)

    def once():
        return admin.publish_edition(starts=starts_us, rules={"headway_s": 9})

    starts_us = sim.now() + 300 * S
    with_reply_lost(sim, "PublishEdition", once, "EditionService")
    assert once().charter.edition == 1
    with pytest.raises(RefusedError, match="edition 1 starts at"):
        publish(sim, privacy="private")
    with pytest.raises(RefusedError, match="edition 1 starts at"):
        sim.clients[0].propose(NetworkChange(remove_sites=["s1"]))
    sim.wait_until(starts_us)
    with pytest.raises(RefusedError, match="has started"):
        admin.withdraw_edition(1)


def test_it_waits_for_a_member_that_is_too_old_unless_told_not_to(sim):
    sim.stop_node(1)
    as_of_old = JoinRequest(address="127.0.0.1:1", network_format=3)
    as_member(sim, "Join", as_of_old, member=1)
    assert list(publish(sim, privacy="private", dry_run=True).members_too_old) == ["uss-2"]
    with pytest.raises(RefusedError, match="uss-2 is too old"):
        publish(sim, privacy="private")
    publish(sim, privacy="private", without_members=["uss-2"])
    with pytest.raises(RefusedError, match="upgrade airlane"):
        as_member(sim, "Join", as_of_old, member=1)


def test_editions_outlive_snapshots_and_restores_and_are_retired_when_unused(simulated):
    sim = simulated(lanes(), retention_s=60, snapshot_every_s=100)
    client = sim.clients[0]
    sim.back_up_authority()
    old = client.reserve(sim.trip("s1", "s4", in_s=150, span_s=10))
    publish(sim, city().network, city().survey, privacy="private")
    new = client.reserve(sim.trip("s1", "s4", in_s=3_000))
    sim.restore_authority()
    sim.start_authority()
    sim.wait(120)
    sim.renew_replica(1)
    assert [it.edition for it in sim.clients[1].editions()] == [0, 1]
    assert [client.flight(it.id).legs for it in (old, new)] == [old.legs, new.legs]
    assert_sound(sim)
    for _ in range(4):
        sim.advance_to(sim.now() + 300 * S)
        sim.wait(15)
        client.reserve(sim.trip("s2", "s3", in_s=3_000))
    sim.wait(3)
    assert [it.edition for it in client.editions()] == [1]
    sim.stop_authority()
    sim.start_authority()
    sim.renew_replica(1)
    assert len(paths_of(sim.clients[1], [client.flight(new.id)])) == 1
    assert client.export(old.id, "geojson") and client.audit().faults == ()
    assert publish(sim, privacy="open").charter.edition == 2


def test_a_longer_dwell_replans_a_flight_that_follows_too_soon_from_one_pad(simulated):
    sim = simulated(city().network, survey=survey_document(city().survey))
    (first, second), starts_us = sim.clients, sim.now() + 400 * S
    for launches_us in (starts_us, starts_us + 3_600 * S):
        first.reserve(exactly(sim, launches_us - 5 * S, "P0", "P1"))
        second.reserve(sim.trip("P0", "P2", between=(launches_us, launches_us + 200 * S)))
    publish(sim, in_s=400, rules={"pad_dwell_s": 40})
    sim.wait(15)
    assert len(held(sim)) == 4
    assert_sound(sim)


def test_flights_in_a_row_are_kept_and_a_restore_revokes_none_that_is_aloft(simulated):
    sim = simulated(lanes())
    (first, second), starts_us = sim.clients, sim.now() + 200 * S
    leader = first.reserve(exactly(sim, starts_us - 5 * S, "s1", "s4"))
    second.reserve(sim.trip("s1", "s4", between=(starts_us, starts_us + 200 * S)))
    later = starts_us + 3_600 * S, starts_us + 4_000 * S
    row = [second.reserve(sim.trip("s1", "s4", between=later)) for _ in range(3)]
    sim.back_up_authority()
    publish(sim, privacy="private")
    assert [second.flight(it.id).reason for it in row] == ["carried_over"] * 3
    sim.wait_until(starts_us - 15 * S)
    first.set_state(leader.id, "activated")
    sim.wait_until(starts_us - 3 * S)
    sim.restore_authority()
    sim.start_authority()
    sim.wait(8)
    assert first.flight(leader.id).state == "activated"


def test_a_closed_lane_closes_no_more_in_an_edition_that_has_it_too(simulated):
    sim = simulated(network := lanes())
    flight = sim.clients[0].reserve(sim.trip("s1", "s2", in_s=900))
    used = [network.lanes[leg.lane] for leg in flight.legs]
    side = next(it for lane in used for it in network.lanes_out.get(lane.end, ()) if it not in used)
    sim.admin.close_lanes([side.id], between=(sim.now(), sim.now() + 86_400 * S))
    publish(sim, privacy="private")
    assert sim.clients[0].flight(flight.id).reason == "carried_over"
    assert side.id in sim.authority.authority.ledger.of(1).schedule.blocked(
        sim.admin.status().blocks[0].id, [side.id]
    )


def test_an_aircraft_that_strays_far_from_its_lanes_stops_the_other_editions_flights(simulated):
    east_m = max(it.east_m for it in lanes().junctions.values()) + 220
    ends = (("A", -60), ("B", 60))
    places = [Place(name, *GRID_ORIGIN.to_degrees(east_m, north_m)) for name, north_m in ends]
    town, sim = city(more=tuple(places)), simulated(lanes())
    starts_us = publish(sim, town.network, town.survey).charter.starts_us
    first, second = sim.clients
    stray = first.reserve(exactly(sim, starts_us - 20 * S, "s1", "s4"))
    other = second.reserve(exactly(sim, starts_us + 40 * S, "A", "B"))
    sim.wait_until(starts_us - 30 * S)
    first.set_state(stray.id, "activated")
    sim.wait_until(starts_us + 20 * S)
    while sim.now() < starts_us + 35 * S:
        list(first.telemetry([Position(stray.id, sim.now(), *other.legs[0].end)]))
        sim.wait(1)
    with pytest.raises(RefusedError):
        second.set_state(other.id, "activated")


@pytest.mark.parametrize("is_queued", [False, True])
def test_to_be_ready_later_is_not_to_accept_less_privacy(simulated, is_queued):
    client = (sim := simulated(None, 2, Privacy.PRIVATE)).clients[0]
    flight = client.reserve(sim.trip(in_s=100, span_s=900))
    ready_us = publish(sim, privacy="open").charter.starts_us + 60 * S
    if is_queued:
        client.set_state(flight.id, "activated")
        assert client.ready(flight.id, at=ready_us, on_pad=True).state == "queued"
    else:
        with pytest.raises(RefusedError, match="would show more of it"):
            client.ready(flight.id, at=ready_us)
    sim.wait(15)
    assert not any(it.added.lane for it in logged(sim))
    if is_queued:
        assert launch_us(client.accept_offer(flight.id)) >= ready_us


def test_a_longer_headway_holds_in_lanes_that_have_their_own(simulated):
    sim = simulated(lanes())
    effect = publish(sim, rules={"headway_s": 90})
    later = sim.now() + 900 * S, sim.now() + 1_800 * S
    first, second = (it.reserve(sim.trip("s1", "s4", between=later)) for it in sim.clients)
    assert launch_us(second) - launch_us(first) >= 90 * S
    assert effect.after.lane_flights_per_hour == 40


def test_a_fetched_city_is_whole_but_is_no_edition_as_it_has_no_survey(simulated):
    sim = simulated(city().network, survey=survey_document(city().survey))
    fetched = network_from_document(network_document(sim.clients[0].network()))
    assert fetched.chart.packed == city().network.chart.packed and fetched.chart.packed.open_ground
    with pytest.raises(InvalidInputError, match="has no survey"):
        publish(sim, fetched, privacy="private")


def test_an_ending_in_an_old_edition_names_the_entry_that_lifts_its_block(simulated):
    client = (sim := simulated(lanes(), 2, Privacy.PRIVATE)).clients[0]
    starts_us = publish(sim, rules={"headway_s": 30}).charter.starts_us
    flight = client.reserve(exactly(sim, starts_us - 5 * S, "s1", "s4"))
    sim.wait_until(starts_us - 10 * S)
    client.set_state(flight.id, "activated")
    sim.wait_until(land_us(flight) + 30 * S)
    client.set_state(flight.id, "contingent")
    client.set_state(flight.id, "ended")
    ended = sim.authority.authority.bookings.get("uss-1", flight.id).stated
    assert ended.revision == next(it.revision for it in logged(sim) if it.blocks_removed)
