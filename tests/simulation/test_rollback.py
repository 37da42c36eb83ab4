"""The authority's whole folder is put back, so that nothing in it shows the loss."""

import shutil

import pytest

from airlane_client import UnavailableError
from airlane_node.federation.privacy import Privacy
from airlane_node.transport.settings import set_setting
from simulation.wires import LOST_REPLY
from support.mischief import open_alarm


def roll_back(sim, *, log_arrives=True):
    """uss-2 books, and leaves; uss-1 never hears of it. Returns the flight and its trip."""
    folder, trip = sim.box.authority.config.parent, sim.trip(in_s=2_000)
    sim.stop_node(0)
    sim.stop_authority()
    earlier = shutil.copytree(folder, sim.box.folder / "earlier")
    sim.start_authority()
    sim.wait(6)
    if not log_arrives:
        sim.afflict("Follow", LOST_REPLY)
    flight = sim.clients[1].reserve(trip)
    sim.wait(1)
    sim.stop_node(1)
    sim.stop_authority()
    sim.mend()
    shutil.rmtree(folder)
    shutil.copytree(earlier, folder)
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

    sim.stop_node(1)
    for path in sim.box.nodes[1].config.parent.glob("replica.db*"):
        path.unlink()
    sim.start_node(1)
    sim.sync()
    assert not sim.admin.status().forked_members


def test_the_administrator_can_end_the_wait(sim):
    sim.stop_node(1)
    sim.stop_authority()
    set_setting(sim.box.authority.config, "wait_for_members_s", 1e9)
    sim.start_authority()
    sim.wait(60)
    sim.admin.resume()
    assert sim.clients[0].reserve(sim.trip()).legs
