from itertools import product

import pytest

from airlane_lab.demand import book_closest, plan_trips
from airlane_lab.results import BookedFlight
from airlane_node.airspace.network import Junction, Lane, Network, Rules, Site
from airlane_node.layout.design import flyable_design
from airlane_node.layout.grid import grid_network


@pytest.fixture(scope="session")
def grid():
    return grid_network()


@pytest.fixture(scope="session")
def flyable_grid():
    return grid_network(design=flyable_design())


@pytest.fixture(scope="session")
def warehouse():
    """Flat one-way aisles for 1 m/s robots: no origin, no roundabout, a distance headway."""
    cells = list(product(range(4), repeat=2))
    junctions = [Junction(f"{x}{y}", 10 * x, 10 * y, 0) for x, y in cells]
    lanes = [
        Lane(f"{x}{y}-{x + dx}{y + dy}", f"{x}{y}", f"{x + dx}{y + dy}", 0.5, 1)
        for x, y in cells
        for dx, dy in ((1 - 2 * (y % 2), 0), (0, 2 * (x % 2) - 1))
        if (x + dx, y + dy) in cells
    ]
    sites = [Site(f"bay{junction.id}", junction.id, junction.id) for junction in junctions]
    return Network(junctions, lanes, sites, Rules(0, 3, 1, 0))


@pytest.fixture(scope="session")
def book_all():
    def book_all(network, demand):
        plans, flights = plan_trips(network, demand), []
        for at, launch_us in enumerate(book_closest(network, demand, plans)):
            if launch_us is not None:
                legs = tuple(plans[at].legs(launch_us))
                flights.append(BookedFlight(f"f{at}", f"uss{at % 3}", demand[at].desired_us, legs))
        return flights

    return book_all
