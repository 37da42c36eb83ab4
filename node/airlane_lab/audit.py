"""Judge a schedule from positions and times alone. It shares no code with the scheduler."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, islice, pairwise
from types import MappingProxyType

from airlane.v1.network_pb2 import Chart
from airlane_core.model.aircraft import AircraftLimits
from airlane_core.model.approach import Move, approaches
from airlane_core.model.legs import US_PER_S, Connector, Leg, sorties_of
from airlane_core.trust.amendment_audit import (
    chart_breaches,
    is_landing_in_emergency,
    lead_in_until_us,
)
from airlane_core.trust.chart_check import ChartCheck
from airlane_core.trust.reservation import Amendment
from airlane_lab.pads import landing_sites, launch_sites, pad_lane_counts
from airlane_lab.results import BookedFlight
from airlane_node.airspace.chart import PackedChart
from airlane_node.airspace.network import Lane, Network

MAX_FAULTS = 50
# Times are whole microseconds, so a crossing may be off by one, and a position by as far as
# an aircraft flies in a few.
_ROUNDING_US = 1
_ROUNDING_M = 1e-4
_ROUNDING_MPS = 1e-4
# Each leg's time is rounded, and several short ones may lie between two velocities.
_ROUNDINGS_US = 100
_REACH_GROWTH = 8

_Amendments = Mapping[str, Amendment]
_NONE: _Amendments = MappingProxyType({})


@dataclass(frozen=True, slots=True)
class Audit:
    sound: bool
    # None if no two aircraft are ever in the air, or on their pads, together.
    least_distance_m: float | None
    faults: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Approach:
    distance_m: float
    time_us: int
    flights: tuple[str, str]


def audit_schedule(
    network: Network, flights: Sequence[BookedFlight], amendments: _Amendments = _NONE
) -> Audit:
    """Check continuity, speeds, flyability, the chart, headways and distances. Names up to 50.

    Give each amended flight's amendment by its id. An emergency landing that overlaps another
    flight is a fault here, and says so, as legs cannot show who was warned.
    """
    faults = []
    nearest, required_m = closest_approach(network, flights, amendments), network.rules.spacing_m
    if nearest and nearest.distance_m < required_m - _ROUNDING_M:
        faults.append(
            f"flights {' and '.join(nearest.flights)} pass {nearest.distance_m:.3f} m apart at "
            f"{nearest.time_us} us; they must keep {required_m:g} m"
            + "".join(
                f", but flight {it} has right of way for an emergency landing"
                for it in nearest.flights
                if is_landing_in_emergency(amendments.get(it), nearest.time_us)
            )
        )
    found = chain(
        _repeated_ids(flights),
        chain.from_iterable(_flight_faults(network, it, amendments.get(it.id)) for it in flights),
        _lane_headway_faults(network, flights),
        # A city's lanes never cross at a junction; there, distance alone is the rule.
        () if network.chart else _junction_headway_faults(network, flights),
    )
    faults += islice(found, MAX_FAULTS - len(faults))
    return Audit(not faults, nearest.distance_m if nearest else None, tuple(faults))


def _repeated_ids(flights: Sequence[BookedFlight]) -> Iterator[str]:
    for name, count in Counter(flight.id for flight in flights).items():
        if count > 1:
            yield f"{count} flights have the id {name}"


def _called(way: str) -> str:
    return f"the {way}" if isinstance(way, Connector) else f"lane {way}"


def _flight_faults(
    network: Network, flight: BookedFlight, amendment: Amendment | None
) -> Iterator[str]:
    legs = flight.legs
    if not legs:
        yield f"flight {flight.id} has no legs"
    faults = [_speed_faults(network, legs), _breaks(network, legs)]
    if legs and all(network.has(leg.lane) for leg in legs):
        faults.append(_chart_faults(network, legs, amendment))
        if network.aircraft:
            faults.append(_beyond_limits(network, legs, network.aircraft, amendment))
    yield from (f"flight {flight.id} {fault}" for fault in chain(*faults))


def _speed_faults(network: Network, legs: Sequence[Leg]) -> Iterator[str]:
    for way, entry_us, exit_us, speed_mps in legs:
        if not network.has(way):
            yield f"uses the unknown lane {way}"
            continue
        least_mps, most_mps = network.speed_range_mps(way)
        if isinstance(way, Connector) and not speed_mps:
            yield from _stay_faults(network, way, exit_us - entry_us)
        elif not least_mps <= speed_mps <= most_mps:
            yield (
                f"flies {_called(way)} at {speed_mps:g} m/s, outside its limits "
                f"of {least_mps:g} to {most_mps:g} m/s"
            )
        elif abs(exit_us - entry_us - network.length_m[way] / speed_mps * US_PER_S) > _ROUNDING_US:
            yield (
                f"takes {(exit_us - entry_us) / US_PER_S:.6f} s over {_called(way)}, "
                f"which does not match its speed of {speed_mps:g} m/s"
            )


def _stay_faults(network: Network, stay: Connector, duration_us: int) -> Iterator[str]:
    (start, end), (launches, landings) = stay.ends, network.pads_at
    is_between_pads = (
        not network.chart and start in landings and launches.get(end) == landings[start]
    )
    if duration_us <= 0 or not (is_between_pads or (network.chart and start == end)):
        yield f"has no speed on {_called(stay)}, which is no stay"


def _breaks(network: Network, legs: Sequence[Leg]) -> Iterator[str]:
    for (left, _, exit_us, _), (entered, entry_us, _, _) in pairwise(legs):
        if left in network.lanes and entered in network.lanes:
            is_joined = network.lanes[left].end == network.lanes[entered].start
        else:
            is_known = network.has(left) and network.has(entered)
            is_joined = not is_known or network.ends(left)[1] == network.ends(entered)[0]
        if not is_joined:
            yield f"jumps from {_called(left)} to {_called(entered)}"
        if exit_us != entry_us:
            yield f"does not enter {_called(entered)} as it leaves {left}"


@lru_cache(maxsize=1)
def _chart_check(chart: PackedChart) -> ChartCheck:
    return ChartCheck(Chart(**chart._replace(spots=())._asdict()))


def _chart_faults(
    network: Network, legs: Sequence[Leg], amendment: Amendment | None
) -> Iterator[str]:
    if network.chart is None:
        if any(leg.start and leg.speed_mps for leg in legs):
            yield "has connectors, and its network has no chart"
        return
    if not (launch_sites(network, legs[0]) or (amendment and amendment.begins_aloft)):
        yield "does not begin on a launch pad"
    check = _chart_check(network.chart.packed)
    if amendment:
        lanes = [network.ends(it) for it in network.lanes]
        breaches = chart_breaches(check, legs, amendment, lanes, network.rules.spacing_m)
        yield from (f"{breach} on {_called(way)}" for way, breach in breaches)
        return
    for sortie in sorties_of([leg.speed_mps for leg in legs]):
        ways = [leg.lane for leg in legs[sortie]]
        up, down = pad_lane_counts(network, ways)
        if ways and sortie.stop == len(legs) and not _may_be_landing(network, legs):
            down = 0
        for at, way in enumerate(ways):
            if isinstance(way, Connector):
                is_over_pad = not up <= at < len(ways) - down
                if breach := check.breach(*way.ends, is_over_pad=is_over_pad):
                    yield f"{breach} on {_called(way)}"


def _may_be_landing(network: Network, legs: Sequence[Leg]) -> bool:
    """One that was ended on its way down is still over its pad."""
    below = network.ends(legs[-1].lane)[1][:2]
    return _lands(network, legs[-1]) or any(pad[:2] == below for pad in network.pads_at[1])


def _lands(network: Network, last: Leg, amendment: Amendment | None = None) -> bool:
    if amendment and network.chart and (end := last.end) and network.is_landing(last.lane):
        is_spot = any(it[1:] == end for it in network.chart.packed.spots)
        is_ground = end[2] <= network.chart.ground_m(*end[:2]) + _ROUNDING_M
        if is_spot or is_ground or end in network.pads_at[0]:
            return True
    return not network.sites or bool(landing_sites(network, last))


def _beyond_limits(
    network: Network, legs: Sequence[Leg], limits: AircraftLimits, amendment: Amendment | None
) -> Iterator[str]:
    rest = [0.0, 0.0, 0.0]
    # Each velocity: where it is held, from when and until when.
    spells = [("its pad", rest, -math.inf, float(legs[0].entry_us))]
    if amendment and amendment.begins_aloft:
        spells.clear()
    for name, entry_us, exit_us, speed_mps in legs:
        share = speed_mps / (network.length_m[name] or math.inf)
        velocity = [(to - at) * share for at, to in zip(*network.ends(name), strict=True)]
        spells.append((_called(name), velocity, entry_us, exit_us))
        verb, most_mps = (
            ("climbs", limits.climb_mps) if velocity[2] > 0 else ("descends", limits.descent_mps)
        )
        if abs(velocity[2]) > most_mps + _ROUNDING_MPS:
            yield (
                f"{verb} at {abs(velocity[2]):.3f} m/s in {_called(name)}; "
                f"the limit is {most_mps:g}"
            )
    if _lands(network, legs[-1], amendment):
        spells.append(("its pad", rest, legs[-1].exit_us, math.inf))
        if (last_mps := legs[-1].speed_mps) > limits.touchdown_mps + _ROUNDING_MPS:
            yield f"touches down at {last_mps:g} m/s; the limit is {limits.touchdown_mps:g}"
    period_s = math.sqrt(8 * limits.rounding_m / limits.accel_mps2)
    most_mps, within_us = limits.accel_mps2 * period_s, period_s * US_PER_S - _ROUNDINGS_US
    for at, (here, velocity, _, until_us) in enumerate(spells, 1):
        for there, later, from_us, _ in islice(spells, at, None):
            if from_us - until_us >= within_us:
                break
            if (change_mps := math.dist(velocity, later)) > most_mps + _ROUNDING_MPS:
                yield (
                    f"changes velocity by {change_mps:.3f} m/s from {here} to {there}; "
                    f"the limit is {most_mps:g} in {period_s:g} s"
                )


def _lane_headway_faults(network: Network, flights: Sequence[BookedFlight]) -> Iterator[str]:
    """Both fly straight lines in space-time, so the gap is least at one end of the lane."""
    rules = network.rules
    by_lane: dict[str, list[tuple[Leg, str]]] = defaultdict(list)
    for flight in flights:
        for leg in flight.legs:
            if not isinstance(leg.lane, Connector):
                by_lane[leg.lane].append((leg, flight.id))
    for lane, users in by_lane.items():
        lane_s = _headway_s(network, network.lanes[lane]) if lane in network.lanes else 0
        for (ahead, leader), (behind, follower) in pairwise(sorted(users)):
            slower_mps = min(ahead.speed_mps, behind.speed_mps)
            needed_s = max(lane_s, rules.headway_m / slower_mps if slower_mps > 0 else 0)
            gap_us = min(behind.entry_us - ahead.entry_us, behind.exit_us - ahead.exit_us)
            if gap_us < round(needed_s * US_PER_S):
                how = "overtakes" if gap_us < 0 else f"is {gap_us / US_PER_S:.6f} s behind"
                yield (
                    f"flight {follower} {how} flight {leader} in lane {lane}; "
                    f"the headway is {needed_s:g} s"
                )


def _headway_s(network: Network, lane: Lane) -> float:
    return network.rules.headway_s if lane.headway_s is None else lane.headway_s


def _junction_headway_faults(network: Network, flights: Sequence[BookedFlight]) -> Iterator[str]:
    """Flights that share no lane there keep the rules' headway, and all keep a guarded lane's."""
    rules_s = network.rules.headway_s
    guard_s = {it.id: _headway_s(network, it) for it in network.lanes.values() if it.guarded}
    widest_us = max([rules_s, *guard_s.values()]) * US_PER_S
    passes: dict[str, list[tuple[int, str, tuple[str, ...]]]] = defaultdict(list)
    for flight in flights:
        legs = [leg for leg in flight.legs if leg.lane in network.lanes]
        names = tuple(leg.lane for leg in legs)
        for leg in legs[:1]:
            passes[network.lanes[leg.lane].start].append((leg.entry_us, flight.id, names[:1]))
        for at, leg in enumerate(legs):
            passes[network.lanes[leg.lane].end].append((leg.exit_us, flight.id, names[at : at + 2]))
    for junction, times in passes.items():
        times.sort()
        for at, (first_us, leader, its_lanes) in enumerate(times, 1):
            for after in range(at, len(times)):
                second_us, follower, lanes = times[after]
                if second_us - first_us >= widest_us:
                    break
                headway_s = max(
                    rules_s if set(its_lanes).isdisjoint(lanes) else 0,
                    *(guard_s.get(name, 0) for name in (*its_lanes, *lanes)),
                )
                if second_us - first_us < round(headway_s * US_PER_S) and leader != follower:
                    yield (
                        f"flight {follower} passes junction {junction} "
                        f"{(second_us - first_us) / US_PER_S:.6f} s after flight {leader}; "
                        f"the headway is {headway_s:g} s"
                    )


def _moves(
    network: Network, number: int, flight: BookedFlight, amendment: Amendment | None
) -> Iterator[Move]:
    """Its legs, and its waits on the pads."""
    legs = [leg for leg in flight.legs if network.has(leg.lane)]
    since_us = lead_in_until_us(flight.legs, amendment)
    for leg in (it for it in legs if it.exit_us > since_us):
        start, end = network.lane_ends.get(leg.lane) or network.ends(leg.lane)
        yield Move(number, start, end, leg.entry_us, leg.exit_us)
    if legs:
        dwell_us = round(network.rules.pad_dwell_s * US_PER_S)
        pad = network.ends(legs[0].lane)[0]
        if legs[0].entry_us > since_us:
            yield Move(number, pad, pad, legs[0].entry_us - dwell_us, legs[0].entry_us)
        if _lands(network, legs[-1], amendment):
            pad = network.ends(legs[-1].lane)[1]
            yield Move(number, pad, pad, legs[-1].exit_us, legs[-1].exit_us + dwell_us)


def closest_approach(
    network: Network, flights: Sequence[BookedFlight], amendments: _Amendments = _NONE
) -> Approach | None:
    """The exact least distance between two aircraft, or None if each flies alone."""
    moves = [
        move
        for at, flight in enumerate(flights)
        for move in _moves(network, at, flight, amendments.get(flight.id))
    ]
    axes = ([end[axis] for it in moves for end in (it.start, it.end)] for axis in range(3))
    extent_m = math.hypot(*(max(it, default=0) - min(it, default=0) for it in axes))
    reach_m = 2 * network.rules.spacing_m
    while not (best := min(approaches(moves, reach_m), default=None)):
        if reach_m > extent_m:
            return None
        reach_m *= _REACH_GROWTH
    first, second = best.flights
    return Approach(best.distance_m, best.time_us, (flights[first].id, flights[second].id))
