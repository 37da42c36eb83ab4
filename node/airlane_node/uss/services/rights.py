"""What a client whose certificate names one operator may see and do."""

from collections.abc import Iterable
from typing import Any

from airlane.v1.flight_pb2 import Trip
from airlane_core.model.errors import NotAllowedError
from airlane_node.transport.identity import Identity
from airlane_node.uss.flights.registers import Register
from airlane_node.uss.flights.store import FlightStore, Record, no_such_flight


def may_see(caller: Identity, record: Record) -> bool:
    return is_own(caller, record.flight.trip.operator)


def own_flight(store: FlightStore, caller: Identity, flight_id: str) -> Record:
    """Another operator's flight is not found, just as one that does not exist."""
    if not may_see(caller, record := store.get(flight_id)):
        raise no_such_flight(flight_id)
    return record


def is_own(caller: Identity, operator: str) -> bool:
    return caller.limits.operator in (None, operator)


def operator_for(caller: Identity, register: Register[Any], name: str, operator: str) -> str:
    """The operator that a request is for, if it gives this name of an aircraft or a timetable."""
    if (own := caller.limits.operator) is None:
        return register.operator_of(name, operator)
    if operator not in ("", own):
        raise NotAllowedError(f"this certificate books only for the operator {own!r}")
    return own


def claim_trips(store: FlightStore, caller: Identity, trips: Iterable[Trip]) -> None:
    for trip in trips:
        trip.operator = operator_for(caller, store.aircraft, trip.aircraft, trip.operator)


def actor_of(caller: Identity) -> str:
    """For the history. `airlane-node federation certificates` lists keys by as many digits."""
    operator = caller.limits.operator
    return f"client {caller.key_fingerprint[:12]}" + (f" of {operator}" if operator else "")
