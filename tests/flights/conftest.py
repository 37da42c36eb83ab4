import pytest

from support.federation import Federation, S
from support.flying import assert_sound, blocks


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with Federation(tmp_path_factory.mktemp("federation")) as federation:
        yield federation


@pytest.fixture
def fed(running):
    """A test leaves the schedule sound. Its flights and blocks are then cleared away."""
    yield running
    flights = {flight.id: flight for flight in assert_sound(running)}
    for client in running.clients:
        for flight in (flights[it.id] for it in client.flights() if it.state != "ended"):
            if flight.state == "accepted" and flight.legs[0].entry_us > running.now() + 10 * S:
                client.cancel(flight.id)
            else:
                running.advance_to(flight.legs[0].entry_us)
                client.set_state(flight.id, "ended")
    for block in blocks(running):
        running.admin.reopen(block.id)
    ends_us = [it.legs[-1].exit_us for c in running.clients for it in c.flights() if it.legs]
    running.advance_to(max(ends_us, default=0) + 10 * S)
    running.sync()
