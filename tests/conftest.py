import zlib

import pytest
from hypothesis import HealthCheck, Phase, settings

from simulation.world import SimulatedFederation
from support.federation import IS_SIMULATED, Federation, S
from support.flying import assert_sound, blocks
from support.postgres import running_postgres

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
    phases=[Phase.explicit, Phase.generate] if IS_SIMULATED else list(Phase),
)
settings.load_profile("seeded")
_LONG_FILES = (
    *("first_delivery", "seeds", "page", "retention", "experiments", "over_ground"),
    *("releases", "sandbox", "restore", "database_hosts", "city_trial"),
)


def pytest_collection_modifyitems(items):
    if IS_SIMULATED:
        # The command line needs real servers.
        items[:] = [it for it in items if "airlane" not in it.function.__code__.co_names]
        # A mutant's run stops at its first failure, so quick tests go first.
        items.sort(key=_slowness)
    else:
        items.sort(key=_turn)


def _turn(item):
    """The longest files first, so that no worker is left to finish one alone.

    The rest are mixed, so that those which compute run beside those which wait.
    """
    is_long = item.path.stem.removeprefix("test_") in _LONG_FILES
    return not is_long, zlib.crc32(item.nodeid.partition("::")[0].encode())


def _slowness(item):
    is_scene = "sim" in item.nodeid and "_rules" not in item.nodeid
    return hasattr(item.obj, "hypothesis"), is_scene, item.nodeid


@pytest.fixture(scope="session")
def postgres():
    with running_postgres() as server:
        yield server


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    kind = SimulatedFederation if IS_SIMULATED else Federation
    with kind(tmp_path_factory.mktemp("federation")) as federation:
        yield federation


@pytest.fixture
def fed(running):
    """A test leaves the schedule sound. Its flights and blocks are then cleared away."""
    yield running
    flights = {flight.id: flight for flight in assert_sound(running)}
    for client in running.clients:
        for flight in (flights[it.id] for it in client.flights() if it.state != "ended"):
            if flight.state == "queued" or (
                flight.state == "accepted" and flight.legs[0].entry_us > running.now() + 10 * S
            ):
                client.cancel(flight.id)
            else:
                running.advance_to(flight.legs[0].entry_us)
                client.set_state(flight.id, "ended")
    for block in blocks(running):
        running.admin.reopen(block.id)
    ends_us = [it.legs[-1].exit_us for c in running.clients for it in c.flights() if it.legs]
    running.advance_to(max(ends_us, default=0) + 10 * S)
    running.sync()
