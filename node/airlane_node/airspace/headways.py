"""The least headway for each lane at which the proof holds."""

import math
from collections.abc import Collection
from dataclasses import replace
from itertools import groupby

import numpy as np

from airlane_node.airspace.encounters import Encounters, Places
from airlane_node.airspace.geometry import Floats
from airlane_node.airspace.network import Network

_TICKS_PER_S = 10
_LONGEST_TICKS = 2**14
# Above the microseconds that rounding adds up to along a chain.
_MARGIN_M = 1e-3


def with_least_headways(network: Network, lanes: Collection[str] | None = None) -> Network:
    """Set the headways of these lanes, or of all, in tenths of a second; none is lowered.

    Two lanes that no headway can keep apart are left for the proof to refuse.
    """
    places, rules = Places(network), network.rules
    count, slack_s = len(places.lanes), 2 * rules.tolerance_s
    # The last entry answers for a gate that has no lane.
    is_free = np.array([lanes is None or lane.id in lanes for lane in places.lanes] + [False])
    slowest_mps = places.speeds_mps[:count, 1]
    following_s = (np.minimum(rules.spacing_m, places.length_m[:count]) + _MARGIN_M) / slowest_mps
    headways_s = np.array([network.headway_s(lane.id) for lane in places.lanes], float)
    by_distance_s = rules.headway_m / places.speeds_mps[:count, 0]
    lacking = is_free[:count] & (by_distance_s < following_s + slack_s)
    headways_s[lacking] = np.maximum(headways_s, _in_ticks(following_s + slack_s))[lacking]
    choices = []
    for found in places.encounters(np.empty(0, np.intp)):
        needed_s = _in_ticks(_least_gaps_s(found, rules.spacing_m + _MARGIN_M) + slack_s)
        settled = np.isin(found.pair, found.pair[needed_s <= found.headway_s])
        lane = found.lane
        rows = np.flatnonzero(~settled & is_free[lane] & np.isfinite(needed_s))
        options = zip(found.pair[rows], needed_s[rows].tolist(), lane[rows].tolist(), strict=True)
        for _, group in groupby(options, key=lambda option: option[0]):
            choices.append([option[1:] for option in group])
    # The greatest needs go first, since meeting one often meets the lesser ones around it.
    for of_pair in sorted(choices, key=min, reverse=True):
        if not any(needed <= headways_s[lane] for needed, lane in of_pair):
            needed, number = min(of_pair, key=lambda it: (it[0], slowest_mps[it[1]]))
            headways_s[number] = needed
    fitted = (
        replace(lane, headway_s=headway_s) if free else lane
        for lane, headway_s, free in zip(places.lanes, headways_s.tolist(), is_free, strict=False)
    )
    return network.with_parts(network.junctions.values(), fitted, network.sites.values())


def _in_ticks(durations_s: Floats) -> Floats:
    rounded_s: Floats = np.ceil(durations_s * _TICKS_PER_S - 1e-9) / _TICKS_PER_S
    return rounded_s


def _least_gaps_s(found: Encounters, spacing_m: float) -> Floats:
    """For each gate row, by bisection; infinite if no gap within reason would do."""
    too_short = np.zeros(len(found.pair))
    for power in reversed(range(int(math.log2(_LONGEST_TICKS)))):
        tried = too_short + 2**power
        fails = found.least_distance_m(tried / _TICKS_PER_S) < spacing_m
        too_short = np.where(fails, tried, too_short)
    return np.where(too_short + 1 < _LONGEST_TICKS, (too_short + 1) / _TICKS_PER_S, np.inf)
