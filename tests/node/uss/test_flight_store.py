"""A flight that has been read before is still read as it is stored."""

from contextlib import closing, suppress

import pytest

from airlane.v1.flight_pb2 import Flight
from airlane_node.storage.database import StorageError
from airlane_node.storage.schema import open_database
from airlane_node.uss import schema
from airlane_node.uss.flights import states
from airlane_node.uss.flights.store import FlightStore, Record


@pytest.fixture
def store(tmp_path):
    with closing(open_database(tmp_path / "flights.db", schema.FLIGHTS, create=True)) as database:
        store = FlightStore(database)
        store.save([Record(Flight(id="a", state=states.UNANSWERED, version=1), key="k")])
        assert store.find("a").flight.version == 1
        yield store


def test_a_change_is_seen_only_once_it_is_saved(store):
    record = store.find("a")
    record.flight.version = 2
    assert store.find("a").flight.version == 1
    store.save([record])
    assert store.find("a").flight.version == 2


def test_a_change_that_is_rolled_back_is_not_remembered(store):
    with suppress(StorageError), store.saving():
        store.save([Record(Flight(id="a", version=2))])
        assert store.find("a").flight.version == 2
        raise StorageError("the disk is full")
    assert store.find("a").flight.version == 1


@pytest.mark.parametrize(
    ("method", "argument"), [("discard_unanswered", "k"), ("forget_before", 1)]
)
def test_a_deleted_flight_is_gone(store, method, argument):
    getattr(store, method)(argument)
    assert store.find("a") is None
