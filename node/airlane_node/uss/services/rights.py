"""What a client whose certificate names one operator may see and do."""

from airlane.v1.flight_service_pb2 import ReserveRequest
from airlane_core.model.errors import NotAllowedError
from airlane_node.transport.identity import Identity
from airlane_node.uss.flights.store import FlightStore, Record, no_such_flight


def may_see(caller: Identity, record: Record) -> bool:
    return caller.limits.operator in (None, record.flight.trip.operator)


def own_flight(store: FlightStore, caller: Identity, flight_id: str) -> Record:
    """Another operator's flight is not found, just as one that does not exist."""
    if not may_see(caller, record := store.get(flight_id)):
        raise no_such_flight(flight_id)
    return record


def claim_trips(caller: Identity, request: ReserveRequest) -> None:
    if (operator := caller.limits.operator) is not None:
        for trip in request.trips:
            if trip.operator not in ("", operator):
                raise NotAllowedError(f"this certificate books only for the operator {operator!r}")
            trip.operator = operator
