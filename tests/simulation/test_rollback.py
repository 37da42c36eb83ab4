"""The authority's whole folder is put back, so that nothing in it shows the loss."""

from itertools import product

import pytest

from airlane.v1.authority_pb2 import AuthorityServiceCancelRequest
from airlane_client import RefusedError, UnavailableError
from airlane_lab.virtual.wires import LOST_REPLY, LOST_REQUEST
from airlane_node.disclosure import Privacy
from airlane_node.transport.settings import set_setting
from simulation.scenes import as_member, blocked
from support.federation import S
from support.flying import launch_us, report
from support.mischief import open_alarm


def roll_back(sim, *, log_arrives=True, in_s=2_000, state=None, others=0):
    """uss-2 books, and leaves; uss-1 never hears of it. Returns the flight and its trip."""
    trip = sim.trip(in_s=in_s)
    sim.stop_node(0)
    sim.copy_authority()
    sim.wait(6)
    if not log_arrives:
        sim.afflict("Follow", LOST_REPLY)
    for _ in range(others):
        sim.clients[1].reserve(sim.trip("s2", "s3"))
    flight = sim.clients[1].reserve(trip)
    if state:
        flight = sim.clients[1].set_state(flight.id, state)
    sim.wait(1)
    sim.stop_node(1)
    sim.roll_back_authority()
    sim.mend()
    return flight, trip


@pytest.mark.parametrize("log_arrives", [True, False])
@pytest.mark.parametrize("privacy", [Privacy.OPEN, Privacy.PRIVATE])
def test_no_write_comes_before_the_member_that_is_ahead(simulated, privacy, log_arrives):
    sim = simulated(privacy=privacy)
    flight, trip = roll_back(sim, log_arrives=log_arrives)
    set_setting(sim.box.authority.config, "wait_for_members_s", 1e9)
    sim.start_authority()
    sim.start_node(0)
    sim.wait(600)
    with pytest.raises(UnavailableError, match=r"just started.* hears from uss-2"):
        sim.clients[0].reserve(trip)
    assert "uss-2" in sim.admin.status().held_because
    sim.start_node(1)
    sim.wait(3)
    assert sim.clients[0].reserve(trip).legs != flight.legs
    assert sim.clients[1].flight(flight.id, confirm=True).legs == flight.legs
    assert not sim.admin.status().forked_members
    assert not any(client.status().alarms for client in sim.clients)


@pytest.mark.parametrize("writes", [1, 3], ids=["as long", "longer"])
@pytest.mark.parametrize("is_taken", [False, True])
def test_a_fork_behind_an_absent_members_back_is_found_by_both(simulated, is_taken, writes):
    sim = simulated(privacy=Privacy.PRIVATE)
    flight, trip = roll_back(sim)
    sim.start_authority()
    sim.start_node(0)
    rivals = [sim.clients[0].reserve(trip if is_taken else sim.trip()) for _ in range(writes)]
    assert (rivals[0].legs == flight.legs) == is_taken
    sim.start_node(1)
    sim.wait(3)
    assert open_alarm(sim.clients[1]).has_evidence
    status = sim.admin.status()
    assert (status.forked_members, status.held_because) == (["uss-2"], "")
    held = sim.clients[1].flight(flight.id, confirm=True)
    assert held.legs == (() if is_taken else flight.legs)

    sim.renew_replica(1)
    sim.sync()
    assert not sim.admin.status().forked_members


def _give_slot_again(sim, *, is_cleared=True):
    """Returns the absent member's cleared flight, and the rival that has its slot."""
    flight, trip = roll_back(sim, in_s=60, state="activated")
    sim.start_authority()
    sim.start_node(0)
    sim.wait(6)
    rival = sim.clients[0].reserve(trip)
    assert rival.legs == flight.legs
    if is_cleared:
        sim.clients[0].set_state(rival.id, "activated")
    sim.wait_until(launch_us(flight) - 20 * S)
    return flight, rival


def _delete_replica(sim):
    sim._delete(1, "replica.db*")


def _forget_member(sim):
    """As if it had joined after the copy was made."""
    sim.authority.authority.database.set_meta("unheard uss-2", None)


def _hear_peer_first(sim):
    sim.afflict("Join", LOST_REQUEST)
    sim.start_node(1)
    sim.wait(2)
    sim.stop_node(1)
    sim.mend()


# How the lost branch came about, the authority's clock error, and what happens before the return.
RETURNS = {
    "plain": ({}, 0, None),
    "longer branch": ({"others": 3}, 0, None),
    "longer branch, known only from replies": ({"others": 3, "log_arrives": False}, 0, None),
    "longer branch, new replica": ({"others": 3}, 0, _delete_replica),
    "longer branch, clock gone back": ({"others": 3}, -10, None),
    "longer branch, new member": ({"others": 3}, 0, _forget_member),
    "only replies, new member": ({"log_arrives": False}, 0, _forget_member),
    "longer, only replies, new member": ({"others": 3, "log_arrives": False}, 0, _forget_member),
    "only replies, clock gone back": ({"log_arrives": False}, -10, None),
    "only replies, a peer heard first": ({"log_arrives": False}, 0, _hear_peer_first),
}


