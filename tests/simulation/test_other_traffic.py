"""Tracks, outside volumes and emergency circles, in virtual time."""

import asyncio
import json
import math
from dataclasses import replace

import numpy as np
import pytest

from airlane.v1.admin_pb2 import PlaneCorner, Polygon
from airlane.v1.traffic_pb2 import TimedVolume
from airlane_client import (
    AsyncClient,
    AsyncTrafficClient,
    Datum,
    InvalidInputError,
    LimitError,
    NotAllowedError,
    NotFoundError,
    RefusedError,
    StaleVersionError,
    Target,
    TrafficClient,
)
from airlane_client.readers.f3548 import read_entities
from airlane_node.airspace.prediction import TRAFFIC_SEPARATION_M
from airlane_node.authority.operations import circles, outside_volumes
from airlane_node.authority.operations.tracking import MAX_TRACKS
from airlane_node.layout.grid import grid_network
from simulation.town import crowded_town
from support.city import far_apart, sampled
from support.federation import S
from support.flying import blocks, exactly, launch_us, when
from support.traffic import allowed_feed, outsider_profile

GROUND = Datum(ground_height_m=1_300)
NETWORKS = {"grid": lambda: grid_network(3, 3), "city": lambda: crowded_town().network}


@pytest.fixture(params=NETWORKS)
def anywhere(request, simulated):
    return simulated(NETWORKS[request.param](), operators=1)


@pytest.fixture
def sim(simulated):
    return simulated(operators=1)


def target(sim, name="abc123", at=(0, 0), velocity=(0, 0, 0), **height):
    return Target(name, sim.now(), metres=at, velocity_mps=velocity, **height or {"up_m": 60})


def halfway(sim, flight):
    time_us = (launch_us(flight) + flight.legs[-1].exit_us) // 2
    return time_us, sampled(sim.network, flight.legs, np.array([time_us]))[0]


def circle(point, start_us=None, end_us=None, **heights):
    outline = Polygon(plane_corners=[PlaneCorner(east_m=point[0], north_m=point[1])], radius_m=30)
    return TimedVolume(outline=outline, start_us=start_us, end_us=end_us, **heights)


def sources(client):
    return list(client.status().members.traffic_sources)


