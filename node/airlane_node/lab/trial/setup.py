"""What a trial asks for, and of whom."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from airlane_client.model.legs import Window
from airlane_client.rpc.trip_messages import Trip
from airlane_node.airspace.network import Network
from airlane_node.federation.privacy import Privacy
from airlane_node.lab.demand import Demand, cruise_speeds_mps, make_demand, slack_us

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


class Request(NamedTuple):
    operator: int
    trip: Trip


def demand_for(network: Network, setup: Setup) -> list[Demand]:
    """Timed from zero, as the start is not known until the federation runs."""
    reach_us = slack_us(network)
    squeezed = []
    for wanted in make_demand(network, setup.flights, setup.seed, 0):
        desired_us = reach_us + round((wanted.desired_us - reach_us) / setup.congestion)
        window = Window(desired_us - reach_us, desired_us + reach_us)
        squeezed.append(replace(wanted, window=window, desired_us=desired_us))
    return squeezed


def requests_for(
    network: Network, setup: Setup, demand: list[Demand], start_us: int
) -> list[Request]:
    top_mps = max(cruise_speeds_mps(network)) * _SPEED_IN_HAND
    return [
        Request(
            number % setup.operators,
            Trip(
                wanted.from_site,
                wanted.to_site,
                between=(start_us + wanted.window.start_us, start_us + wanted.window.end_us),
                desired=start_us + wanted.desired_us,
                speed_mps=wanted.speed_mps,
                alternatives=setup.alternatives,
                airspeed_mps=(0, top_mps) if setup.alternatives else None,
                flexible=setup.trading and number // setup.operators % 2 == 0,
                operator=f"uss-{number % setup.operators + 1}",
                aircraft=f"aircraft {number + 1}",
                purpose="trial",
            ),
        )
        for number, wanted in enumerate(demand)
    ]
