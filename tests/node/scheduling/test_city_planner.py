"""Routes on a city network: what the node plans, and what the authority refuses."""

import math
import random
from dataclasses import replace
from functools import cache
from itertools import combinations, permutations

import numpy as np
import pytest
import shapely

from airlane_core.model.errors import InvalidInputError, NotFoundError, RefusedError
from airlane_core.model.legs import Connector, Window
from airlane_node.airspace.areas import Volume
from airlane_node.airspace.chart import chart_of, unpack
from airlane_node.airspace.city_routes import off_airway_m
from airlane_node.airspace.network import Network
from airlane_node.airspace.routing import check_route
from airlane_node.disclosure.blurring import cover
from airlane_node.ledger.network_wire import plan_message
from airlane_node.ledger.requests import plan_from
from airlane_node.scheduling.alternatives import Ability
from airlane_node.scheduling.blocks import Block, ClosedSpace
from airlane_node.scheduling.city_planner import CityPlanner
from airlane_node.scheduling.placement import Ask, place_all, ranked_slots, windows_for
from airlane_node.scheduling.plan import Plan
from airlane_node.scheduling.policies import Policy
from airlane_node.scheduling.schedule import Schedule
from airlane_node.scheduling.wind import Aircraft, Wind
from support.city import S, far_apart, least_distance_m, town

NOW_US = 1_800_000_000 * S


@cache
def planner_of(network):
    return CityPlanner(network, network.chart)


def plans_between(sites, network=None, speed_mps=15, able=None, **options):
    network = network or town().network
    able = able or Ability(limits=network.aircraft)
    return planner_of(network).candidates(network, sites, able, speed_mps, **options)


def long_plan():
    return plans_between(far_apart(town().network))[0]


def with_chart(change):
    """The town, after `change(floor_m, east_m, north_m)` has edited its chart's floor."""
    network, chart = town().network, town().network.chart
    ground_m, floor_m, ceiling_m = chart.layers_m()
    rows, columns = np.indices(floor_m.shape) + 0.5
    change(floor_m, chart.west_m + columns * chart.cell_m, chart.south_m + rows * chart.cell_m)
    corner_m = chart.west_m, chart.south_m
    other = chart_of(corner_m, chart.cell_m, ground_m, floor_m, ceiling_m, chart.max_off_airway_m)
    parts = network.junctions.values(), network.lanes.values(), network.sites.values()
    return Network(*parts, network.rules, network.origin, 1, network.aircraft, other)


