"""An aircraft that holds where it is, checked against other flights as any leg would be."""

import math
from collections.abc import Collection, Iterator, Sequence

from airlane.v1.log_pb2 import BLOCK_KIND_AT_RISK
from airlane_core.model.legs import US_PER_S, Connector, Leg
from airlane_core.model.track import point_along
from airlane_node.airspace.deviation import lane_index, part_within
from airlane_node.airspace.network import Network, Point
from airlane_node.authority.operations.blocking import LanePeriod
from airlane_node.ledger import requests
from airlane_node.ledger.state import Ledger
from airlane_node.scheduling.plan import Plan


def place_on_route(network: Network, legs: Sequence[Leg], due_us: int) -> Point | None:
    """Where the legs have the aircraft at that time. None in a lane that has been retired."""
    leg = next((it for it in legs if it.exit_us >= due_us), legs[-1])
    if not network.has(leg.lane):
        return None
    part = min(max((due_us - leg.entry_us) / (leg.exit_us - leg.entry_us), 0), 1)
    return point_along(*network.ends(leg.lane), part)


def hold_at(ledger: Ledger, now_us: int, places: Collection[Point]) -> "Hold | CityHold":
    return (CityHold if ledger.network.chart else Hold)(ledger, now_us, places)


class CityHold:
    """Like `Hold`, but as hovers, which the schedule can check as it does any other leg."""

    def __init__(self, ledger: Ledger, now_us: int, places: Collection[Point]) -> None:
        self._ledger, self._now_us = ledger, now_us
        self._hovers = [Connector(place, place) for place in places]

    def longest_us(self, ignored_blocks: Collection[str]) -> int:
        now_us, blocks = self._now_us, self._ledger.blocks.values()
        ignored = {*ignored_blocks, *(it.id for it in blocks if it.kind != BLOCK_KIND_AT_RISK)}
        until_us = now_us + requests.MAX_HOLD_US
        for hover in self._hovers:
            free = self._ledger.schedule.windows(
                Plan((hover,), (0.0,), (0, 1)), now_us, until_us, ignored
            )
            until_us = free[0].end_us if free and free[0].start_us == now_us else now_us
        return until_us - now_us

    def periods(self, for_us: int) -> list[LanePeriod]:
        return [(hover, self._now_us, self._now_us + for_us) for hover in self._hovers]


class Hold:
    """From now on, at any of some places. The schedule must not hold the aircraft's own legs."""

    def __init__(self, ledger: Ledger, now_us: int, places: Collection[Point]) -> None:
        self._ledger, self._now_us = ledger, now_us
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
        return max(min([requests.MAX_HOLD_US, *arrivals_us]), 0)

    def periods(self, for_us: int) -> list[LanePeriod]:
        """What must stay blocked while it lasts."""
        return [(lane, self._now_us, self._now_us + for_us) for lane, _, _ in self._stretches]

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
