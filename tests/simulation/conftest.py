from contextlib import ExitStack

import pytest

from simulation.road import road
from simulation.world import SimulatedFederation


@pytest.fixture
def simulated(tmp_path):
    with ExitStack() as stack:
        yield lambda *args, **options: stack.enter_context(
            SimulatedFederation(tmp_path / "box", *args, **options)
        )


@pytest.fixture
def sim(simulated):
    return simulated()


@pytest.fixture
def street(simulated):
    return simulated(road())
