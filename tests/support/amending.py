"""Flying in a simulated town, and checking amended legs with none of the planner's code."""

import math

import numpy as np

from airlane_client import Amendment, AsyncTrafficClient, Target
from airlane_lab.audit import audit_schedule
from airlane_lab.results import BookedFlight
from airlane_lab.sandbox import FEED
from support.city import far_apart, sampled
from support.deliveries import NETWORK
from support.federation import S
from support.flying import launch_us, report

FAR = far_apart(NETWORK)


def cleared(sim, *ends, operator=0, in_s=12, **options):
    client = sim.clients[operator]
    flight = client.reserve(sim.trip(*(ends or FAR), in_s=in_s, policy="earliest", **options))
    return client.set_state(flight.id, "activated")


def owner(sim, flight):
    return sim.clients[int(flight.reservation.uss.removeprefix("uss-")) - 1]


def latest(sim, flight):
    return owner(sim, flight).flight(flight.id)


def fly(sim, flights, for_s):
    """Each reports from its latest legs once a second. Returns the flights as they then are."""
    for _ in range(for_s):
        for flight in flights:
            assert report(sim, owner(sim, flight), latest(sim, flight)).conforming
        sim.wait(1)
    return [latest(sim, it) for it in flights]


def cruising(sim, *flights, after_s=60):
    sim.advance_to(max(map(launch_us, flights)) + after_s * S)
    return fly(sim, flights, 2)


def place(flight, time_us):
    return tuple(sampled(NETWORK, flight.legs, np.array([time_us]))[0].tolist())


def nearest_m(flight, point_at, from_us, until_us=None):
    """To a point that may move."""
    times_us = np.arange(from_us, until_us or flight.legs[-1].exit_us, S // 5)
    there = np.array([point_at(it) for it in times_us.tolist()])
    return np.nanmin(np.linalg.norm(sampled(NETWORK, flight.legs, times_us) - there, axis=1))


def assert_flyable_and_apart(*flights):
    booked = [BookedFlight(it.id, "", it.desired_us, it.legs) for it in flights]
    amendments = {it.id: it.amendment for it in flights if it.amendment}
    unreserved = Amendment("land_on_open_ground", 0, is_emergency=True)
    amendments |= {it.id: unreserved for it in flights if not it.deconflicted}
    faults = audit_schedule(NETWORK, booked, amendments).faults
    assert not faults, faults


def announce_helicopter(sim, point, at_us, velocity_mps):
    """It will be at the point at that time. Returns where it is at any time."""

    def helicopter_at(time_us):
        return [p + v * (time_us - at_us) / S for p, v in zip(point, velocity_mps, strict=True)]

    async def send():
        feed = AsyncTrafficClient(sim.box.feed_profile, authority=sim.authority.address)
        *metres, up_m = helicopter_at(sim.now())
        target = Target("heli", sim.now(), metres=metres, up_m=up_m, velocity_mps=velocity_mps)
        await feed.report_targets([target])

    sim.box.enrol_outsiders()
    sim.admin.allow_traffic(FEED)
    sim.run(send())
    return helicopter_at


def length_m(legs):
    return sum(math.dist(*NETWORK.ends(it.lane)) for it in legs)
