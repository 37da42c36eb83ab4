"""The moment between the authority's commit and the node's own."""

import asyncio

import pytest

from airlane.v1.authority_pb2 import AuthorityServiceReserveRequest, AuthorityServiceReserveResponse
from airlane_core.model.errors import NotFoundError, UnavailableError
from airlane_node.storage.database import StorageError
from support.federation import Federation
from support.settling import settled, slots


@pytest.fixture
def federation(tmp_path):
    with Federation(tmp_path, operators=1) as federation:
        yield federation


@pytest.mark.parametrize("client_retries", [True, False])
def test_a_node_that_dies_before_its_commit_finds_the_booking(federation, client_retries):
    store, trip = federation.nodes[0].node.store, federation.trip(purpose="blood")
    save = store.save

    def save_once(*arguments):
        store.save = store.keep = die  # a dead node keeps nothing in memory either
        save(*arguments)

    def die(*arguments):
        raise StorageError("the node writes nothing more")

    store.save = save_once
    with pytest.raises(UnavailableError, match="nothing more"):
        federation.clients[0].reserve(trip, key="once")
    assert federation.clients[0].flights() == []
    (booking,) = federation.call(list, federation.authority.authority.bookings.all())
    federation.stop_node(0)
    federation.start_node(0)
    if client_retries:
        assert federation.clients[0].reserve(trip, key="once").id == booking.stated.id
    assert settled(federation) == {booking.stated.id: tuple(booking.legs)}
    assert federation.clients[0].flights()[0].purpose == "blood"


def test_a_retry_does_not_erase_a_first_attempt_that_lands_during_it(federation):
    node, trip = federation.nodes[0].node, federation.trip()
    call_each, delayed = node.authority.call_each, []

    async def unreliable(requests, *rest):
        if isinstance(requests[0], AuthorityServiceReserveRequest):
            delayed.extend(requests)
            return [UnavailableError("no answer")]
        outcomes = await call_each(requests, *rest)
        if isinstance(outcomes[0], NotFoundError):
            await call_each(delayed[:1], AuthorityServiceReserveResponse)
            while not node.store.find(requests[0].id).stated.version:
                await asyncio.sleep(0.01)
        return outcomes

    node.authority.call_each = unreliable
    with pytest.raises(UnavailableError):
        federation.clients[0].reserve(trip, key="once")
    flight = federation.clients[0].reserve(trip, key="once")
    assert settled(federation) == slots(flight)
