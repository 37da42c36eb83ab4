"""The response to a nonconforming aircraft fits the danger."""

import math

import pytest

from airlane.v1.authority_pb2 import ReportRiskRequest
from airlane_client import RefusedError
from airlane_lab.audit import audit_schedule
from airlane_lab.results import BookedFlight
from airlane_node.layout.design import flyable_design
from airlane_node.layout.grid import grid_network
from airlane_node.survey.network_file import read_network
from simulation.scenes import (
    airborne,
    apart_m,
    as_member,
    blocked,
    cleared,
    state_of,
    track,
)
from support.federation import S, eventually
from support.flying import blocks, exactly, land_us, lanes_of, launch_us, position, report, when
from support.shared import ROOT


def test_one_fix_5_m_off_tells_its_operator_and_costs_nobody_a_slot(sim):
    own, rival = sim.clients
    flight = airborne(sim)
    behind, revision = rival.reserve(sim.trip(in_s=6)), sim.admin.status().revision
    verdict = report(sim, own, flight, above_m=5)
    assert (verdict.conforming, verdict.state) == (False, "nonconforming")
    assert "from its reservation" in own.flight(flight.id).notice
    sim.wait(1)
    assert track(sim, flight, 3).state == "nonconforming"
    assert track(sim, flight, 2).state == "activated"
    assert (rival.flight(behind.id), sim.admin.status().revision) == (behind, revision)


@pytest.mark.parametrize(
    ("above_m", "fixes", "quiet_s", "is_blocked"),
    [(6.9, 3, 0, False), (6.9, 4, 0, True), (7.1, 1, 0, True), (5, 1, 8, False), (5, 1, 10, True)],
)
def test_others_hear_if_it_lasts_or_is_far_or_falls_silent(
    sim, above_m, fixes, quiet_s, is_blocked
):
    track(sim, airborne(sim, 15), fixes, above_m=above_m)
    sim.wait(quiet_s)
    assert bool(blocks(sim)) == is_blocked


def test_a_slow_take_off_leaves_a_flight_that_launches_well_after_it(sim):
    flight = airborne(sim, 3)
    later = sim.clients[1].reserve(exactly(sim, sim.now() + 60 * S))
    track(sim, flight, 5, late_us=S)
    assert blocks(sim) and sim.clients[1].flight(later.id) == later


def test_a_slow_take_off_blocks_where_and_when_it_can_be(simulated):
    sim = simulated(grid_network(3, 3, design=flyable_design()))
    rival, flight = sim.clients[1], cleared(sim)
    soon, later = (rival.reserve(sim.trip(in_s=s, span_s=60)) for s in (41, 130))
    legs = rival.windows(sim.trip("s6", "s9")).legs
    early_us = land_us(flight) - 70 * S - (legs[-1].exit_us - legs[0].entry_us)
    ahead = rival.reserve(exactly(sim, early_us, "s6", "s9"))
    sim.wait_until(launch_us(flight) + 4 * S)
    track(sim, flight, 5, late_us=3 * S)
    held = blocked(sim)
    assert flight.legs[0].lane in held and flight.legs[-1].lane not in held
    assert len(held) < len(flight.legs)
    assert [rival.flight(it.id) for it in (later, ahead)] == [later, ahead]
    assert rival.flight(soon.id).legs != soon.legs
    track(sim, flight, 5)
    assert blocks(sim) == [] and state_of(sim, soon, 1) == "accepted"


def test_each_lane_is_blocked_from_its_earliest_arrival_to_its_latest_and_a_headway(sim):
    flight = airborne(sim, 20)
    seen_us = sim.now()
    report(sim, sim.clients[0], flight, late_us=4 * S)
    held = eventually(lambda: blocked(sim))
    far = [leg for leg in flight.legs if leg.entry_us > seen_us + 20 * S]
    for leg in far:
        drift_us = 2 * S + 0.2 * (leg.exit_us - seen_us + 4 * S)
        start_us, end_us = held[leg.lane]
        assert -S < start_us - (leg.entry_us - drift_us - 6 * S) < 1e4
        assert -1e4 < end_us - (leg.exit_us + 4 * S + drift_us + 6 * S) < 1.02 * S
    here = next(leg for leg in flight.legs if leg.exit_us > seen_us - 4 * S)
    assert far and held[here.lane][0] <= sim.now() and held[here.lane][1] >= seen_us + 26 * S


