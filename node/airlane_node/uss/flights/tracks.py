"""Where a flight's junctions are, even after its lanes have been retired."""

from airlane.v1 import network_pb2
from airlane_client.encoding.wire import parse
from airlane_client.model.errors import RefusedError
from airlane_node.airspace.network import Junction, Network
from airlane_node.ledger.network_wire import network_from
from airlane_node.uss.flights.store import Record
from airlane_node.uss.node import Node


def remember_network(node: Node) -> None:
    version = node.ledger.network.version
    if not node.store.database.rows("SELECT 1 FROM networks WHERE version = ?", [version]):
        row = [version, node.ledger.signed_network.payload]
        node.store.database.rows("INSERT INTO networks VALUES (?, ?)", row)


def _network_of(node: Node, record: Record) -> Network:
    version, current = record.stated.network_version, node.ledger.network
    if version >= current.version:
        return current
    data = node.store.database.value("SELECT network FROM networks WHERE version = ?", [version])
    return current if data is None else network_from(parse(network_pb2.Network, data))


def junctions_of(node: Node, record: Record) -> list[Junction]:
    network, route = _network_of(node, record), record.stated.legs.lane[:]
    if not route or any(name not in network.lanes for name in route):
        raise RefusedError(f"flight {record.flight.id} has no route on a network that is kept")
    names = [network.lanes[route[0]].start, *(network.lanes[name].end for name in route)]
    return [network.junctions[name] for name in names]
