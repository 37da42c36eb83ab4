"""Dealings with nodes and clients of earlier releases."""

from typing import Literal

from airlane.v1 import authority_pb2 as pb
from airlane.v1.reservation_pb2 import BOOKING_STATE_AT_RISK, Reservation
from airlane_core.model.errors import RefusedError
from airlane_core.model.legs import NETWORK_FORMATS
from airlane_core.trust.roots import CITY_TAGS, NETWORK_2_SETTINGS_TAG
from airlane_node.airspace.network import Network


def require_readable(network: Network, has_editions: bool, request: pb.JoinRequest) -> None:
    if has_editions and not request.reads_editions:
        raise RefusedError(
            "this federation has published an edition, which this node's release cannot read, so "
            "it will book nothing; stop the node and upgrade airlane"
        )
    if NETWORK_FORMATS.index(network.format) >= max(request.network_format, 1):
        raise RefusedError(
            f"this federation's network is an {network.format}, which this node's release cannot "
            "read, so it will book nothing; stop the node and upgrade airlane"
        )


def require_reads_connectors(network: Network, network_format: int) -> None:
    """Before anything is booked for a client that would then refuse the reservation."""
    if network.chart and network_format < 3:
        raise RefusedError(
            f"this is a city network, an {network.format}, whose flights have connectors; upgrade "
            "airlane, or read connector_ends_m and set network_format to 3"
        )


def tag_of(network: Network, statement: Literal["charter", "network", "reservation"]) -> str:
    """Such a node must not take the log from a peer either, so it gets a type that it refuses."""
    if network.chart:
        return CITY_TAGS[statement]
    return NETWORK_2_SETTINGS_TAG if network.aircraft and statement == "charter" else ""


def is_recovery(request: pb.ActivateRequest, stated: Reservation, now_us: int) -> bool:
    """Such a node does not say whether it asks for a clearance or reports a recovery."""
    if request.recovery:
        return True
    return stated.state == BOOKING_STATE_AT_RISK and stated.legs.entry_us[0] <= now_us