def test_the_block_follows_the_aircraft_and_lets_go_of_what_it_has_passed(sim):
    flight = cleared(sim)
    other = cleared(sim, "s1", "s4", in_s=27, operator=1)
    sim.wait_until(launch_us(flight) + 4 * S)
    track(sim, flight, 2, late_us=3 * S)
    assert sim.clients[1].flight(other.id).hazards and flight.legs[0].lane in blocked(sim)
    track(sim, flight, 26, late_us=3 * S)
    assert sim.now() < land_us(other)
    assert flight.legs[0].lane not in blocked(sim)
    assert not sim.clients[1].flight(other.id).hazards


def test_a_late_aircraft_blocks_the_lane_that_it_is_in_and_not_only_its_planned_one(sim):
    flight = airborne(sim, 40)
    report(sim, sim.clients[0], flight, late_us=22 * S)
    held = eventually(lambda: blocked(sim))
    between = [it for it in flight.legs if sim.now() - 22 * S < it.exit_us < sim.now()]
    assert len(between) > 4 and held.keys() >= {it.lane for it in between}


def test_lanes_near_an_off_plan_aircraft_are_blocked_though_they_are_off_its_route(sim):
    flight = airborne(sim, 30)
    east_m, north_m, up_m = sim.network.ends(
        sim.clients[1].windows(sim.trip("s7", "s8")).legs[3].lane
    )[0]
    off = position(sim, flight)._replace(east_m=east_m, north_m=north_m, up_m=up_m)
    list(sim.clients[0].telemetry([off]))
    held = eventually(lambda: blocked(sim))
    near = {
        name for name in sim.network.lanes if math.dist(sim.network.ends(name)[0], off[2:]) < 39
    }
    assert near - set(lanes_of(flight)) and near <= held.keys()


def test_lanes_that_cross_its_route_are_blocked(simulated):
    sim = simulated(read_network(ROOT / "examples" / "warehouse" / "network.json"))
    flight = sim.clients[0].reserve(sim.trip("dock-1", "packing-2", in_s=10, speed_mps=1.5))
    sim.clients[0].set_state(flight.id, "contingent")
    crossings = {sim.network.lanes[name].end for name in lanes_of(flight)} & sim.network.crossings
    across = {lane.id for name in crossings for lane in sim.network.lanes_at(name)}
    assert across - set(lanes_of(flight)) and blocked(sim).keys() == across | set(lanes_of(flight))


def test_a_false_report_cannot_close_the_city(simulated):
    sim = simulated(grid_network(4, 4))
    flight, network = cleared(sim, "s1", "s2"), sim.network

    def from_m(site, name):
        pad = network.junctions[network.sites[site].launch].point
        return min(math.dist(end[:2], pad[:2]) for end in network.ends(name))

    def closed_by(names):
        as_member(sim, "ReportRisk", ReportRiskRequest(nearby_lanes=names[:200]), flight)
        return blocked(sim).keys() - set(lanes_of(flight))

    far_first = sorted(network.lanes, key=lambda name: from_m("s16", name))
    sim.wait_until(launch_us(flight) + 2 * S)
    sim.stop_node(0)
    assert closed_by(far_first) == set()
    sim.advance_to(sim.now() + 600 * S)  # by when it could be anywhere, but only in one place
    reached = closed_by(far_first)
    assert far_first[0] in reached and max(from_m("s16", name) for name in reached) < 150


