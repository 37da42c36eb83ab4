"""Deliveries packed as tightly as the scheduler allows, judged from positions alone."""

import random
from contextlib import suppress

import pytest

from airlane_client import Stop, Trip
from airlane_client.rpc.trip_messages import trip_message
from airlane_core.model.errors import InvalidInputError, RefusedError
from airlane_core.model.legs import Leg
from airlane_core.trust.conflicts import Referee
from airlane_lab.audit import audit_schedule
from airlane_lab.results import BookedFlight
from airlane_node.airspace.network import Junction, Lane, Network, Rules, Site
from airlane_node.airspace.proof import require_proven
from airlane_node.layout.grid import grid_network
from airlane_node.ledger import requests
from airlane_node.ledger.network_wire import network_message, plan_message
from airlane_node.scheduling.placement import place_all
from airlane_node.scheduling.schedule import Schedule
from airlane_node.uss.operations import planning
from support import deliveries
from support.federation import S


def ring_with_shared_pads(headway_m):
    """Each site has one pad, on which its two lanes meet."""
    junctions, lanes, sites = [], [], []
    for at, (x, y) in enumerate([(1, 1), (-1, 1), (-1, -1), (1, -1)]):
        junctions += [
            Junction(f"in{at}", 300 * x + 60 * y, 300 * y - 60 * x, 40),
            Junction(f"out{at}", 300 * x - 60 * y, 300 * y + 60 * x, 40),
            Junction(f"pad{at}", 360 * x, 360 * y, 0),
        ]
        ends = (
            ("in", f"out{at}"),
            ("in", f"pad{at}"),
            ("pad", f"out{at}"),
            ("out", f"in{(at + 1) % 4}"),
        )
        lanes += [Lane(f"{a}{at}-{b}", f"{a}{at}", b, 8, 20) for a, b in ends]
        sites.append(Site(f"s{at}", f"pad{at}", f"pad{at}"))
    return Network(junctions, lanes, sites, Rules(headway_s=6, headway_m=headway_m))


NETWORKS = {
    "city": lambda: deliveries.NETWORK,
    "grid": lambda: grid_network(2, 2),
    "shared pads": lambda: ring_with_shared_pads(0),
    "shared pads and a distance headway": lambda: ring_with_shared_pads(90),
}


def random_trip(rng, network):
    sites = list(network.sites)[:4]

    def stop():
        stay_s = rng.choice([2, 11, 18, 25, 34, 90, 200])
        longer = {"max_stay_s": rng.choice([None, stay_s + 40])}
        if network.chart and rng.random() < 0.7:
            return deliveries.hover(
                rng.randrange(3), hover_s=stay_s, hover_m=rng.choice([3, 35]), **longer
            )
        return Stop(rng.choice(sites), stay_s=stay_s, **longer)

    stops = [stop() for _ in range(rng.choice([0, 1, 1, 2, 3]))]
    speed_mps = rng.choice([10, 14, 19])
    return Trip(*rng.choices(sites, k=2), between=(S, 2_000 * S), speed_mps=speed_mps, stops=stops)


@pytest.mark.parametrize("name", NETWORKS)
def test_no_aircraft_comes_near_one_that_stays(name):
    network, rng, flights = NETWORKS[name](), random.Random(name), []
    require_proven(network)
    schedule = Schedule(network)
    for number in range(120):
        trip = planning.with_site_ids(network, trip_message(random_trip(rng, network), 0))
        with suppress(RefusedError, InvalidInputError):
            plans = planning.plans_for(network, trip)
            assert requests.plans_from(network, list(map(plan_message, plans))) == plans
            for slot in place_all(schedule, [requests.ask_from(trip, plans, 0)]) or ():
                schedule.add(slot.legs())
                flights.append(BookedFlight(str(number), "", 0, tuple(slot.legs())))
    assert sum(not leg.speed_mps for it in flights for leg in it.legs) >= 12
    assert audit_schedule(network, flights).faults == ()

    # A node that reads these records in the log must find no conflict among them.
    message = network_message(network)
    referee, read = Referee(message.rules, message), Schedule(network, lanes_only=True)
    for record in schedule.all_legs():
        assert referee.opponent(Leg(*record), read.legs_in) is None
        read.add([record])

    for flight in flights:
        schedule.remove(flight.legs)
    assert len(schedule) == 0
    assert all(schedule.windows(plan, 0, 9_000 * S) == [(0, 9_000 * S)] for plan in plans)
