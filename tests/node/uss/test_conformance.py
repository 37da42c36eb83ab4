"""The states, and telemetry against reservations."""

import math

import pytest

from airlane_client import RefusedError
from airlane_core.model.times import format_time
from support.federation import S, eventually
from support.flying import (
    airlane,
    blocks,
    exactly,
    land_us,
    lanes_of,
    launch_us,
    position,
    report,
    told,
    when,
)

ALLOWED = {
    "accepted": {"activated", "nonconforming", "contingent", "ended", "cancelled"},
    "activated": {"nonconforming", "contingent", "ended"},
    "nonconforming": {"activated", "contingent", "ended"},
    "contingent": {"ended"},
    "ended": set(),
    "cancelled": set(),
}


def change(client, flight, state):
    return client.cancel(flight.id) if state == "cancelled" else client.set_state(flight.id, state)


def airborne(fed, for_s=12):
    flight = fed.clients[0].reserve(fed.trip(in_s=60))
    fed.clients[0].set_state(flight.id, "activated")
    fed.advance_to(launch_us(flight) + for_s * S)
    return flight


@pytest.mark.parametrize("start", ALLOWED)
def test_the_table_of_transitions(fed, start):
    client = fed.clients[0]
    for target in sorted(ALLOWED["accepted"]):
        flight = client.reserve(fed.trip(in_s=60))
        if start == "ended" or (start, target) == ("accepted", "ended"):
            fed.advance_to(launch_us(flight))
        if start != "accepted":
            assert change(client, flight, start).state == start
        if target in ALLOWED[start] | {start}:
            assert change(client, flight, target).state == target
        else:
            with pytest.raises(RefusedError, match=f"is {start}, so it cannot become {target}"):
                change(client, flight, target)
        state = client.flight(flight.id, confirm=True).state
        assert state == (target if target in ALLOWED[start] else start)
        assert bool(blocks(fed)) == (state in ("nonconforming", "contingent"))
        fed.advance_to(launch_us(flight) + 20 * S)
        if state != "cancelled":
            client.set_state(flight.id, "ended")


def test_what_the_clock_forbids(fed):
    client = fed.clients[0]
    flight = client.reserve(fed.trip())
    for state in ("activated", "nonconforming", "contingent"):
        with pytest.raises(RefusedError, match="until two minutes before"):
            client.set_state(flight.id, state)
    with pytest.raises(RefusedError, match="cancel it instead"):
        client.set_state(flight.id, "ended")
    fed.advance_to(launch_us(flight) + S)
    with pytest.raises(RefusedError, match="may be in the air"):
        client.cancel(flight.id)
    fed.advance_to(land_us(flight) + S)
    with pytest.raises(RefusedError, match="is over"):
        client.set_state(flight.id, "activated")


def test_ending_early_frees_the_route_but_leaves_no_merge_unguarded(fed):
    client, network = fed.clients[0], fed.network
    flight = client.reserve(fed.trip(in_s=60))
    into_merge = flight.legs[4]
    assert len(network.lanes_in[network.lanes[into_merge.lane].end]) == 2
    fed.advance_to(into_merge.entry_us)
    ended = client.set_state(flight.id, "ended")
    assert ended.legs == flight.legs[: len(ended.legs)]
    assert 5 < len(ended.legs) < len(flight.legs)
    assert len(network.lanes_in[network.lanes[ended.legs[-1].lane].end]) == 1


def test_positions_within_the_tolerances_conform_and_stay_in_the_node(fed):
    client, flight = fed.clients[0], airborne(fed, for_s=14)
    revision = fed.admin.status().revision
    good = position(fed, flight, late_us=400_000, above_m=1.5)
    bad = [good._replace(up_m=math.nan), good._replace(time_us=0), good._replace(flight_id="x")]
    *errors, verdict = client.telemetry([*bad, good])
    for error, cause in zip(errors, ["finite", "last minute", "no flight"], strict=True):
        assert cause in error.error
    assert (verdict.conforming, verdict.state) == (True, "activated")
    assert "no flight" in report(fed, fed.clients[1], flight).error
    assert fed.admin.status().revision == revision