@pytest.mark.parametrize(
    ("privacy", "how"),
    [(it, "plain") for it in (Privacy.BLURRED, Privacy.SEALED)]
    + list(product((Privacy.OPEN, Privacy.PRIVATE), RETURNS)),
)
def test_two_cleared_flights_in_one_slot_are_both_told_at_once(simulated, privacy, how):
    sim, (branch, error_s, meanwhile) = simulated(privacy=privacy), RETURNS[how]
    flight, _ = roll_back(sim, in_s=60, state="activated", **branch)
    sim.clock_errors_us["authority"] = error_s * S
    sim.start_authority()
    sim.start_node(0)
    sim.wait(6)
    launch = launch_us(flight)
    rival = sim.clients[0].reserve(sim.trip(between=(launch - 2 * S, launch + 5 * S)))
    sim.clients[0].set_state(rival.id, "activated")
    sim.clock_errors_us.clear()
    if meanwhile:
        meanwhile(sim)
    sim.wait_until(launch - 20 * S)
    sim.start_node(1)
    sim.wait(1 if how == "plain" else 5)
    assert not sim.admin.status().held_because
    own, theirs = sim.clients[1].flight(flight.id), sim.clients[0].flight(rival.id)
    assert own.state == "nonconforming" and "same slot" in own.notice
    assert theirs.hazards and theirs.notice.startswith("warning")
    for client, name in zip(sim.clients, (rival.id, flight.id), strict=True):
        with pytest.raises(RefusedError):
            client.set_state(name, "activated")


def test_a_flight_that_lost_its_slot_in_the_air_is_still_served(sim):
    flight, rival = _give_slot_again(sim)
    sim.clients[0].set_state(rival.id, "ended")
    other = sim.clients[0].reserve(sim.trip(between=(launch_us(flight),) * 2))
    sim.clients[0].set_state(other.id, "activated")
    sim.wait_until(launch_us(flight) + 10 * S)
    sim.start_node(1)
    sim.wait(1)
    client = sim.clients[1]
    assert report(sim, client, flight).state == "nonconforming"
    sim.clients[0].set_state(other.id, "ended")
    sim.wait(7)
    assert client.set_state(flight.id, "contingent").state == "contingent"
    assert not report(sim, client, flight).error
    assert "diverted to land" in client.divert(flight.id).notice
    client.set_state(flight.id, "ended")
    assert blocked(sim) == {}


def test_no_node_can_cancel_a_flight_that_lost_its_slot_after_it_was_cleared(sim):
    """As a node of an earlier release would try to, taking it for a queued one."""
    flight, rival = _give_slot_again(sim)
    sim.start_node(1)
    sim.wait(1)
    with pytest.raises(RefusedError, match="may be in the air"):
        as_member(sim, "Cancel", AuthorityServiceCancelRequest(), flight, member=1)
    assert sim.clients[0].flight(rival.id).hazards


def test_a_member_whose_branch_is_longer_can_still_report_an_emergency(sim):
    sim.stop_node(0)
    sim.copy_authority()
    sim.wait(6)
    for _ in range(20):
        sim.clients[1].reserve(sim.trip())
    flight = sim.clients[1].reserve(sim.trip(in_s=60))
    sim.wait(1)
    sim.stop_node(1)
    sim.roll_back_authority()
    sim.start_authority()
    sim.start_node(0)
    sim.clients[0].reserve(sim.trip("s2", "s3"))
    sim.start_node(1)
    sim.wait(1)
    assert sim.nodes[1].node.replica.known_revision > sim.admin.status().revision
    sim.clients[1].set_state(flight.id, "contingent")
    assert flight.legs[0].lane in blocked(sim)


def test_a_rival_that_has_not_been_cleared_gives_way(sim):
    flight, rival = _give_slot_again(sim, is_cleared=False)
    sim.start_node(1)
    sim.wait(1)
    kept, moved = sim.clients[1].flight(flight.id), sim.clients[0].flight(rival.id)
    assert (kept.state, kept.legs) == ("activated", flight.legs)
    assert moved.legs != flight.legs and "same slot" in moved.notice


def test_a_clearance_that_the_authority_has_lost_is_not_repeated(sim):
    flight, _ = _give_slot_again(sim)
    sim.afflict("Join", LOST_REQUEST)
    sim.start_node(1)
    with pytest.raises(RefusedError, match="no record of clearing"):
        sim.clients[1].set_state(flight.id, "activated")


def test_a_member_that_joined_after_the_snapshot_has_its_flights_taken_in(simulated):
    sim = simulated()
    flight, trip = roll_back(sim)
    sim.start_authority()
    sim.start_node(0)
    rivals = [sim.clients[0].reserve(sim.trip("s2", "s3")) for _ in range(3)]
    _forget_member(sim)
    sim.start_node(1)
    sim.wait(1)
    assert sim.clients[1].flight(flight.id, confirm=True).legs == flight.legs
    assert rivals and sim.clients[0].windows(trip).windows[0].start_us > launch_us(flight)


def test_the_administrator_can_end_the_wait(sim):
    sim.stop_node(1)
    sim.stop_authority()
    set_setting(sim.box.authority.config, "wait_for_members_s", 1e9)
    sim.start_authority()
    sim.wait(60)
    sim.admin.resume()
    assert sim.clients[0].reserve(sim.trip()).legs
