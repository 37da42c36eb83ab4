"""A flight's planned path, even after its lanes have been retired."""

from collections.abc import Iterator
from functools import lru_cache

from airlane.v1 import network_pb2
from airlane.v1.common_pb2 import LaneRecords
from airlane.v1.flight_service_pb2 import GetTrackResponse
from airlane_core.encoding.wire import legs_from, parse, ways_of
from airlane_core.model.errors import RefusedError
from airlane_core.model.track import Track
from airlane_node.airspace.deviation import track_over
from airlane_node.airspace.network import Junction, Lane, Network, Point
from airlane_node.ledger import network_wire
from airlane_node.ledger.state import Ledger
from airlane_node.uss.flights import states
from airlane_node.uss.flights.store import FlightStore, Record
from airlane_node.uss.operations import planning


def remember_network(store: FlightStore, ledger: Ledger) -> None:
    with store.if_writable():
        for it in ledger.editions:
            store.keep_network(it.network.version, it.signed_network)


def _networks_for(store: FlightStore, ledger: Ledger, version: int) -> Iterator[Network]:
    """That version first, then earlier ones, for lanes that it flew before it was diverted."""
    current, database = ledger.network, store.database
    if version >= current.version:
        yield current
    for (kept,) in database.rows(
        "SELECT version FROM networks ORDER BY version > ?, abs(version - ?)", [version, version]
    ):
        yield _parsed(database.value("SELECT network FROM networks WHERE version = ?", [kept]))
    yield current


@lru_cache(maxsize=2)
def _parsed(data: bytes) -> Network:
    return network_wire.network_from(parse(network_pb2.Network, data))


def _route_of(
    store: FlightStore, ledger: Ledger, record: Record, legs: LaneRecords
) -> tuple[list[Lane], list[Junction]]:
    stated, found = record.stated, dict[str, Network]()
    route, own = ways_of(legs), ledger.of(stated.edition)
    for network in _networks_for(store, own, stated.network_version) if route else ():
        found = {way: network for way in route if network.has(way)} | found
        if len(found) == len(set(route)):
            parts = [found[way].parts_of(way) for way in route]
            return [lane for lane, _, _ in parts], [parts[0][1], *(end for _, _, end in parts)]
    raise RefusedError(f"flight {record.flight.id} has no route on a network that is kept")


def points_of(store: FlightStore, ledger: Ledger, record: Record, legs: LaneRecords) -> list[Point]:
    """Where each of the legs begins, and where the last ends."""
    return [junction.point for junction in _route_of(store, ledger, record, legs)[1]]


def track_of(store: FlightStore, ledger: Ledger, record: Record) -> Track:
    route = _route_of(store, ledger, record, legs := record.stated.legs)
    network = ledger.of(record.stated.edition).network
    return track_over(network, record.flight.id, legs_from(legs), *route)


def describe(
    store: FlightStore, ledger: Ledger, record: Record, reads_ground: bool
) -> GetTrackResponse:
    flight, ledger = record.flight, ledger.of(record.stated.edition)
    if flight.state in (states.QUEUED, states.CANCELLED):
        raise RefusedError(f"flight {flight.id} holds no slot, so there is nothing to fly")
    legs = flight.unreserved_legs if flight.HasField("unreserved_legs") else record.stated.legs
    network, (lanes, junctions) = ledger.network, _route_of(store, ledger, record, legs)
    if network.has_terrain and not reads_ground:
        raise RefusedError(
            "this network has terrain, and a path drawn without it could run into the ground; "
            "upgrade the client, or add ground_m to up_m and set reads_ground"
        )
    return GetTrackResponse(
        flight=flight,
        junctions=map(network_wire.junction_message, junctions),
        origin=network_wire.origin_message(network),
        rules=ledger.settings.rules,
        revision=ledger.tip.revision,
        lanes=map(network_wire.lane_message, lanes),
        aircraft=network_wire.limits_message(planning.limits_of(network, flight.trip)),
        has_terrain=network.has_terrain,
    )
