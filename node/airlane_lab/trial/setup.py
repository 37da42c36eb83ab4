"""A trial's settings, its requests, and which node gets each."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from airlane_core.model.times import to_us
from airlane_core.model.trip import Trip
from airlane_core.readers.aircraft_types import AircraftType
from airlane_lab.demand import Demand, cruise_speeds_mps, make_demand, slack_us
from airlane_lab.trial.sheet import BLANK_TRIP, Sheet, Timetable, retimed
from airlane_node.airspace.network import Network
from airlane_node.disclosure import Privacy
from airlane_node.scheduling.wind import Wind

# The aircraft's top airspeed, over the fastest cruise speed in the demand.
_SPEED_IN_HAND = 1.25


@dataclass(frozen=True, slots=True)
class Setup:
    operators: int
    flights: int
    seed: int
    congestion: float = 1.0
    alternatives: bool = False
    disruptions: bool = False
    trading: bool = False
    privacy: Privacy = Privacy.OPEN
    # The user's own demand, in place of a seeded one.
    sheet: Sheet | None = None
    # The aircraft type and the wind of every request.
    usual: Trip = BLANK_TRIP


class Request(NamedTuple):
    operator: int
    trip: Trip


def usual_trip(aircraft_type: Path | None, wind_mps: tuple[float, float] | None) -> Trip:
    if wind_mps:
        Wind(*wind_mps)  # refuses a value that is out of range
    kind = AircraftType.load(aircraft_type) if aircraft_type else None
    return replace(BLANK_TRIP, aircraft_type=kind, wind_mps=wind_mps)


def demand_for(network: Network, setup: Setup) -> list[Demand]:
    """The seeded demand, timed from zero, as the start is not known until the federation runs."""
    if setup.sheet:
        return []
    reach_us = slack_us(network)
    return [
        it.moved(reach_us + round((it.desired_us - reach_us) / setup.congestion) - it.desired_us)
        for it in make_demand(network, setup.flights, setup.seed, 0)
    ]


def timetable_for(network: Network, setup: Setup, demand: list[Demand], ready_us: int) -> Timetable:
    speeds_mps = cruise_speeds_mps(network)
    if setup.sheet:
        timetable = setup.sheet.timetable(ready_us)
        usual_mps = speeds_mps[len(speeds_mps) // 2]
        squeezed = (_squeezed(it, timetable.start_us, setup.congestion) for it in timetable.trips)
        filled = (it.filled() for it in squeezed)
        trips = [
            it if it.speed_mps or it.airspeed_mps else replace(it, speed_mps=usual_mps)
            for it in filled
        ]
        return timetable._replace(trips=trips)
    usual = setup.usual.filled()
    if setup.alternatives and not usual.airspeed_mps:
        usual = replace(usual, airspeed_mps=(0, max(speeds_mps) * _SPEED_IN_HAND))
    trips = [
        replace(
            usual,
            from_site=wanted.from_site,
            to_site=wanted.to_site,
            between=(ready_us + wanted.window.start_us, ready_us + wanted.window.end_us),
            desired=ready_us + wanted.desired_us,
            speed_mps=usual.speed_mps or wanted.speed_mps,
            aircraft=f"aircraft {number + 1}",
            purpose="trial",
        )
        for number, wanted in enumerate(demand)
    ]
    return Timetable(trips, ready_us)


def _squeezed(trip: Trip, start_us: int, congestion: float) -> Trip:
    """The window keeps its length."""
    shift_us = round((to_us(trip.between[0]) - start_us) * (1 / congestion - 1))
    return retimed(trip, lambda time: to_us(time) + shift_us)


def requests_for(setup: Setup, trips: list[Trip]) -> list[Request]:
    """The nodes take the requests in turn, but a named operator keeps to one node.

    A row that names an unserved site makes no request.
    """
    named: dict[str, int] = {}
    requests = []
    for number, trip in enumerate(trips):
        turn = named.setdefault(trip.operator, len(named)) if trip.operator else number
        node = turn % setup.operators
        asked = replace(
            trip,
            alternatives=setup.alternatives,
            flexible=setup.trading and number // setup.operators % 2 == 0,
            operator=trip.operator or f"uss-{node + 1}",
        )
        if not (setup.sheet and number in setup.sheet.unserved):
            requests.append(Request(node, asked))
    return requests
