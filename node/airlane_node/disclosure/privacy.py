"""What a federation's log tells its members. docs/threat-model.md measures each choice."""

from dataclasses import asdict
from enum import StrEnum
from typing import TYPE_CHECKING

from airlane_core.model.legs import US_PER_S

if TYPE_CHECKING:
    from airlane_core.encoding.wire import FederationSettings
    from airlane_node.airspace.network import Network

BLUR_GRID_HEADWAYS = 1.0
BLUR_BATCH_US = 5 * US_PER_S
BLUR_DECOYS = 15.0
# A share of the widest headway, which is the pads'.
ANSWER_GRID_HEADWAYS = 1 / 3
PROBES_AT_FIRST, PROBES_PER_HOUR = 100, 10
# Cancelling a fifth of one's flights takes 0.25 of this; the rest is for refusals.
PROBES_PER_FLIGHT = 0.5


class Privacy(StrEnum):
    OPEN = "open"
    BLURRED = "blurred"
    SEALED = "sealed"
    PRIVATE = "private"


def settings_for(network: "Network", privacy: Privacy) -> "FederationSettings":
    # The command line needs the choices above, and should not wait for these to load.
    from airlane.v1 import log_pb2, network_pb2
    from airlane_core.encoding.wire import FederationSettings
    from airlane_node.scheduling.schedule import Schedule

    settings = FederationSettings(
        rules=network_pb2.Rules(**asdict(network.rules)),
        privacy=log_pb2.Privacy.Value(f"PRIVACY_{privacy.name}"),
    )
    if privacy is Privacy.OPEN:
        settings.marks_holders = True
        return settings
    slowest_mps = min(lane.min_speed_mps for lane in network.lanes.values())
    headway_us = max(network.usual_headway_s, network.rules.headway_m / slowest_mps) * US_PER_S
    widest_us = Schedule(network).widest_headway_us
    settings.probing.grid_us = round(max(ANSWER_GRID_HEADWAYS * widest_us, headway_us, 1))
    settings.probing.allowance, settings.probing.refill_per_hour = PROBES_AT_FIRST, PROBES_PER_HOUR
    settings.probing.earned_per_flight = PROBES_PER_FLIGHT
    if privacy is Privacy.BLURRED:
        settings.blur.grid_us = max(round(BLUR_GRID_HEADWAYS * headway_us), 1)
        settings.blur.batch_us, settings.blur.decoys = BLUR_BATCH_US, BLUR_DECOYS
    return settings
