"""No reading of one wall clock loses a flight, or frees its airspace."""

import pytest

from airlane.v1.network_pb2 import NetworkChange
from airlane_client import RefusedError, UnavailableError
from airlane_core.model.clock import Clock
from airlane_node.authority.services.authority_service import AuthorityServicer
from simulation.scenes import (
    airborne,
    blocked,
    booked_or_none,
    change_network,
    cleared,
    stand_still,
    track,
)
from support.federation import S
from support.flying import blocks, exactly, launch_us

DAY_S = 86_400
EVERY_SERVER = "authority", "node 0", "node 1"


def step(sim, names, by_s, for_s):
    for name in names:
        sim.clock_errors_us[name] = by_s * S
    sim.wait(for_s)
    sim.clock_errors_us.clear()


def restart_with_error(sim, names, by_s):
    for name in names:
        sim._stop(name)
        sim.clock_errors_us[name] = by_s * S
    for name in names:
        sim.start_authority() if name == "authority" else sim.start_node(int(name[-1]))


@pytest.mark.parametrize(
    "how", ["seen", "unseen", "on every host", "from its start", "from every start"]
)
def test_two_days_ahead_for_a_moment_erases_nothing(simulated, how):
    sim = simulated(sees_steps=how != "unseen")
    sim.wait(1)
    sim.advance_to(sim.now() + 2 * 3_600 * S)  # it has been running for a while
    flight, later = cleared(sim, in_s=60), sim.clients[0].reserve(sim.trip(in_s=3_000))
    closed = sim.admin.close_lanes(["l1"], between=(sim.now() + 7_000 * S, sim.now() + 8_000 * S))
    names = EVERY_SERVER if "every" in how else ["authority"]
    if "start" in how:
        restart_with_error(sim, names, 2 * DAY_S)
    step(sim, names, 2 * DAY_S, 4)
    if how == "from every start":  # no server has a witness, so each waits before it believes
        restart_with_error(sim, names, 0)
    sim.wait(10)
    assert booked_or_none(sim.clients[1], exactly(sim, launch_us(flight))) is None
    assert sim.clients[0].flight(later.id, confirm=True).legs == later.legs
    assert [it.id for it in blocks(sim)] == [closed.block.id]
    assert sim.clients[1].reserve(sim.trip()).legs


def test_an_authority_books_nothing_into_a_time_that_it_has_forgotten(simulated):
    sim = simulated(sees_steps=False)
    flight = cleared(sim, in_s=60)
    step(sim, EVERY_SERVER, 2 * DAY_S, 6)  # like two days that have truly passed
    sim.wait(5)
    with pytest.raises(UnavailableError, match="has forgotten"):
        sim.clients[1].reserve(exactly(sim, launch_us(flight)))


@pytest.mark.parametrize("names", [["authority"], EVERY_SERVER])
def test_a_step_frees_no_lane_of_a_flight_in_the_air(simulated, names):
    sim = simulated(sees_steps=False)
    lane = airborne(sim).legs[-3].lane
    change_network(sim, NetworkChange(remove_lanes=[lane]))
    step(sim, names, 300, 6)
    assert lane in sim.authority.authority.ledger.network.lanes


def test_the_authoritys_step_frees_no_lane_of_a_flight_to_come(simulated):
    sim = simulated(sees_steps=False)
    lane = sim.clients[0].reserve(sim.trip(in_s=60)).legs[-3].lane
    change_network(sim, NetworkChange(remove_lanes=[lane]))
    step(sim, ["authority"], 300, 6)
    assert lane in sim.authority.authority.ledger.network.lanes


