"""Time-critical flights in congested airspace, first without trades and then with them."""

import random
from collections.abc import Sequence
from dataclasses import replace

from airlane_core.model.times import to_us
from airlane_lab.trial.fleet import Fleet
from airlane_lab.trial.setup import Request, Setup
from airlane_node.airspace.network import Network
from airlane_node.scheduling.schedule import Schedule

_URGENT_SHARE = 0.1
# A time-critical flight takes a launch within this many headways of its desired time.
_URGENT_SLACK_HEADWAYS = 1


async def add_urgent_flights(
    fleet: Fleet, network: Network, setup: Setup, ordinary: Sequence[Request]
) -> dict[str, int]:
    """Each is drawn like an ordinary one: one request's sites and speed at another's time."""
    rng = random.Random(f"urgent {setup.seed}")
    slack_us = _URGENT_SLACK_HEADWAYS * Schedule(network).widest_headway_us
    first_us = min(to_us(request.trip.between[0]) for request in ordinary)
    urgent = []
    for _ in range(max(round(len(ordinary) * _URGENT_SHARE), 1)):
        model, timed = rng.choice(ordinary), rng.choice(ordinary).trip
        desired_us = to_us(timed.desired or timed.between[0])
        trip = replace(
            model.trip,
            between=(max(desired_us - slack_us, first_us), desired_us + slack_us),
            desired=desired_us,
            arrive_by=None,
            policy="closest",
            flexible=False,
            purpose="time-critical",
        )
        urgent.append(Request(model.operator, trip))
    plain = await fleet.book_all("Urgent flights", urgent)
    refused = [request for request, flight in plain if flight is None]
    traded = await fleet.book_all("Trading", refused, trade=True)
    without_trades = len(urgent) - len(refused)
    return {
        "urgent_requested": len(urgent),
        "booked_without_trades": without_trades,
        "booked_with_trades": without_trades + sum(flight is not None for _, flight in traded),
    }