def test_flights_on_the_ground_and_new_ones_keep_clear_of_a_helicopter(anywhere):
    sim, (client,) = anywhere, anywhere.clients
    trip = sim.trip(*far_apart(sim.network), in_s=10, span_s=300, policy="earliest")
    flight = client.reserve(trip)
    meeting_us, (east_m, north_m, up_m) = halfway(sim, flight)
    start_us = sim.now()

    def least_m(legs):
        times_us = np.arange(start_us, start_us + 90 * S, S // 10)
        path = np.array([(east_m + 30 * (it - meeting_us) / S, north_m, up_m) for it in times_us])
        apart_m = np.linalg.norm(sampled(sim.network, legs, times_us) - path, axis=1)
        return np.nanmin([*apart_m, math.inf])

    assert least_m(flight.legs) < 5
    at = east_m - 30 * (meeting_us - start_us) / S, north_m
    tally = allowed_feed(sim).report_targets([target(sim, at=at, velocity=(30, 0, 0), up_m=up_m)])
    assert tally.tracked == 1
    moved = when(client, flight, lambda it: it.state == "accepted" and it.legs != flight.legs)
    assert least_m(moved.legs) > TRAFFIC_SEPARATION_M
    assert least_m(client.reserve(trip).legs) > TRAFFIC_SEPARATION_M


def test_a_track_is_written_only_when_it_must_be_and_expires(sim):
    feed, began_us = allowed_feed(sim), sim.now()
    feed.report_targets([])
    starts_us = set()
    for _ in range(45):
        at = -900 + 25 * (sim.now() - began_us) / S, 0
        feed.report_targets([target(sim, at=at, velocity=(25, 0, 0))])
        (block,) = blocks(sim)
        assert block.period.end_us > sim.now() + 60 * S
        starts_us.add(block.period.start_us)
        sim.wait(1)
    assert len(starts_us) == 3
    feed.report_targets([target(sim, at=(at[0] + 25, 0), velocity=(24, 7, 0))])
    assert blocks(sim)[0].velocity_mps == [24, 7, 0]
    sim.advance_to(sim.now() + 96 * S)
    sim.wait(2)
    assert not sim.authority.authority.ledger.blocks


def test_targets_that_do_not_matter_write_nothing(sim):
    feed, other = allowed_feed(sim), allowed_feed(sim, "roof")
    other.report_targets([target(sim, "ABC123")])
    revision = feed.report_targets([]).revision
    sim.wait(1)
    tally = feed.report_targets(
        [
            target(sim),
            replace(target(sim, at=(500, 0)), time_us=sim.now() - 5 * S),
            target(sim, "far", at=(20_000, 0), velocity=(-50, 0, 0)),
            target(sim, "high", up_m=900),
            target(sim, "airliner", pressure_altitude_m=12_000),
            replace(target(sim, "old"), time_us=sim.now() - 21 * S),
            replace(target(sim, "early"), time_us=sim.now() + 6 * S),
            target(sim, "nan", at=(math.nan, 0)),
            target(sim, "bolide", velocity=(5_000, 0, 0)),
            Target("pole", sim.now(), degrees=(91, 0)),
        ]
    )
    assert (tally.tracked, tally.distant, tally.stale, tally.invalid) == (1, 3, 2, 3)
    assert tally.revision == revision
    assert feed.report_targets([target(sim, "diving", velocity=(0, 0, -9), up_m=900)]).tracked


@pytest.mark.parametrize(
    ("height", "datum", "lacks", "spread_m"),
    [
        ({"ellipsoid_height_m": 1_380}, GROUND, [], (40, 50)),
        ({"ellipsoid_height_m": 1_380}, Datum(), ["ground_height_m"], (4_000, 6_000)),
        # The ground is 1,317 m above the sea, and at 993 hPa an altimeter reads 170 m high.
        (
            {"pressure_altitude_m": 1_567},
            replace(GROUND, geoid_height_m=-17, qnh_hpa=993),
            [],
            (40, 60),
        ),
        (
            {"pressure_altitude_m": 1_567},
            replace(GROUND, geoid_height_m=-17),
            ["qnh_hpa"],
            (500, 700),
        ),
        ({"up_m": None}, GROUND, [], (20, 100)),
    ],
)
def test_a_height_is_never_guessed(sim, height, datum, lacks, spread_m):
    assert allowed_feed(sim).report_targets([target(sim, **height)], datum).datum_lacks == lacks
    first = blocks(sim)[0].movements[0]
    assert spread_m[0] < first.height_spread_m < spread_m[1]
    if "up_m" not in height:
        assert abs(first.ends_m[2] - 80) < (first.height_spread_m if lacks else 1)


def test_a_target_with_no_velocity_may_go_anywhere(sim):
    allowed_feed(sim).report_targets([target(sim, velocity=None)])
    (only,) = blocks(sim)[0].movements
    assert only.clearance_m > TRAFFIC_SEPARATION_M + 50 * (only.exit_us - only.entry_us) / S > 600


def test_only_allowed_sources_report_and_allowances_outlast_a_restore(sim):
    member = TrafficClient(sim.box.profiles[0], authority=sim.authority.address)
    namesake = allowed_feed(sim, "uss-1")
    with pytest.raises(NotAllowedError, match="allow-traffic --member uss-1"):
        member.report_targets([])
    with pytest.raises(NotAllowedError):
        member.report_volumes("a", [circle((0, 0))])
    sim.back_up_authority()
    sim.admin.allow_traffic("uss-1", is_member=True)
    sim.sync()
    sim.restore_authority()
    sim.start_authority()
    sim.wait(10)
    assert member.report_targets([target(sim)]).tracked == 1
    namesake.report_volumes("a", [circle((0, 0))])
    sim.admin.disallow_traffic("uss-1", lift_blocks=True)
    with pytest.raises(NotAllowedError, match="--feed uss-1"):
        namesake.report_targets([])
    assert [it.source for it in blocks(sim)] == ["member uss-1"]


def test_a_feed_that_stops_raises_an_alarm_and_an_empty_sky_does_not(sim):
    feed, (client,) = allowed_feed(sim), sim.clients
    for _ in range(10):
        feed.report_targets([])
        sim.wait(2)
    assert [(it.is_live, it.silent_since_us) for it in sources(client)] == [(True, 0)]
    for _ in range(9):  # with a wrong clock, it might as well be silent
        feed.report_targets([replace(target(sim), time_us=sim.now() - 3_600 * S)])
        sim.wait(2)
    assert sources(sim.admin)[0].silent_since_us and sources(client) == sources(sim.admin)
    feed.report_targets([])
    assert not sources(sim.admin)[0].silent_since_us


def test_a_flood_keeps_the_worst_threats_and_lets_bookings_through(sim):
    feed, other = allowed_feed(sim), allowed_feed(sim, "roof")
    other.report_targets([target(sim, "bbbbbb", at=(-3_000, 0), velocity=(30, 0, 0))])
    crowd = [target(sim, f"t{n}", at=(-3_000, n / 10), velocity=(30, 0, 0)) for n in range(1_000)]

    async def book_in_the_flood():
        async with (
            AsyncTrafficClient(feed.profile) as loud,
            AsyncClient(sim.box.profiles[0]) as uss,
        ):
            flood = asyncio.create_task(loud.report_targets(crowd))
            await asyncio.sleep(0.05)
            await uss.reserve(sim.trip())
            assert not flood.done()
            return await flood

    tally = sim.run(book_in_the_flood())
    assert (tally.tracked, tally.dropped) == (MAX_TRACKS, 1_000 - MAX_TRACKS)
    feed.report_targets([*crowd, target(sim, "aaaaaa")])
    held = {it.id for it in blocks(sim)}
    assert len(held) == MAX_TRACKS + 1 and {"track-aaaaaa", "track-bbbbbb"} < {
        it[:12] for it in held
    }
    assert [bool(it.flooded_since_us) for it in sources(sim.admin)] == [False, True]
    sim.advance_to(sim.now() + 31 * S)
    feed.report_targets([])
    assert not sources(sim.admin)[1].flooded_since_us


def test_airlane_avoids_its_own_export_and_only_while_each_volume_lasts(anywhere, tmp_path):
    sim, (client,), feed = anywhere, anywhere.clients, allowed_feed(anywhere)
    ends, start_us = far_apart(sim.network), sim.now() + 600 * S
    flight = client.reserve(exactly(sim, start_us, *ends))
    (path := tmp_path / "flight.json").write_text(
        json.dumps(client.export(flight.id, "f3548", ground_height_m=1_300))
    )
    ((name, volumes, _),) = read_entities(path)
    answer = feed.report_volumes(name, volumes, GROUND)
    assert (answer.revoked, list(answer.datum_lacks)) == (1, [])
    client.cancel(when(client, flight, lambda it: it.state == "queued").id)
    with pytest.raises(RefusedError):
        client.reserve(exactly(sim, start_us, *ends))
    # Most of a flight behind, it is in the block's period and in none of its volumes'.
    later_us = start_us + (flight.legs[-1].exit_us - start_us) * 3 // 4
    client.cancel(client.reserve(exactly(sim, later_us, *ends)).id)
    feed.report_volumes(name, volumes, Datum(ground_height_m=1_000))  # so they are 300 m up
    client.cancel(client.reserve(exactly(sim, start_us, *ends)).id)
    assert feed.report_volumes(name, volumes).datum_lacks == ["ground_height_m"]
    with pytest.raises(RefusedError):
        client.reserve(exactly(sim, start_us, *ends))
    assert feed.report_volumes(name, []).withdrawn
    client.reserve(exactly(sim, start_us, *ends))


def test_volumes_are_replaced_by_id_and_bounded(sim, monkeypatch):
    feed, other, end_us = allowed_feed(sim), allowed_feed(sim, "roof"), sim.now() + 600 * S
    first = feed.report_volumes("a", [circle((0, 0), 0, end_us)], version=2)
    assert feed.report_volumes("a", [circle((0, 0), 0, end_us)], version=2) == first
    with pytest.raises(StaleVersionError, match="version 2"):
        feed.report_volumes("a", [circle((200, 0))], version=1)
    assert not other.report_volumes("a", []).withdrawn
    assert feed.report_volumes("a", [circle((200, 200))], version=3).cut_short
    assert len(blocks(sim)) == 1 and blocks(sim)[0].lanes != first.block.lanes
    monkeypatch.setattr(outside_volumes, "MAX_REPORTS_HELD", 1)
    with pytest.raises(LimitError):
        feed.report_volumes("b", [circle((0, 0))])
    with pytest.raises(InvalidInputError, match="volume 2: its lower height is above"):
        feed.report_volumes("a", [circle((0, 0)), circle((0, 0), lower_m=9, upper_m=1)])
    gone = [circle((50_000, 0)), circle((0, 0), 0, sim.now() - S)]
    assert feed.report_volumes("a", gone).withdrawn and not blocks(sim)


def test_volumes_below_the_ground_are_refused_and_replace_nothing(anywhere):
    feed = allowed_feed(anywhere)
    held = feed.report_volumes("crane", [circle((0, 0), upper_m=1_420)], GROUND).block
    with pytest.raises(InvalidInputError, match="below the ground"):
        feed.report_volumes("crane", [circle((0, 0), upper_m=120)], GROUND)
    assert [it.id for it in blocks(anywhere)] == [held.id]


def test_an_emergency_service_closes_and_reopens_only_its_own_circles(anywhere, monkeypatch):
    sim, (client,) = anywhere, anywhere.clients
    fire, police = (
        TrafficClient(outsider_profile(sim, "emergency", it)) for it in ("fire", "police")
    )
    flight = client.reserve(sim.trip(*far_apart(sim.network), span_s=1_800))
    centre = sim.network.origin.to_degrees(*sim.network.ends(flight.legs[0].lane)[0][:2])
    asked = {"degrees": centre, "radius_m": 100, "between": (sim.now(), sim.now() + 900 * S)}
    closed = fire.close_circle(**asked)
    assert closed.revoked == 1 and fire.close_circle(**asked).revision == closed.revision
    when(client, flight, lambda it: it.legs and launch_us(it) > closed.block.period.end_us)
    with pytest.raises(NotFoundError):
        police.reopen_circle(closed.block.id)
    for wrong in ({"radius_m": 5_001}, {"between": (sim.now(), sim.now() + 90_000 * S)}):
        with pytest.raises(InvalidInputError):
            fire.close_circle(**asked | wrong)
    monkeypatch.setattr(circles, "MAX_CIRCLES", 1)
    with pytest.raises(LimitError):
        fire.close_circle(**asked | {"radius_m": 200})
    fire.reopen_circle(closed.block.id)
    assert not blocks(sim)
