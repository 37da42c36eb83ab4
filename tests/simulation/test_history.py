"""A node's record of its flights, and what it survives."""

from dataclasses import replace

import pytest

from airlane_client import (
    Client,
    InvalidInputError,
    NotFoundError,
    RefusedError,
    Reservation,
    Stop,
    UnavailableError,
)
from airlane_client.reports.history_files import statistics_of
from airlane_node.survey.record import survey_document
from airlane_node.transport.settings import set_setting
from airlane_node.uss.operations import history_reader
from simulation.scenes import airborne, blocked, cleared, track, with_reply_lost
from support import deliveries
from support.callers import issue, regulator
from support.federation import S
from support.flying import exactly, land_us, launch_us, report

DAY_US = 86_400 * S


def history(sim, client=None, **options):
    between = sim.now() - 200 * DAY_US, sim.now() + DAY_US
    return list((client or sim.clients[0]).history(between=between, **options).flights)


def whole(sim, flight):
    return sim.clients[0].history(flight.id, with_paths=True, with_reservations=True).flights[0]


def deeds(found):
    return [(it.actor.split()[0], it.what) for it in found.events]


def restart_with(sim, **settings):
    sim.stop_node(0)
    for name, value in settings.items():
        set_setting(sim.box.nodes[0].config, name, value)
    sim.start_node(0)
    sim.sync()


def test_it_says_who_did_what_when_and_why_and_keeps_every_version(sim):
    client, asked_us = sim.clients[0], sim.now()
    first = client.reserve(sim.trip(in_s=60, aircraft="Kite", purpose="blood"))
    sim.admin.close_lanes([first.legs[0].lane], between=(sim.now(), launch_us(first) + 20 * S))
    sim.wait(2)
    with pytest.raises(RefusedError):
        client.land(first.id)
    moved = client.flight(first.id)
    client.set_state(first.id, "activated")
    sim.wait_until(launch_us(moved) + S)
    client.set_state(first.id, "ended")
    found = whole(sim, first)
    assert deeds(found) == [
        *(("client", "asked to book"), ("authority", "accepted")),
        *(("authority", "queued"), ("authority", "accepted")),
        *(("client", "asked to land"), ("node", "refused")),
        *(("client", "asked to activate"), ("authority", "activated")),
        *(("client", "asked to end"), ("authority", "ended")),
    ]
    assert "closure" in found.events[2].why and "has not launched" in found.events[5].why
    times_us = [it.time_us for it in found.events]
    assert times_us == sorted(times_us) and 0 <= times_us[0] - asked_us < S
    versions = [Reservation._verified(it, client.profile.trust) for it in found.reservations]
    assert [it.version for it in versions] == [1, 2, 3, 4, 5]
    assert [it.path.time_us[0] for it in found.plans] == [launch_us(first), launch_us(moved)]
    assert found.facts.delay_us == launch_us(moved) - first.desired_us > 20 * S