@pytest.mark.parametrize("for_s", [5, 4_000])
def test_a_node_that_starts_40_days_ahead_keeps_its_flights(sim, for_s):
    client = sim.clients[0]
    booked, revoked = (client.reserve(sim.trip(in_s=s, span_s=60)) for s in (9_000, 20_000))
    sim.admin.close_lanes(
        [booked.legs[0].lane], between=(sim.now() + 19_000 * S, sim.now() + DAY_S * S)
    )
    sim.wait(1)
    restart_with_error(sim, ["node 0"], 40 * DAY_S)
    sim.advance_to(sim.now() + for_s * S)
    sim.wait(5 if for_s < 600 else 601)
    sim.clock_errors_us.clear()
    sim.wait(7)
    assert [client.flight(it.id).state for it in (booked, revoked)] == ["accepted", "queued"]
    assert abs(client.status().clock_skew_us) < S


@pytest.mark.parametrize("by_s", [300, -300])
def test_an_off_plan_aircrafts_block_is_right_again_after_an_unseen_step(simulated, by_s):
    sim = simulated(sees_steps=False)
    flight = airborne(sim)
    sim.clients[0].set_state(flight.id, "contingent")
    sim.stop_node(0)
    step(sim, ["authority"], by_s, 4)
    sim.wait(2)
    start_us, end_us = blocked(sim)[flight.legs[0].lane]
    assert start_us <= sim.now() < end_us


@pytest.mark.parametrize("by_s", [60, -60])
def test_an_authority_that_its_members_dispute_books_nothing_but_takes_warnings(sim, by_s):
    flight = airborne(sim)
    restart_with_error(sim, ["authority"], by_s)
    sim.wait(3)
    with pytest.raises(UnavailableError, match="authority's clock"):
        sim.clients[1].reserve(sim.trip())
    sim.clients[0].set_state(flight.id, "contingent")
    sim.clock_errors_us.clear()  # which the members confirm, so it need not wait
    sim.wait(9)
    assert sim.clients[1].reserve(sim.trip()).legs
    assert blocked(sim)[flight.legs[0].lane][0] <= sim.now()


@pytest.mark.parametrize("by_s", [300, -300])
def test_an_aircraft_is_judged_rightly_through_a_step_of_its_nodes_clock(sim, by_s):
    flight = airborne(sim)
    sim.clock_errors_us["node 0"] = by_s * S
    verdict = track(sim, flight, 12)
    assert (verdict.conforming, verdict.state, blocked(sim)) == (True, "activated", {})


def test_a_step_is_followed_once_it_has_lasted_and_a_small_one_at_once():
    wall_us = elapsed_us = 0
    clock = Clock(lambda: wall_us, lambda: elapsed_us)
    wall_us = S
    assert clock() == S
    wall_us = 100 * S
    assert clock() == S
    wall_us, elapsed_us = 399 * S, 299 * S
    assert clock() == 300 * S
    wall_us, elapsed_us = 400 * S, 300 * S
    assert clock() == 400 * S


@pytest.mark.parametrize("by_s", [300, -30, -300])
def test_a_wrong_authority_warns_and_diverts_by_its_members_time(sim, by_s):
    leader, follower = cleared(sim), cleared(sim, in_s=40, operator=1)
    restart_with_error(sim, ["authority"], by_s)
    sim.wait_until(launch_us(leader) + 20 * S)
    stand_still(sim, leader, 17)
    assert sim.clients[1].flight(follower.id).hazards
    with pytest.raises(RefusedError, match="no diversion"):  # it would have to hold
        sim.clients[0].divert(leader.id)
    sim.clients[0].set_state(leader.id, "ended")
    assert sim.clients[1].divert(follower.id).to_site != follower.to_site


@pytest.mark.parametrize("by_s", [300, -300])
def test_a_node_does_not_follow_a_step_that_the_authority_denies(sim, by_s):
    flight = sim.clients[0].reserve(exactly(sim, sim.now() + 295 * S))
    sim.clock_errors_us["node 0"] = by_s * S
    sim.wait(290)
    sim.clients[0].set_state(flight.id, "activated")
    sim.wait(20)
    assert sim.clients[0].divert(flight.id).to_site != flight.to_site


