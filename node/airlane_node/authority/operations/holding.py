"""An aircraft that holds where it is, on a network that has only lanes."""

import math
from collections.abc import Collection, Iterator

from airlane.v1.log_pb2 import BLOCK_KIND_AT_RISK
from airlane_core.model.legs import US_PER_S, Connector
from airlane_node.airspace.deviation import lane_index, part_within
from airlane_node.airspace.network import Point
from airlane_node.authority.operations.blocking import LanePeriod
from airlane_node.ledger import requests
from airlane_node.ledger.state import Ledger
from airlane_node.scheduling.plan import Plan


class Hold:
    """From now on, at any of some places. The schedule must not hold the aircraft's own legs."""

    def __init__(self, ledger: Ledger, now_us: int, places: Collection[Point]) -> None:
        self._ledger, self._now_us, self._places = ledger, now_us, places
        network = self._ledger.network
        index, spacing_m = lane_index(network), network.rules.spacing_m
        # Each stretch of a lane that is too near, as parts of the lane's length.
        self._stretches = [
            (lane, *part_within(place, spacing_m, *network.ends(lane)))
            for place in places
            for lane in index.near(place, spacing_m, len(network.lanes))
        ]

    def longest_us(self, ignored_blocks: Collection[str]) -> int:
        """How long it may last before another aircraft can come within the spacing."""
        arrivals_us = [
            start_us - self._now_us
            for start_us, end_us in (*self._flights_near(), *self._off_plan_near(ignored_blocks))
            if end_us >= self._now_us
        ]
        return max(min([requests.MAX_HOLD_US, *arrivals_us, *self._other_editions_us()]), 0)

    def _other_editions_us(self) -> Iterator[int]:
        for place in self._places:
            hover = Plan((Connector(place, place),), (0.0,), (0, 1))
            period = self._now_us, self._now_us + requests.MAX_HOLD_US
            free = self._ledger.schedule.left_by_neighbours(hover, [period])
            yield free[0][1] - self._now_us if free and free[0][0] == self._now_us else 0

    def periods(self, for_us: int) -> list[LanePeriod]:
        """What must stay blocked while it lasts."""
        ways = [*(it[0] for it in self._stretches), *(Connector(it, it) for it in self._places)]
        return [(way, self._now_us, self._now_us + for_us) for way in ways]

    def _flights_near(self) -> Iterator[tuple[int, int]]:
        network, schedule = self._ledger.network, self._ledger.schedule
        # Either aircraft may be early or late by the tolerance.
        margin_us = math.ceil(2 * network.rules.tolerance_s * US_PER_S)
        dwell_us = math.ceil(network.rules.pad_dwell_s * US_PER_S)
        reach_us = margin_us + dwell_us
        period = self._now_us - reach_us, self._now_us + requests.MAX_HOLD_US + reach_us
        for name, first, last in self._stretches:
            lane = network.lanes[name]
            before_us = dwell_us * (first == 0 and lane.start in network.launch_junctions)
            after_us = dwell_us * (last == 1 and lane.end in network.land_junctions)
            for _, entry_us, exit_us, speed_mps in schedule.legs_in(name, *period):
                # A record that holds a pad for a stay lasts longer than the lane takes to fly.
                flown_us = round(network.length_m[name] / speed_mps * US_PER_S)
                if exit_us - entry_us > flown_us + 1:
                    yield entry_us - reach_us, exit_us + reach_us
                else:
                    yield (
                        entry_us + math.floor(first * flown_us) - before_us - margin_us,
                        entry_us + math.ceil(last * flown_us) + after_us + margin_us,
                    )

    def _off_plan_near(self, ignored_blocks: Collection[str]) -> Iterator[tuple[int, int]]:
        lanes = [lane for lane, _, _ in self._stretches]
        for block in self._ledger.blocks.values():
            if block.kind == BLOCK_KIND_AT_RISK and block.id not in ignored_blocks:
                yield from self._ledger.schedule.blocked(block.id, lanes).values()
