"""Steps that the scripted tests share."""

import math

import pytest

from airlane.v1 import authority_pb2
from airlane_client import RefusedError, UnavailableError
from airlane_lab.virtual.wires import LOST_REPLY
from airlane_node.transport.credentials import Credentials
from airlane_node.transport.identity import Role
from simulation.sky import closest_m, path_of
from simulation.world import Stub
from support.federation import S
from support.flying import blocks, exactly, launch_us, report


def cleared(sim, from_site="s1", to_site="s9", *, in_s=20, operator=0):
    client = sim.clients[operator]
    flight = client.reserve(exactly(sim, sim.now() + round(in_s * S), from_site, to_site))
    return client.set_state(flight.id, "activated")


def airborne(sim, for_s=12, *ends):
    flight = cleared(sim, *ends)
    sim.wait_until(launch_us(flight) + round(for_s * S))
    return flight


def track(sim, flight, for_s, **error):
    """A position each second. Returns the last verdict."""
    for _ in range(for_s):
        verdict = report(sim, sim.clients[0], flight, **error)
        sim.wait(1)
    return verdict


def stand_still(sim, flight, for_s):
    for late_s in range(1, for_s + 1):
        sim.wait(1)
        report(sim, sim.clients[0], flight, late_us=late_s * S)


def with_reply_lost(sim, method, call, service="AuthorityService"):
    sim.afflict(method, LOST_REPLY, service)
    with pytest.raises(UnavailableError):
        call()
    sim.mend()


def change_network(sim, change):
    sim.admin.decide(sim.clients[0].propose(change).id, approve=True)
    sim.sync()


def state_of(sim, flight, operator=0):
    return sim.clients[operator].flight(flight.id).state


def booked_or_none(client, trip):
    try:
        return client.reserve(trip)
    except RefusedError:
        return None


def apart_m(sim, a, b, more_lanes=()):
    if a is None or b is None:
        return math.inf
    ends_of = {name: sim.network.ends(name) for name in sim.network.lanes} | dict(more_lanes)
    return closest_m(
        *(path_of(it.legs, ends_of, sim.network.rules.pad_dwell_s) for it in (a, b)), 0
    )


def blocked(sim, *, superseded=False):
    """By lane, from when until when."""
    return {
        lane: (period.start_us, period.end_us)
        for block in blocks(sim)
        if getattr(block, "superseded", False) == superseded
        for lane, period in zip(
            block.lanes,
            getattr(block, "lane_periods", ()) or [block.period] * len(block.lanes),
            strict=True,
        )
    }


def stated(sim, flight, uss="uss-1"):
    """As the authority has it."""
    return sim.authority.authority.bookings.get(uss, flight.id).stated


def member_stub(sim, member):
    caller = Credentials(sim.box.nodes[member].config.parent, Role.USS).identity
    return Stub(sim.wires, caller, sim.authority.address, "AuthorityService")


def as_member(sim, method, request, flight=None, member=0):
    """Call the authority as a member, with none of its node's checks."""
    if flight:
        version = stated(sim, flight, f"uss-{member + 1}").version
        request.booking.CopyFrom(authority_pb2.BookingVersion(id=flight.id, version=version))
    return sim.run(getattr(member_stub(sim, member), method)(request, timeout=10))
