"""The authority's dealings with nodes of the first release."""

from airlane.v1 import authority_pb2 as pb
from airlane.v1.reservation_pb2 import BOOKING_STATE_AT_RISK, Reservation
from airlane_core.model.errors import RefusedError
from airlane_core.trust.roots import NETWORK_2_SETTINGS_TAG
from airlane_node.airspace.network import Network


def require_readable(network: Network, request: pb.JoinRequest) -> None:
    if network.aircraft and request.network_format < 2:
        raise RefusedError(
            "this federation's network is an airlane.network/2, which this node's release cannot "
            "read, so it will book nothing; stop the node and upgrade airlane"
        )


def settings_tag(network: Network) -> str:
    """Such a node must not take the log from a peer either, so it gets a type that it refuses."""
    return NETWORK_2_SETTINGS_TAG if network.aircraft else ""


def is_recovery(request: pb.ActivateRequest, stated: Reservation, now_us: int) -> bool:
    """Such a node does not say whether it asks for a clearance or reports a recovery."""
    if request.recovery:
        return True
    return stated.state == BOOKING_STATE_AT_RISK and stated.legs.entry_us[0] <= now_us
