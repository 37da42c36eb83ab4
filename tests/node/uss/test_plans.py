"""Alternatives, deadlines, wind, flights booked together, and rescheduling."""

import math

import pytest

from airlane_client import InvalidInputError, RefusedError, StaleVersionError
from airlane_core.model.times import format_time
from airlane_node.uss.background.flight_queue import OFFER_KEPT_US
from support.federation import S
from support.flying import airlane, exactly, land_us, lanes_of, launch_us, when


def close(fed, lanes, start_us, end_us):
    closed = fed.admin.close_lanes(lanes, between=(start_us, end_us))
    fed.sync()
    return closed


def test_alternatives_go_round_a_closure_but_not_beyond_the_range(fed):
    client, start_us = fed.clients[0], fed.now() + 600 * S
    direct = client.windows(exactly(fed, start_us, to_site="s3")).legs
    shut = direct[3].lane
    close(fed, [shut], start_us, start_us + 600 * S)
    with pytest.raises(RefusedError, match="no safe launch time"):
        client.reserve(exactly(fed, start_us, to_site="s3"))
    direct_m = sum(fed.network.length_m[leg.lane] for leg in direct)
    with pytest.raises(RefusedError):
        client.reserve(
            exactly(fed, start_us, to_site="s3", alternatives=True, range_m=direct_m + 1)
        )
    flight = client.reserve(exactly(fed, start_us, to_site="s3", alternatives=True))
    assert shut not in lanes_of(flight)
    assert (launch_us(flight), flight.to_site) == (start_us, "s3")


def test_a_deadline_brings_the_launch_forward_or_the_speed_up(fed):
    client, start_us = fed.clients[0], fed.now() + 600 * S
    late = {"between": (start_us, start_us + 300 * S), "desired": start_us + 300 * S}
    flight = client.reserve(fed.trip(**late, arrive_by=start_us + 200 * S))
    assert land_us(flight) == start_us + 200 * S
    hurried = {"arrive_by": start_us + land_us(flight) - launch_us(flight) - 5 * S}
    with pytest.raises(RefusedError, match="that arrives by"):
        client.reserve(fed.trip(**late, **hurried))
    faster = client.reserve(fed.trip(**late, **hurried, alternatives=True, airspeed_mps=(0, 25)))
    assert land_us(faster) <= hurried["arrive_by"]
    assert 15 < max(leg.speed_mps for leg in faster.legs) <= 25


def test_every_ground_speed_can_be_held_in_the_wind(fed):
    times = [format_time(fed.now() + seconds * S) for seconds in (600, 900)]
    trip = "reserve", "--from", "s1", "--to", "s9", "--between", *times, "--airspeed", 0, 16
    legs = airlane(fed, *trip, "--wind", -6, 0)["legs"]
    airspeeds_mps = []
    for leg in legs:
        start, end = fed.network.ends(leg["lane"])
        scale = leg["speed_mps"] / math.dist(start, end)
        velocity = [(q - p) * scale for p, q in zip(start, end, strict=True)]
        airspeeds_mps.append(math.dist(velocity, (-6, 0, 0)))
    assert max(airspeeds_mps) == pytest.approx(16, abs=0.05)
    assert max(airspeeds_mps) <= 16 + 1e-6
    with pytest.raises(RefusedError):
        fed.clients[0].reserve(fed.trip(airspeed_mps=(0, 16), wind_mps=(-20, 0)))
    with pytest.raises(InvalidInputError, match="airspeed"):
        fed.clients[0].reserve(fed.trip(wind_mps=(1, 0)))


def out_and_back(fed, start_us, back_by_s=900):
    back = {"between": (start_us, start_us + back_by_s * S), "policy": "earliest"}
    return [
        fed.trip(between=(start_us, start_us + 300 * S)),
        fed.trip("s9", "s1", **back, turnaround_s=60),
    ]


def test_out_and_back_is_booked_whole_or_not_at_all(fed):
    client, start_us = fed.clients[0], fed.now() + 600 * S
    before = fed.admin.status().revision, client.flights(include_cancelled=True)
    with pytest.raises(RefusedError, match="none was booked"):
        client.reserve_all(out_and_back(fed, start_us, back_by_s=100))
    assert (fed.admin.status().revision, client.flights(include_cancelled=True)) == before
    times = format_time(start_us), format_time(start_us + 900 * S)
    out = airlane(
        fed,
        *("reserve", "--from", "s1", "--to", "s9", "--speed", 15, "--between", *times),
        *("--return-between", *times, "--turnaround-s", 60),
    )
    back = client.flight(out["return"]["id"])
    assert launch_us(back) == out["legs"][-1]["exit_us"] + 60 * S
    assert (back.from_site, back.to_site) == ("s9", "s1")
    with pytest.raises(RefusedError):
        client.reschedule(out["id"], between=(start_us + 30 * S, start_us + 60 * S))
    with pytest.raises(RefusedError, match="cannot launch before"):
        client.reschedule(back.id, between=(start_us, start_us + 100 * S))


def test_the_turnaround_survives_when_both_flights_are_revoked(fed):
    client, start_us = fed.clients[0], fed.now() + 600 * S
    out, back = client.reserve_all(out_and_back(fed, start_us))
    pads = [out.legs[0].lane, back.legs[0].lane]
    assert close(fed, pads, start_us, start_us + 200 * S).revoked == 2
    out, back = (when(client, it, lambda now: now.times_moved) for it in (out, back))
    assert launch_us(out) > start_us + 200 * S
    assert launch_us(back) == land_us(out) + 60 * S


def test_the_flight_back_is_told_when_the_flight_out_is_lost(fed):
    client, start_us = fed.clients[0], fed.now() + 600 * S
    out, back = client.reserve_all(out_and_back(fed, start_us))
    close(fed, [out.legs[0].lane], start_us, start_us + 100 * S)
    when(client, out, lambda it: "waiting for a slot" in it.notice)
    fed.advance_to(start_us + 200 * S + OFFER_KEPT_US)
    assert out.id in when(client, back, lambda it: it.notice).notice
    assert [client.flight(it.id).state for it in (out, back)] == ["cancelled", "accepted"]


def test_a_reschedule_keeps_the_old_slot_or_supersedes_it(fed, tmp_path):
    client, rival = fed.clients
    flight = client.reserve(fed.trip())
    taken_us = launch_us(rival.reserve(fed.trip(in_s=900)))
    flight.reservation.save(old := tmp_path / "old.json")
    with pytest.raises(RefusedError, match="no safe launch time"):
        client.reschedule(flight.id, between=(taken_us - S, taken_us + S))
    assert client.flight(flight.id, confirm=True) == flight
    assert airlane(fed, "verify", old, "--online")["stands"] is True

    near = format_time(launch_us(flight) + S)  # within a headway of its own old slot
    moved = airlane(fed, "reschedule", flight.id, "--between", near, near)
    assert moved["legs"][0]["entry_us"] == launch_us(flight) + S
    assert "proves issue only" in airlane(fed, "verify", old, as_json=False).stdout
    assert airlane(fed, "verify", old, "--online", code=1)["stands"] is False
    with pytest.raises(StaleVersionError):
        client.reschedule(flight.id, between=(near, near), version=flight.version)


def test_a_reschedule_replaces_the_deadline_with_the_other_times(fed):
    client = fed.clients[0]
    flight = client.reserve(fed.trip(arrive_by=fed.now() + 800 * S))
    later_us = fed.now() + 2_000 * S
    assert launch_us(client.reschedule(flight.id, between=(later_us, later_us))) == later_us