def test_time_in_conformance_is_counted_from_the_track(sim):
    flight = airborne(sim, 1)
    track(sim, flight, 16)
    track(sim, flight, 4, above_m=30)
    found = whole(sim, flight)
    assert list(found.track.conforming) == [True] * 16 + [False] * 4
    assert found.track.deviation_m[-1] == pytest.approx(30, abs=2)
    assert found.tracked_us == pytest.approx(20 * S, abs=S // 2)
    assert found.conforming_us == pytest.approx(16 * S, abs=S // 2)
    assert found.facts.incident and ("node", "nonconforming") in deeds(found)
    assert statistics_of([found])[0]["meets_f3548_share"] is False


def test_a_silence_counts_as_neither_and_a_flood_of_positions_is_thinned(sim):
    flight = airborne(sim, 1)
    track(sim, flight, 3)
    sim.wait(20)
    for _ in range(50):
        report(sim, sim.clients[0], flight)
        sim.wait(0.02)
    found = whole(sim, flight)
    assert 5 <= len(found.track.time_us) <= 7 and found.tracked_us < 4 * S


def test_refusals_are_kept_with_their_reasons_and_counted_by_group(sim):
    client, flight = sim.clients[0], cleared(sim)
    taken = exactly(sim, launch_us(flight) + S, operator="Post", aircraft="Kite")
    for trip in (taken, taken, sim.trip(range_m=10, operator="Post")):
        with pytest.raises(RefusedError):
            client.reserve(trip)
    late = client.reserve(sim.trip("s3", "s7", operator="Pizza"))
    sim.admin.close_lanes([late.legs[0].lane], between=(sim.now(), launch_us(late) + 90 * S))
    sim.wait(2)
    figures = {(it["by"], it["name"]): it for it in statistics_of(history(sim))}
    assert figures["operator", "Post"]["refusals"] == {"no_slot": 2, "battery": 1}
    assert figures["aircraft", "Kite of Post"]["refused"] == 2
    assert [figures["site", it]["late"] for it in ("s1", "s3")] == [0, 1]
    assert [figures["all", ""][it] for it in ("booked", "flown", "refused")] == [2, 1, 3]
    assert "no safe launch time" in history(sim, only="refused")[0].events[-1].why


def test_a_request_that_is_repeated_after_a_lost_reply_is_one_flight(sim):
    client, trip = sim.clients[0], sim.trip()
    with_reply_lost(sim, "Reserve", lambda: client.reserve(trip, key="k"))
    client.reserve(trip, key="k")
    (found,) = history(sim)
    assert deeds(found) == [("client", "asked to book"), ("authority", "accepted")]


def test_filters_and_pages(sim):
    client = sim.clients[0]
    ids = [
        client.reserve(sim.trip(*ends, in_s=600 + 100 * at, aircraft=f"Æ{at % 2}")).id
        for at, ends in enumerate([("s1", "s9"), ("s2", "s9"), ("s9", "s3")] * 2)
    ]
    client.cancel(ids[0])

    def found(**options):
        return [ids.index(it.id) for it in history(sim, **options)]

    assert (found(aircraft="æ1"), found(site="S3"), found(only="Cancelled")) == (
        [1, 3, 5],
        [2, 5],
        [0],
    )
    between, pages, after = (sim.now(), sim.now() + DAY_US), [], ""
    while not pages or after:
        page = client.history(between=between, site="s9", limit=4, after=after)
        pages, after = [*pages, [it.id for it in page.flights]], page.next_page_token
    assert pages == [ids[:4], ids[4:]]
    third_us = launch_us(client.flight(ids[2]))
    assert ids[2] in [it.id for it in client.history(between=(third_us + S,) * 2).flights]
    assert ids[2] not in [it.id for it in client.history(between=(third_us - S,) * 2).flights]
    for options, cause in (({"only": "lost"}, "not one of"), ({"after": "x"}, "page token")):
        with pytest.raises(InvalidInputError, match=cause):
            found(**options)


def test_an_operators_certificate_finds_no_other_operators_record(sim):
    own, other = (sim.clients[0].reserve(sim.trip(operator=it)) for it in ("Post", "Pizza"))
    with pytest.raises(RefusedError):
        sim.clients[0].reserve(exactly(sim, launch_us(own), operator="Pizza"))
    with Client(issue(sim, "uss-1", "client", "uss-1", operator="Post")) as post:
        assert [it.id for it in history(sim, post)] == [own.id]
        assert not history(sim, post, operator="Pizza")
        for read in (post.history, post.incident):
            with pytest.raises(NotFoundError):
                read(other.id)
    assert not history(sim, sim.clients[1])


@pytest.mark.parametrize("how", ["restart", "backup", "full disk", "new replica"])
def test_the_record_survives(sim, how):
    flight = airborne(sim, 1)
    if how == "full disk":
        sim.fill_disk("node 0")
    track(sim, flight, 8)
    sim.clients[0].set_state(flight.id, "contingent")
    sim.fill_disk("node 0", is_full=False)
    before = whole(sim, flight)
    assert len(before.track.time_us) == 8 and ("node", "contingent") in deeds(before)
    if how == "backup":
        sim.back_up_node(0)
        sim.restore_node(0)
    elif how == "new replica":
        sim.renew_replica(0)
    else:
        restart_with(sim)
    sim.sync()
    after = whole(sim, flight)
    assert (after.track, after.plans) == (before.track, before.plans)
    assert after.events[: len(before.events)] == list(before.events)


def test_a_flight_that_a_backup_lacks_comes_back_into_the_history(sim):
    sim.back_up_node(0)
    flight = sim.clients[0].reserve(sim.trip())
    sim.restore_node(0)
    sim.wait(3)
    assert [(it.id, it.facts.booked) for it in history(sim)] == [(flight.id, True)]


def test_it_outlives_the_flight_and_goes_with_its_own_retention(sim):
    restart_with(sim, retention_s=60, history_retention_s=3 * 86_400)
    flight = airborne(sim, 1)
    track(sim, flight, 3)
    sim.wait_until(land_us(flight))
    sim.clients[0].set_state(flight.id, "ended")
    before = whole(sim, flight)
    sim.advance_to(sim.now() + 2 * DAY_US)
    sim.wait(610)
    assert not sim.clients[0].flights(include_cancelled=True)
    assert whole(sim, flight) == before
    sim.advance_to(sim.now() + 2 * DAY_US)
    sim.wait(610)
    database = sim.nodes[0].node.store.database
    assert not any(
        database.value(f"SELECT count(*) FROM {it}") for it in ("events", "tracks", "journal")
    )


def test_a_nodes_clock_that_steps_ahead_forgets_no_history(sim):
    flight = sim.clients[0].reserve(sim.trip())
    sim.clock_errors_us["node 0"] = 400 * DAY_US
    sim.wait(610)
    sim.clock_errors_us.clear()
    assert [it.id for it in history(sim)] == [flight.id]


def test_tracks_can_be_discarded(sim):
    restart_with(sim, tracks="discarded")
    track(sim, flight := airborne(sim, 1), 3)
    assert not whole(sim, flight).track.time_us and whole(sim, flight).plans


def test_a_trade_or_a_queue_that_ends_in_a_booking_is_no_refusal(sim):
    held = sim.clients[1].reserve(replace(sim.trip(), flexible=True))
    sim.clients[0].reserve(exactly(sim, launch_us(held)), trade=True)
    assert [(it.facts.booked, it.facts.refusal) for it in history(sim)] == [(True, 0)]


def test_a_stuck_retry_loop_hides_nothing(sim, monkeypatch):
    monkeypatch.setattr(history_reader, "MAX_EVENTS", 10)
    flight = airborne(sim)
    for _ in range(15):
        sim.clients[0].set_state(flight.id, "ended")
    assert whole(sim, flight).facts.flown and len(whole(sim, flight).reservations) == 3


@pytest.mark.parametrize(
    ("server", "part"), [("node", "tracks"), ("authority", "journal_by_length")]
)
def test_damage_to_the_record_stops_the_record_and_no_flight(sim, server, part):
    flight, is_node = airborne(sim, 1), server == "node"
    database = sim.nodes[0].node.store.database if is_node else sim.authority.authority.database
    page = database.value("SELECT rootpage FROM sqlite_master WHERE name = ?", [part])
    size = database.value("PRAGMA page_size")
    sim.stop_node(0) if is_node else sim.stop_authority()
    with database.path.open("r+b") as file:
        file.seek((page - 1) * size)
        file.write(b"\xff" * size)
    sim.start_node(0) if is_node else sim.start_authority()
    sim.sync()
    track(sim, flight, 8, above_m=40)
    assert blocked(sim) and sim.clients[0].reserve(sim.trip(in_s=900)).legs
    with pytest.raises(UnavailableError, match="damaged"):
        history(sim) if is_node else regulator(sim).record(between=(sim.now(), sim.now()))


def test_a_stop_that_is_not_allowed_is_not_counted_as_a_full_sky(simulated):
    sim = simulated(deliveries.NETWORK, 1, survey=survey_document(deliveries.SURVEY))
    stop = Stop(deliveries.degrees(*deliveries.FLATS), hover_s=30, hover_m=10)
    with pytest.raises(RefusedError, match="under a building"):
        sim.clients[0].deliver(deliveries.delivery(sim, stop))
    assert statistics_of(history(sim))[0]["refusals"] == {"not_planned": 1}