def test_a_revoked_flight_waits_and_is_booked_again_when_the_block_lifts(sim):
    client = sim.clients[0]
    flight = client.reserve(sim.trip(in_s=600, span_s=60))
    closed = sim.admin.close_lanes([flight.legs[0].lane], between=(sim.now(), sim.now() + 900 * S))
    sim.wait(30)
    assert "revoked for a closure, and waiting" in client.flight(flight.id).notice
    sim.stop_node(0)
    sim.start_node(0)
    sim.wait(1)
    sim.admin.reopen(closed.block.id)
    sim.wait(1)
    assert client.flight(flight.id).legs == flight.legs


def test_a_revoked_flight_takes_a_slot_that_comes_free(sim):
    own, rival = sim.clients
    flight = rival.reserve(exactly(sim, sim.now() + 600 * S))
    sim.admin.set_priority("uss-1", granted=True)
    urgent = own.reserve(exactly(sim, launch_us(flight), priority=True))
    sim.wait(2)
    own.cancel(urgent.id)
    sim.wait(11)
    assert rival.flight(flight.id).legs == flight.legs


@pytest.mark.parametrize("were_cleared", [True, False])
def test_two_off_plan_aircraft_do_not_keep_each_other_from_recovering(sim, were_cleared):
    client = sim.clients[0]
    flights = [client.reserve(sim.trip(in_s=s)) for s in (100, 106)]
    for flight in flights * were_cleared:
        client.set_state(flight.id, "activated")
    for flight in flights:
        report(sim, client, flight, above_m=30)
    sim.wait(0.5)
    assert len(blocks(sim)) == 2
    for _ in range(6):
        for flight in flights:
            report(sim, client, flight)
        sim.wait(1)
    assert blocks(sim) == []
    assert [state_of(sim, it) for it in flights] == [
        "activated" if were_cleared else "accepted"
    ] * 2


@pytest.mark.parametrize("design", [None, flyable_design()], ids=["paper", "flyable"])
@pytest.mark.parametrize("late_s", [9, -5])
def test_an_off_plan_aircraft_gets_a_landing_route_from_where_it_is(simulated, design, late_s):
    sim = simulated(grid_network(3, 3, design=design))
    client, flight = sim.clients[0], airborne(sim, 14)
    track(sim, flight, 4, late_us=late_s * S)
    down = client.divert(flight.id)
    assert (down.state, down.legs[0].lane) == ("nonconforming", flight.legs[0].lane)
    assert launch_us(down) - launch_us(flight) == pytest.approx(late_s * S, abs=1e4)
    assert down.to_site != "s9" and f"diverted to land at {down.to_site}" in down.notice
    assert audit_schedule(sim.network, [BookedFlight(down.id, "", 0, down.legs)]).faults == ()
    assert track(sim, down, 5).state == "activated"
    assert blocked(sim) == {}


def test_a_landing_route_leaves_out_a_past_that_is_not_free(sim):
    flight = cleared(sim)
    others = [
        sim.clients[1].reserve(exactly(sim, launch_us(flight) + s * S, "s1", "s4"))
        for s in range(6, 60, 6)
    ]
    for other in others:
        sim.clients[1].set_state(other.id, "activated")
    sim.wait_until(launch_us(flight) + 40 * S)
    track(sim, flight, 1, late_us=8 * S)
    down = sim.clients[0].divert(flight.id)
    assert down.legs[0].lane != flight.legs[0].lane and launch_us(down) <= sim.now()
    assert report(sim, sim.clients[0], down).conforming
    assert min(apart_m(sim, down, other) for other in others) >= 10
    sim.sync()
    assert sim.clients[1].audit().faults == ()


def test_with_no_landing_route_its_pilot_is_told_the_nearest_pad(sim):
    flight = airborne(sim, 14)
    report(sim, sim.clients[0], flight, above_m=30)
    with pytest.raises(RefusedError, match=r"nearest pad along the lanes is s\d's, \d+ m on"):
        sim.clients[0].divert(flight.id, range_m=5)
    assert when(sim.clients[0], flight, lambda it: it.state == "contingent")
