"""A node or the authority goes back to a backup, and forgets what came after."""

import pytest

from airlane_lab.virtual.wires import Fate
from airlane_node.disclosure import Privacy
from simulation.road import on_road
from simulation.scenes import airborne, apart_m, blocked, booked_or_none, cleared, stated
from support.federation import S
from support.flying import exactly, launch_us, position


@pytest.mark.parametrize("how", ["sound", "slow stream", "many flights"])
def test_a_restored_node_does_not_end_a_flight_that_was_queued_in_its_backup(sim, how):
    client = sim.clients[0]
    flight = client.reserve(sim.trip(in_s=60, span_s=10))
    closure = sim.admin.close_lanes([flight.legs[0].lane], between=(sim.now(), sim.now() + 900 * S))
    sim.wait(1)
    assert client.flight(flight.id).state == "queued"
    sim.back_up_node(0)
    for at in range(600 if how == "many flights" else 0):
        client.reserve(sim.trip("s2", "s3", in_s=2_000 + 30 * at))
    sim.admin.reopen(closure.block.id)
    sim.wait(2)
    flight = client.set_state(flight.id, "activated")
    sim.wait_until(launch_us(flight) + 12 * S)
    if how == "slow stream":
        sim.afflict("WatchBookings", Fate(reply_s=0.3))
    sim.restore_node(0)
    sim.wait(3)
    found = client.flight(flight.id)
    assert (found.state, len(stated(sim, flight).legs.lane)) == ("activated", len(flight.legs))


@pytest.mark.parametrize("how", ["restore", "full disk"])
def test_a_watcher_that_resumes_after_its_node_went_back_hears_a_warning(sim, how):
    client = sim.clients[0]
    flight = client.reserve(sim.trip(in_s=20))
    sim.back_up_node(0) if how == "restore" else sim.fill_disk("node 0")
    client.set_state(flight.id, "activated")
    sim.wait_until(launch_us(flight) + 5 * S)
    sequence = next(client.watch()).sequence
    sim.stop_node(0)
    sim.admin.close_lanes([flight.legs[-3].lane], between=(sim.now(), sim.now() + 900 * S))
    sim.start_node(0)
    if how == "restore":
        sim.restore_node(0)
    sim.wait(1)
    assert client.flight(flight.id).hazards
    assert [it.id for it in next(client.watch(sequence)).flights] == [flight.id]


@pytest.mark.parametrize("how", ["restart", "restore", "full disk"])
def test_a_node_that_has_lost_an_off_plan_aircrafts_place_does_not_free_the_lane_that_it_is_in(
    street, how
):
    own, rival = street.clients
    flight = on_road(street, in_s=10)
    own.set_state(flight.id, "activated")
    street.back_up_node(0)
    if how == "full disk":
        street.fill_disk("node 0")
    street.wait_until(launch_us(flight) + 10 * S)
    list(own.telemetry([position(street, flight)._replace(north_m=100)]))  # in the lane pq
    street.wait(1)
    assert "pq" in blocked(street)
    if how == "restore":
        street.restore_node(0)
    else:
        street.stop_node(0)
        street.start_node(0)
    street.wait(2)
    assert not booked_or_none(rival, exactly(street, street.now() + S, "p", "q", speed_mps=10))


def test_an_old_backup_of_a_node_does_not_bring_back_a_flight_that_ended(sim):
    client, flight = sim.clients[0], airborne(sim)
    client.set_state(flight.id, "contingent")
    sim.back_up_node(0)
    client.set_state(flight.id, "ended")
    sim.advance_to(sim.now() + 2 * 86_400 * S)
    sim.wait(10)
    assert sim.authority.authority.bookings.get("uss-1", flight.id) is None
    rival = sim.clients[1].reserve(sim.trip(in_s=15, span_s=0))
    sim.restore_node(0)
    sim.wait(3)
    assert (blocked(sim), sim.clients[1].flight(rival.id).state) == ({}, "accepted")