def test_the_chart_sees_every_cell_that_a_leg_crosses():
    rng = np.random.default_rng(1)
    floor_m = rng.integers(20, 60, (30, 40)).astype(float)
    floor_m[7, 9] = np.inf
    chart = chart_of((-100, 50), 10, 0 * np.ones((30, 40)), floor_m, floor_m + 50, 1_000)
    for start, end in rng.uniform((-100, 50, 0), (300, 350, 120), (200, 2, 3)):
        points = np.linspace(start, end, 40_000)
        column, row = ((points[:, :2] - (-100, 50)) // 10).astype(int).T
        over_m = points[:, 2] - floor_m[row, column]
        below_m, above_m = chart.margins_m(tuple(start), tuple(end))
        if np.isinf(over_m).any():
            assert below_m > 1e5
        else:
            assert (below_m, above_m) == pytest.approx((-over_m.min(), over_m.max() - 50), abs=0.01)
    for far in (301.0, math.nan, math.inf):
        assert not chart.holds((0.0, 100.0, 65.0), (far, 100.0, 65.0))
    assert not chart.holds((0.0, 100.0, 65.0), (1.0, 100.0, math.nan))
    with pytest.raises(InvalidInputError, match="damaged, or of the wrong size"):
        unpack(chart.packed._replace(rows=29))


def test_the_authority_accepts_every_plan_and_they_use_every_pad():
    network = town().network
    for sites in list(permutations(network.sites, 2))[::3]:
        plans = plans_between(sites)
        assert [plan_from(network, plan_message(it)) for it in plans] == plans
        for site, side, at in zip(sites, ("launch", "land"), (0, -1), strict=True):
            pads = {network.junctions[getattr(it, side)].point for it in network.sites[site].pads}
            assert {plan.lanes[at].ends[at] for plan in plans} == pads


def test_a_long_trip_keeps_to_the_airways_at_its_cruise_speed():
    plan, network = long_plan(), town().network
    in_lanes = [
        (it, mps)
        for it, mps in zip(plan.lanes, plan.speeds_mps, strict=True)
        if it in network.lanes
    ]
    assert {mps for _, mps in in_lanes} == {15}
    assert sum(network.length_m[it] for it, _ in in_lanes) > off_airway_m(plan.lanes)


@pytest.mark.parametrize("from_deg", [0, 100, 230])
@pytest.mark.parametrize(
    ("aircraft", "climb_mps"), [(Aircraft(0, 12), 3), (Aircraft(0, 20), 1.5), (Aircraft(18, 30), 3)]
)
def test_each_aircraft_keeps_its_airspeeds_in_a_wind(aircraft, climb_mps, from_deg):
    network, angle = town().network, math.radians(from_deg)
    wind = Wind(6 * math.cos(angle), 6 * math.sin(angle))
    able = Ability(aircraft, wind, replace(network.aircraft, climb_mps=climb_mps))
    for sites in list(permutations(network.sites, 2))[::9]:
        plan = plans_between(sites, speed_mps=None, able=able)[0]
        assert plan_from(network, plan_message(plan)) == plan
        pads = plan.lanes[0].ends[0][:2], plan.lanes[-1].ends[1][:2]
        for way, speed_mps in zip(plan.lanes, plan.speeds_mps, strict=True):
            velocity = np.multiply(network.direction(way), speed_mps)
            airspeed_mps = np.linalg.norm(velocity - (wind.east_mps, wind.north_mps, 0))
            away_m = max(min(math.dist(it[:2], pad) for pad in pads) for it in network.ends(way))
            assert velocity[2] <= climb_mps + 1e-6
            assert airspeed_mps <= aircraft.max_airspeed_mps + 1e-6
            assert airspeed_mps >= aircraft.min_airspeed_mps - 1e-6 or away_m <= 400


def nearest_sites():
    network = town().network
    places = {it.id: network.junctions[it.launch].point for it in network.sites.values()}
    pair = min(combinations(places, 2), key=lambda it: math.dist(*map(places.get, it)))
    return pair, np.mean([places[it] for it in pair], axis=0)


@pytest.mark.parametrize("floor_m", [80, np.inf])
def test_a_connector_goes_over_a_tower_or_round_a_zone(floor_m):
    sites, middle = nearest_sites()
    plain = plans_between(sites)[0]

    def obstruct(floors_m, east_m, north_m):
        floors_m[np.hypot(east_m - middle[0], north_m - middle[1]) < 70] = floor_m

    network = with_chart(obstruct)
    with pytest.raises(RefusedError, match="too low" if floor_m == 80 else "enters a zone"):
        plan_from(network, plan_message(plain))
    for plan in plans_between(sites, network):
        assert plan_from(network, plan_message(plan)) == plan


def test_a_closure_stops_connectors_and_the_planner_goes_round_it():
    (sites, middle), network = nearest_sites(), town().network
    volume = Volume(shapely.Point(middle[:2]).buffer(60))
    block = Block("fire", (), NOW_US, NOW_US + 3_600 * S, volumes=(volume,))
    schedule = Schedule(network)
    schedule.add_block(block)
    assert not schedule.windows(plans_between(sites)[0], NOW_US, NOW_US + 600 * S)
    detour = plans_between(sites, avoid=[ClosedSpace(network, block)])[0]
    assert schedule.windows(detour, NOW_US, NOW_US + 600 * S) == [(NOW_US, NOW_US + 600 * S)]
    shadow = shapely.LineString([network.ends(way)[0][:2] for way in detour.lanes])
    assert shadow.distance(volume.shape) > network.rules.spacing_m


def test_a_range_that_is_too_short_is_named():
    with pytest.raises(RefusedError, match=r"beyond the range of 900\.0 m"):
        plans_between(far_apart(town().network), range_m=900)


def moved(plan, at, east_m=0.0, up_m=0.0, count=1):
    """With `count` corners moved, from the one at which leg `at` starts."""
    network = town().network
    points = [network.ends(plan.lanes[0])[0], *(network.ends(way)[1] for way in plan.lanes)]
    for corner in range(at, at + count):
        points[corner] = points[corner][0] + east_m, points[corner][1], points[corner][2] + up_m
    ways = (
        Connector(*points[n : n + 2]) if isinstance(way, Connector) else way
        for n, way in enumerate(plan.lanes)
    )
    return replace(plan, lanes=tuple(ways))


def wandering():
    """Up, to and fro for 4 km, and down again."""
    plan = long_plan()
    (east_m, north_m, _), land = plan.lanes[0].ends[0], plan.lanes[-1].ends[1]
    points = [plan.lanes[0].ends[0], (east_m, north_m, 50.0), (0.0, 0.0, 50.0), (0.0, 900.0, 50.0)]
    points += [(*land[:2], 50.0), land]
    return Plan(tuple(map(Connector, points, points[1:])), (0.5,) * 5, ())


def in_tiny_steps():
    """Each leg of it would be checked against each leg of another like it."""
    plan = long_plan()
    (pad, top), rest = plan.lanes[0].ends, plan.lanes[1:]
    points = [pad, *((*pad[:2], top[2] - step / 50) for step in range(300, -1, -1))]
    speeds_mps = plan.speeds_mps[:1] * 300 + plan.speeds_mps
    return Plan((*map(Connector, points, points[1:]), *rest), speeds_mps, ())


def cut(plan, part):
    return Plan(plan.lanes[part], plan.speeds_mps[part], ())


@pytest.mark.parametrize(
    ("spoil", "error", "words"),
    [
        (lambda it: moved(it, 0, east_m=5, count=2), NotFoundError, "no launch pad"),
        (lambda it: moved(it, len(it.lanes) - 2, 5, count=3), NotFoundError, "no landing pad"),
        (lambda it: moved(it, 1, east_m=5), InvalidInputError, "begin straight up"),
        (lambda it: cut(it, slice(-2)), InvalidInputError, "end straight down"),
        (lambda it: moved(it, 2, up_m=-25), RefusedError, "too low"),
        (lambda it: moved(it, 2, up_m=100), RefusedError, "too high"),
        (lambda it: moved(it, 2, east_m=9_000), RefusedError, "leaves the area"),
        (lambda it: moved(it, 2, east_m=math.nan), InvalidInputError, "not finite"),
        (lambda it: moved(it, 2, up_m=20), RefusedError, "cannot fly"),
        (lambda it: replace(it, lanes=it.lanes[:3] + it.lanes[4:]), InvalidInputError, "broken"),
        (lambda it: replace(it, lanes=("nowhere", *it.lanes)), NotFoundError, "no lane"),
        (lambda it: replace(it, speeds_mps=(*it.speeds_mps[:-1], 2)), RefusedError, "cannot fly"),
        (lambda it: replace(it, speeds_mps=(0.01, *it.speeds_mps[1:])), RefusedError, "30 minutes"),
        (lambda _: wandering(), RefusedError, "the limit is 3,000 m"),
        (lambda _: in_tiny_steps(), RefusedError, "the limit is 256"),
    ],
)
def test_the_authority_trusts_no_plan(spoil, error, words):
    with pytest.raises(error, match=words):
        plan_from(town().network, plan_message(spoil(long_plan())))


def test_a_diversion_may_keep_its_pad_but_not_end_in_the_air():
    network, ways = town().network, long_plan().lanes
    with pytest.raises(NotFoundError, match="no landing pad"):
        check_route(network, ways[-2:-1], ways[-3], ways)
    without_sites = network.with_parts(network.junctions.values(), network.lanes.values(), [])
    check_route(without_sites, ways[-2:], ways[-3], ways)


def test_no_lane_can_pass_for_a_connector():
    network, name = town().network, str.__str__(long_plan().lanes[1])
    first, *others = network.lanes.values()
    with pytest.raises(InvalidInputError, match="is for connectors"):
        network.with_parts(network.junctions.values(), [replace(first, id=name), *others], [])


def test_windows_are_safe_to_their_edges_and_waste_nothing():
    rng, network = random.Random(2), town().network
    schedule, booked, sites = Schedule(network), [], list(network.sites)[:4]
    for _ in range(14):
        plans = plans_between(tuple(rng.sample(sites, 2)), speed_mps=rng.choice([10, 15, 20]))
        ask = Ask(plans, Window(NOW_US, NOW_US + 900 * S), Policy.CLOSEST, NOW_US + 20 * S)
        (slot,) = place_all(schedule, [ask])
        assert slot == ranked_slots(schedule, ask)[0]
        assert any(a <= slot.launch_us <= b for a, b in windows_for(schedule, ask))
        legs, spacing_m = slot.legs(), network.rules.spacing_m
        assert all(least_distance_m(network, legs, it, S // 10) >= spacing_m for it in booked)
        if slot.launch_us != ask.desired_us and all(leg.start for leg in legs):
            nearer = slot.plan.legs(
                slot.launch_us + (S if slot.launch_us < ask.desired_us else -S) // 2
            )
            assert min(least_distance_m(network, nearer, it) for it in booked) < spacing_m
        schedule.add(legs)
        booked.append(legs)
    assert sum(legs[0].entry_us != NOW_US + 20 * S for legs in booked) > 4


def test_blurred_records_do_not_show_where_a_flight_joins_or_leaves():
    network, legs = town().network, long_plan().legs(NOW_US)
    in_lanes = [leg for leg in legs if not leg.start]
    records = cover(network, legs, grid_us=5 * S, decoys=15)
    assert {it.lane for it in records} > {it.lane for it in in_lanes}
    assert not any(it.start for it in records)
    assert cover(network, in_lanes[1:-1], grid_us=5 * S, decoys=15) == records