def test_an_off_plan_aircraft_blocks_its_lanes_and_others_are_told_but_not_whose_it_is(fed):
    own, rival = fed.clients
    start_us = fed.now() + 60 * S
    off_plan = own.reserve(exactly(fed, start_us, operator="secret"))
    behind = rival.reserve(exactly(fed, start_us + 6 * S))
    waiting = rival.reserve(fed.trip(between=(start_us + 25 * S, start_us + 900 * S)))
    elsewhere = rival.reserve(exactly(fed, start_us + 60 * S, "s7", "s4"))
    own.set_state(off_plan.id, "activated")
    rival.set_state(behind.id, "activated")
    fed.advance_to(start_us + 14 * S)
    warnings, replans = rival.watch(), rival.watch()
    next(warnings), next(replans)

    verdict = report(fed, own, off_plan, late_us=2 * S)
    assert (verdict.conforming, verdict.state) == (False, "nonconforming")
    assert verdict.deviation_m == pytest.approx(1.5 * 15, abs=1)
    warned = told(warnings, behind, lambda it: it.hazards)
    assert (warned.state, warned.legs) == ("activated", behind.legs)
    moved = told(replans, waiting, lambda it: it.times_moved)
    assert "revoked for an aircraft that is off its plan, and replanned" in moved.notice
    (block,) = blocks(fed)
    ends_us = {lane: it.end_us for lane, it in zip(block.lanes, block.lane_periods, strict=True)}
    assert ends_us.keys() >= set(lanes_of(off_plan)[2:])
    assert all(leg.entry_us > ends_us.get(leg.lane, 0) for leg in moved.legs)
    assert rival.flight(elsewhere.id, confirm=True) == elsewhere
    for secret in (off_plan.id, "uss-1", "secret"):
        assert secret not in repr([warned, moved, block, warned.reservation.signed])

    assert report(fed, own, off_plan).state == "nonconforming"
    fed.advance_to(fed.now() + 3 * S)
    eventually(lambda: report(fed, own, off_plan).state == "activated")
    when(own, off_plan, lambda it: it.notice == "back on its reservation")
    assert blocks(fed) == []
    # By now its node may have noticed that it sends no positions.
    assert told(warnings, behind, lambda it: not it.hazards).reason in ("", "no_telemetry")


@pytest.mark.parametrize("cleared", [True, False])
def test_silence_is_nonconforming_and_a_minute_of_it_is_contingent(fed, cleared):
    client = fed.clients[0]
    flight = client.reserve(fed.trip(in_s=60))
    if cleared:
        client.set_state(flight.id, "activated")
    fed.advance_to(launch_us(flight) + S)
    assert report(fed, client, flight).conforming
    fed.advance_to(fed.now() + 11 * S)
    assert (
        "telemetry has stopped"
        in when(client, flight, lambda it: it.state == "nonconforming").notice
    )
    eventually(lambda: blocks(fed))
    fed.advance_to(fed.now() + 61 * S)
    when(client, flight, lambda it: it.state == "contingent")
    assert report(fed, client, flight).state == "contingent"

    fed.advance_to(fed.now() + 600 * S)  # the block lasts as long as the flight is not ended
    eventually(lambda: any(block.period.end_us > fed.now() for block in blocks(fed)))
    client.set_state(flight.id, "ended")
    assert blocks(fed) == []


def test_an_off_plan_aircraft_is_reported_as_soon_as_the_authority_is_back(fed):
    client, flight = fed.clients[0], airborne(fed)
    fed.stop_authority()
    assert report(fed, client, flight, above_m=30).state == "nonconforming"
    fed.start_authority()
    (block,) = eventually(lambda: blocks(fed))
    assert flight.legs[-1].lane in block.lanes
    fed.sync()


def test_a_flight_from_the_command_line(fed):
    flight = fed.clients[0].reserve(fed.trip(in_s=100))
    assert airlane(fed, "activate", flight.id)["state"] == "activated"
    _, time_us, *pad = position(fed, flight)
    lines = [
        "time,east_m,north_m,up_m",
        f"{format_time(time_us)},{pad[0]},{pad[1]},0",
        "garbled",
        f"{time_us + 1},{pad[0]},{pad[1]},40",
    ]
    summary = airlane(fed, "telemetry", flight.id, input="\n".join(lines), code=2)
    assert summary == {"positions": 2, "off_plan": 1, "errors": 1, "state": "nonconforming"}
    assert airlane(fed, "end", flight.id)["state"] == "ended"
