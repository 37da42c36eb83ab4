"""The launch times that are free for a booked flight, which the node counts as in its own way."""

import math
from collections.abc import Sequence
from dataclasses import replace

from airlane.v1.network_pb2 import Rules
from airlane_client.rpc.client import AsyncClient
from airlane_client.rpc.results import Flight, Windows
from airlane_core.model.errors import RefusedError
from airlane_core.model.legs import US_PER_S, Leg, Window
from airlane_core.model.times import now_us
from airlane_core.model.trip import Trip

# Windows are sought this far beyond the period, to find both sides of a slot that lies at its end.
_MARGIN_US = 120 * US_PER_S


async def windows_to_move(
    client: AsyncClient, rules: Rules, flight: Flight, between: Window
) -> Windows:
    if not (legs := flight.legs):
        raise RefusedError("that flight holds no slot to move")
    launch_us, at_stop_s = legs[0].entry_us, _longest_stop_s(legs, rules)
    margin_us = _MARGIN_US + math.ceil(at_stop_s * US_PER_S)
    wider = Window(
        min(between.start_us, max(between.start_us - margin_us, now_us())),
        max(between.end_us, min(between.end_us, launch_us) + margin_us),
    )
    found = await client.windows(_copy_of(flight, wider))
    headway_s = max(found.headway_s, rules.headway_s, _on_pads_s(legs, rules), at_stop_s)
    # Outside an open federation, a window's edges are rounded inward to this grid.
    grid_us = (await client.status()).charter.probing.grid_us
    free = with_own_slot(found.windows, launch_us, math.ceil(headway_s * US_PER_S) + grid_us)
    cut = (Window(max(a_us, between.start_us), min(b_us, between.end_us)) for a_us, b_us in free)
    return replace(found, windows=tuple(it for it in cut if it.start_us <= it.end_us))


def _copy_of(flight: Flight, between: Window) -> Trip:
    lanes, speeds_mps = [it.lane for it in flight.legs], [it.speed_mps for it in flight.legs]
    if not flight.stops:
        return Trip(between=between, lanes=lanes, speeds_mps=speeds_mps)
    if not flight.asked_stops:
        raise RefusedError("the node has lost this delivery's stops; use `airlane reschedule`")
    sites = flight.from_site, flight.to_site
    return Trip(*sites, between=between, stops=flight.asked_stops, speed_mps=max(speeds_mps))


def _spacing_m(rules: Rules) -> float:
    return rules.separation_m + 2 * rules.position_tolerance_m


def _on_pads_s(legs: Sequence[Leg], rules: Rules) -> float:
    """On a city network, about how long a flight keeps a copy of itself from its landing pad."""
    if not legs[-1].start:
        return 0.0
    down_s = _spacing_m(rules) / legs[-2].speed_mps
    down_s += (legs[-1].exit_us - legs[-1].entry_us) / US_PER_S
    return down_s + rules.pad_dwell_s + 2 * rules.tolerance_s


def _longest_stop_s(legs: Sequence[Leg], rules: Rules) -> float:
    """About how long a delivery keeps a copy of itself from a stop: in, the stay, and out."""

    def near_us(stay: Leg) -> int:
        # The ways in and out may run close together, hence twice the spacing.
        assert stay.start
        reach_m, total_us = 2 * _spacing_m(rules), 0
        for leg in legs:
            if leg.start and leg.end:
                near_m, far_m = sorted(
                    math.dist(it[:2], stay.start[:2]) for it in (leg.start, leg.end)
                )
                if near_m < reach_m:
                    part = 1 if far_m <= reach_m else (reach_m - near_m) / (far_m - near_m)
                    total_us += round(part * (leg.exit_us - leg.entry_us))
        return total_us

    spare_s = rules.pad_dwell_s + 2 * rules.tolerance_s
    return max((near_us(it) / US_PER_S + spare_s for it in legs if not it.speed_mps), default=0.0)


def with_own_slot(windows: Sequence[Window], launch_us: int, headway_us: int) -> list[Window]:
    """The node counts a flight as being in its own way, for a headway either side of its launch.

    A side is given back if a window reaches it. If none does, something else is in the way too.
    """
    before = [it for it in windows if it.end_us < launch_us]
    after = [it for it in windows if it.start_us > launch_us]
    if len(before) + len(after) < len(windows):  # as in a private federation
        return list(windows)
    is_clear_before = before and before[-1].end_us >= launch_us - headway_us
    is_clear_after = after and after[0].start_us <= launch_us + headway_us
    start_us = before.pop().start_us if is_clear_before else launch_us
    end_us = after.pop(0).end_us if is_clear_after else launch_us
    return [*before, Window(start_us, end_us), *after]
