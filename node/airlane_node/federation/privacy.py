"""What a federation's log tells its members. docs/threat-model.md measures each choice."""

from dataclasses import asdict
from enum import StrEnum
from typing import TYPE_CHECKING

from airlane_client.model.legs import US_PER_S

if TYPE_CHECKING:
    from airlane.v1.log_pb2 import Charter
    from airlane_node.airspace.network import Network

BLUR_GRID_HEADWAYS = 1.0
BLUR_BATCH_US = 5 * US_PER_S
BLUR_DECOYS = 15.0


class Privacy(StrEnum):
    OPEN = "open"
    BLURRED = "blurred"
    SEALED = "sealed"


def charter_for(network: "Network", privacy: Privacy) -> "Charter":
    # The command line needs the choices above, and should not wait for these to load.
    from airlane.v1 import log_pb2, network_pb2

    charter = log_pb2.Charter(
        rules=network_pb2.Rules(**asdict(network.rules)),
        privacy=log_pb2.Privacy.Value(f"PRIVACY_{privacy.name}"),
    )
    if privacy is Privacy.BLURRED:
        slowest_mps = min(lane.min_speed_mps for lane in network.lanes.values())
        headway_s = max(network.usual_headway_s, network.rules.headway_m / slowest_mps)
        charter.blur.grid_us = max(round(BLUR_GRID_HEADWAYS * headway_s * US_PER_S), 1)
        charter.blur.batch_us, charter.blur.decoys = BLUR_BATCH_US, BLUR_DECOYS
    return charter