def test_a_node_that_starts_wrong_blames_its_clock_and_raises_the_alert(sim):
    flight = airborne(sim)
    restart_with_error(sim, ["node 0"], 300)
    sim.wait(3)
    for _ in range(2):
        with pytest.raises(RefusedError, match=r"clock is \+300 s.*now contingent"):
            sim.clients[0].divert(flight.id)
    assert blocked(sim)


def _follower_is_warned(sim, leader, follower):
    sim.wait_until(launch_us(leader) + 20 * S)
    stand_still(sim, leader, 17)
    return bool(sim.clients[0].flight(follower.id).hazards)


@pytest.mark.parametrize("by_s", [300, -300])
def test_one_member_outvotes_a_step_that_has_lasted(sim, by_s):
    sim.stop_node(1)
    sim.clock_errors_us["authority"] = by_s * S
    sim.wait(275)
    assert _follower_is_warned(sim, cleared(sim), cleared(sim, in_s=40))


def _as_released(monkeypatch, *members):
    for name in ("join", "report_health"):

        def as_released(self, request, caller, real=getattr(AuthorityServicer, name)):  # noqa: B008
            if caller.member in members:
                request.ClearField("time_us")
            return real(self, request, caller)

        monkeypatch.setattr(AuthorityServicer, name, as_released)


def test_members_that_tell_only_their_skew_outvote_a_fast_authority(sim, monkeypatch):
    _as_released(monkeypatch, "uss-1", "uss-2")
    leader, follower = cleared(sim), cleared(sim, in_s=40)
    restart_with_error(sim, ["authority"], 300)
    assert _follower_is_warned(sim, leader, follower)


@pytest.mark.parametrize("part", ["lane", "site"])
def test_no_flight_is_cleared_on_what_was_retired_while_every_clock_was_ahead(sim, part):
    flight = sim.clients[0].reserve(sim.trip(in_s=60))
    removals = {"lane": {"remove_lanes": [flight.legs[-3].lane]}, "site": {"remove_sites": ["s9"]}}
    change_network(sim, NetworkChange(**removals[part]))
    for error_s in (300, 0):
        restart_with_error(sim, EVERY_SERVER, error_s)
        sim.wait(4)
    if part == "site":  # a later change must not hide it
        change_network(sim, NetworkChange(remove_sites=["s3"]))
    with pytest.raises(RefusedError, match="do not launch, but reschedule"):
        sim.clients[0].set_state(flight.id, "activated")


def test_one_late_message_does_not_confirm_a_step_back():
    wall_us = elapsed_us = 100 * S
    clock = Clock(lambda: wall_us, lambda: elapsed_us)
    wall_us -= 7 * S
    for late_s in (7, 0, 7, 0):
        clock.heed(elapsed_us - late_s * S)
        wall_us, elapsed_us = wall_us + 2 * S, elapsed_us + 2 * S
    assert clock() == elapsed_us


@pytest.mark.parametrize(("by_s", "is_online"), [(-300, True), (300, False)])
def test_a_released_node_does_not_vote_for_a_wrong_authority(sim, monkeypatch, by_s, is_online):
    _as_released(monkeypatch, "uss-2")
    sim.stop_authority()
    sim.start_authority()
    sim.wait(3)
    if not is_online:
        sim.stop_node(1)
    sim.clock_errors_us["authority"] = by_s * S
    sim.wait(275)
    assert _follower_is_warned(sim, cleared(sim), cleared(sim, in_s=40))


@pytest.mark.parametrize("by_s", [300, -300])
def test_an_authority_never_works_by_a_step_that_every_member_denies(sim, by_s):
    sim.clock_errors_us["authority"] = by_s * S
    sim.wait(295)
    wrong_s = 0
    for _ in range(200):
        sim.wait(0.05)
        wrong_s += 0.05 * (abs(sim.authority.authority.clock() - sim.now()) > 5 * S)
    assert wrong_s == 0