@pytest.mark.parametrize("privacy", [Privacy.OPEN, Privacy.BLURRED, Privacy.PRIVATE])
@pytest.mark.parametrize("how", ["rollback", "restore", "booked since the backup", "rival later"])
def test_a_revocation_that_its_holder_never_heard_outlives_a_restore(simulated, privacy, how):
    sim = simulated(privacy=privacy)
    if how == "booked since the backup":
        sim.back_up_authority()
    launch = launch_us(flight := sim.clients[1].reserve(sim.trip(in_s=400)))
    same_slot = sim.trip(between=(launch, launch + 60 * S))
    if how == "rollback":
        sim.copy_authority()
    elif how != "booked since the backup":
        sim.back_up_authority()
    sim.wait(3)
    sim.stop_node(1)
    closure = sim.admin.close_lanes([flight.legs[0].lane], between=(sim.now(), sim.now() + 900 * S))
    sim.admin.reopen(closure.block.id)
    sim.wait(1)
    rival = None if how == "rival later" else sim.clients[0].reserve(same_slot)
    sim.wait(1)
    if how == "rollback":
        sim.roll_back_authority()
    else:
        sim.restore_authority()
    sim.start_authority()
    sim.start_node(1)
    sim.wait(5)
    assert not sim.admin.status().held_because
    rival = rival or sim.clients[0].reserve(same_slot)
    sim.wait_until(launch - 10 * S)
    both = [
        client.set_state(it.id, "activated")
        for client, it in zip(sim.clients, (rival, flight), strict=True)
    ]
    assert apart_m(sim, *both) >= sim.network.rules.separation_m


@pytest.mark.parametrize("privacy", [Privacy.OPEN, Privacy.PRIVATE])
def test_a_rival_is_warned_of_a_flight_that_may_have_left_unrevoked(simulated, privacy):
    sim = simulated(privacy=privacy)
    flight = sim.clients[1].reserve(sim.trip(in_s=30))
    sim.back_up_authority()
    sim.stop_node(1)
    sim.admin.set_priority("uss-1", granted=True)
    rival = sim.clients[0].reserve(sim.trip(between=(launch_us(flight),) * 2, priority=True))
    sim.clients[0].set_state(rival.id, "activated")
    sim.wait_until(launch_us(flight) + S)
    sim.restore_authority()
    sim.start_authority()
    sim.start_node(1)
    sim.wait(5)
    assert sim.clients[1].flight(flight.id).state == "nonconforming"
    assert sim.clients[0].flight(rival.id).hazards


@pytest.mark.parametrize("change", ["moved", "revoked and taken"])
def test_an_absent_member_keeps_a_slot_only_if_the_log_holds_it_for_that_flight(sim, change):
    flight = sim.clients[1].reserve(sim.trip(in_s=400))
    sim.back_up_authority()
    flight = sim.clients[1].reschedule(flight.id, between=sim.trip(in_s=900).between)
    sim.sync()
    sim.stop_node(1)
    if change != "moved":
        period = sim.now(), sim.now() + 2_000 * S
        sim.admin.reopen(sim.admin.close_lanes([flight.legs[0].lane], between=period).block.id)
    sim.wait(1)
    sim.restore_authority()
    sim.start_authority()
    sim.wait(5)
    sim.admin.resume()
    sim.wait(5)
    rival = booked_or_none(sim.clients[0], exactly(sim, launch_us(flight)))
    sim.start_node(1)
    sim.wait(5)
    now = sim.clients[1].flight(flight.id, confirm=True)
    assert (now.legs == flight.legs, rival is None) == (change == "moved",) * 2
    assert now.state == "accepted"


def test_a_restored_node_does_not_withdraw_a_flight_that_was_on_its_pad_in_its_backup(sim):
    client = sim.clients[0]
    flight = cleared(sim)
    sim.stop_authority()
    assert client.ready(flight.id, sim.now() + 60 * S, on_pad=True).state == "queued"
    sim.back_up_node(0)
    sim.start_authority()
    sim.wait(10)
    flight = client.set_state(flight.id, "activated")
    sim.wait_until(launch_us(flight) + 12 * S)
    sim.restore_node(0)
    sim.wait(3)
    found = client.flight(flight.id, confirm=True)
    assert (found.state, found.legs) == ("activated", flight.legs)


def test_a_node_with_a_full_disk_offers_no_cancelled_flight_for_a_trade(sim):
    flight = sim.clients[0].reserve(sim.trip(in_s=60, flexible=True))
    sim.fill_disk("node 0")
    sim.clients[0].cancel(flight.id)
    assert sim.nodes[0].node.store.flexible(0, 2**62) == []


def test_a_restored_authoritys_snapshot_may_hold_what_a_node_has_forgotten(simulated):
    sim = simulated(retention_s=60, snapshot_every_s=600)
    client = sim.clients[0]
    client.reserve(sim.trip(in_s=10))
    client.reserve(sim.trip(in_s=2_000))
    sim.back_up_authority()
    sim.wait(610)
    forgotten_us = sim.nodes[0].node.ledger.forgotten_us
    client.reserve(sim.trip(in_s=3_000))
    sim.sync()
    sim.restore_authority()
    sim.start_authority()
    sim.wait(15)
    assert forgotten_us > sim.authority.authority.ledger.forgotten_us
    assert sim.nodes[0].node.replica.snapshot_revision == sim.authority.authority.snapshot_revision
    assert not client.status().alarms
