"""A speed for each leg of a route on a city network, for one aircraft in one wind."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from airlane_core.model.errors import RefusedError
from airlane_core.model.legs import Leg, named
from airlane_node.airspace.motion import Motion
from airlane_node.airspace.network import Network
from airlane_node.scheduling.alternatives import Ability
from airlane_node.scheduling.plan import Plan, is_from_rest, lead_in, plan_at_speeds, plan_near
from airlane_node.scheduling.wind import CALM, ground_speed_ranges


def speed_ranges_mps(
    network: Network, able: Ability, motion: Motion, pads: Sequence[Sequence[float]]
) -> tuple[list[tuple[float, float]], list[float]]:
    """The (low, high) that it can hold in each way, and the lowest at which a wing cruises."""
    limits_mps = network.speed_ranges_mps(motion.lanes)
    if (aircraft := able.airspeeds) is None:
        return limits_mps, []
    directions, wind = np.array(motion.directions), able.wind or CALM
    ranges_mps = ground_speed_ranges(directions, np.array(limits_mps), aircraft, wind)
    cruising_mps = []
    if aircraft.min_airspeed_mps:
        cruising_mps = ranges_mps[:, 0].tolist()
        ends = np.array(list(map(network.ends, motion.lanes)))[:, :, None, :2]
        away_m = np.linalg.norm(ends - np.array(pads)[:, :2], axis=3)
        is_near = away_m.max(axis=1).min(axis=1) <= aircraft.transition_m
        hovering = replace(aircraft, min_airspeed_mps=0)
        slow_mps = ground_speed_ranges(directions, np.array(limits_mps), hovering, wind)
        ranges_mps[is_near] = slow_mps[is_near]
    for at in np.flatnonzero(ranges_mps[:, 0] > ranges_mps[:, 1]).tolist():
        raise RefusedError(
            f"{'in this wind ' if able.wind else ''}the aircraft cannot hold any speed that "
            f"{named(motion.lanes[at])} allows"
        )
    return [(low, high) for low, high in ranges_mps.tolist()], cruising_mps


def city_plan(
    network: Network,
    able: Ability,
    ways: Sequence[str],
    cruise_mps: float | None,
    kept: Sequence[Leg] = (),
) -> Plan:
    """Each way as near to the cruise speed, or as fast, as the aircraft can fly it.

    `kept` are the legs after which an aircraft in the air takes up the route.
    """
    before = lead_in(network, kept, able.limits) if kept else []
    whole = [*(leg.lane for leg in before), *ways]
    motion = Motion.along(network, whole, from_rest=is_from_rest(kept, before))
    first = kept[0].lane if kept and network.has(kept[0].lane) else whole[0]
    pads = network.ends(first)[0], network.ends(ways[-1])[1]
    ranges_mps, cruising_mps = speed_ranges_mps(network, able, motion, pads)
    ranges_mps[: len(before)] = [(leg.speed_mps, leg.speed_mps) for leg in before]
    # Connectors keep up with the lanes that they lead to, and with the wing's cruise.
    wanted_mps = [max(cruise_mps or math.inf, network.usual_min_speed_mps)] * len(whole)
    if cruising_mps:
        wanted_mps = list(map(max, wanted_mps, cruising_mps))
    plan = plan_near(motion, wanted_mps, ranges_mps, able.limits)
    return plan_at_speeds(network, ways, plan.speeds_mps[len(before) :]) if before else plan
