"""Trips as the SDK sends them."""

from airlane_client import Trip
from airlane_client.rpc.trip_messages import trip_message
from airlane_core.encoding.wire import ways_from
from airlane_core.model.legs import Connector


def test_a_route_keeps_its_connectors() -> None:
    route = [Connector((0.0, 0.0, 0.0), (0.0, 0.0, 40.0)), "l1"]
    sent = trip_message(Trip(between=(0, 1), lanes=route), now=0)
    assert sent.lanes == ["", "l1"]
    assert ways_from(sent.lanes, sent.connector_ends_m) == route
