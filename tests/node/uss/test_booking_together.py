"""Bookings that share a commit and a call to the authority still stand or fall alone."""

import asyncio
from contextlib import contextmanager
from types import SimpleNamespace

import pytest

from airlane.v1.authority_pb2 import AuthorityServiceReserveRequest, AuthorityServiceReserveResponse
from airlane.v1.common_pb2 import Signed
from airlane.v1.flight_pb2 import Flight
from airlane.v1.pieces_pb2 import CallEachResponse
from airlane_client import AsyncClient, RefusedError, VerificationError
from airlane_node.storage.database import StorageError
from airlane_node.storage.schema import open_database
from airlane_node.transport import link, server
from airlane_node.transport.carrier import Carrier
from airlane_node.transport.process import Tasks
from airlane_node.uss import schema
from airlane_node.uss.flights.store import FlightStore, Record
from airlane_node.uss.operations.submitting import Submitter
from support.federation import Federation
from support.settling import settled, slots


@pytest.mark.parametrize("is_served", [True, False])
def test_each_gets_its_own_answer_even_from_an_authority_that_takes_no_bundles(
    tmp_path, monkeypatch, is_served
):
    sizes, each = [], Carrier.call_each

    async def counted(self, request, caller):
        sizes.append(len(request.requests))
        return await each(self, request, caller)

    async def book_all(trips):
        async with AsyncClient(federation.box.profiles[0]) as client:
            calls = (client.reserve(trip, key=f"key {n % 30}") for n, trip in enumerate(trips * 2))
            return await asyncio.gather(*calls, return_exceptions=True)

    monkeypatch.setattr(Carrier, "call_each", counted)
    if not is_served:
        monkeypatch.setattr(server, "rpcs_of", lambda *_: [])  # no PieceService
    with Federation(tmp_path, operators=1) as federation:
        taken = federation.clients[0].reserve(federation.trip())
        clash = federation.trip(in_s=0, span_s=900, desired=taken.legs[0].entry_us, policy="exact")
        trips = [clash if n % 3 == 0 else federation.trip(purpose=str(n)) for n in range(30)]
        answers = asyncio.run(book_all(trips))
        for trip, first, again in zip(trips, answers, answers[30:], strict=False):
            if trip is clash:
                assert isinstance(first, RefusedError) and "at exactly" in str(first)
            else:
                assert (first.purpose, first.id) == (trip.purpose, again.id)
        booked = [it for it in answers if not isinstance(it, Exception)]
        assert settled(federation) == slots(taken, *booked)
    assert bool(sizes) == is_served


@contextmanager
def submitter(tmp_path, answer_after_s=0):
    """Its authority grants everything, and taking in an answer does what a test says."""
    database = open_database(tmp_path / "flights.db", schema.FLIGHTS, create=True)
    errors = {}

    async def call_each(requests, response_type):
        await asyncio.sleep(answer_after_s)
        granted = ([Signed(key_id=it.slots[0].id)] for it in requests)
        return [response_type(reservations=it) for it in granted]

    def absorb(reservations):
        if error := errors.get(name := reservations[0].key_id):
            raise error
        database.set_meta(name, "saved")

    store, authority = FlightStore(database), SimpleNamespace(call_each=call_each)
    made = Submitter(store, authority, SimpleNamespace(absorb=absorb), Tasks())

    def start(name, error=None):
        errors[name] = error
        wanted = AuthorityServiceReserveRequest(slots=[{"id": name}])
        return asyncio.create_task(made.submit(wanted, [Record(Flight(id=name))]))

    yield start, lambda: [name for name in "abc" if database.meta(name)], store
    database.close()


@pytest.mark.parametrize("gone", [0, 1])
def test_a_caller_that_has_gone_is_left_out_and_the_rest_are_saved(tmp_path, gone):
    async def main():
        tasks = [start("a"), start("b")]
        await asyncio.sleep(0)
        tasks.pop(gone).cancel()
        await tasks[0]

    with submitter(tmp_path) as (start, saved, store):
        asyncio.run(main())
        assert saved() == list(filter(store.find, "ab")) == ["ba"[gone]]


@pytest.mark.parametrize(("error", "kept"), [(RefusedError("no"), "ac"), (StorageError("x"), "")])
def test_a_refusal_fails_one_and_a_storage_failure_all(tmp_path, error, kept):
    async def main():
        tasks = start("a"), start("b", error), start("c")
        return await asyncio.gather(*tasks, return_exceptions=True)

    with submitter(tmp_path) as (start, saved, _):
        assert asyncio.run(main()) == [None if name in kept else error for name in "abc"]
        assert saved() == list(kept)


@pytest.mark.parametrize(("gone", "kept"), [(1, "ab"), (2, "")])
def test_the_call_to_the_authority_ends_when_its_last_caller_has_gone(tmp_path, gone, kept):
    async def main():
        tasks = start("a"), start("b")
        while not store.find("b"):
            await asyncio.sleep(0)
        for task in tasks[:gone]:
            task.cancel()
        await asyncio.wait(asyncio.all_tasks() - {asyncio.current_task()})

    with submitter(tmp_path, answer_after_s=0.2) as (start, saved, store):
        asyncio.run(main())
        assert saved() == list(kept)


def test_one_answer_that_cannot_be_read_fails_no_other():
    async def call(*_):
        return CallEachResponse(outcomes=[{"response": b"\xff"}, {}])

    requests, kind = [AuthorityServiceReserveRequest()] * 2, AuthorityServiceReserveResponse
    bad, good = asyncio.run(link._call_each(SimpleNamespace(call=call), requests, kind, 1))
    assert isinstance(bad, VerificationError) and good == kind()
