import json
import math
import random
from dataclasses import replace
from itertools import combinations, product

import pytest

from airlane_core.model.aircraft import AircraftLimits
from airlane_core.model.legs import Leg
from airlane_lab import audit
from airlane_lab.audit import Audit, audit_schedule, closest_approach
from airlane_lab.demand import make_demand
from airlane_lab.results import BookedFlight
from airlane_node.airspace.network import Junction, Lane, Network, Rules, Site
from airlane_node.survey.network_file import write_network
from support.shared import assert_judge_accepts

S = 1_000_000
POINTS = {
    "a": (0, 0, 0),
    "b": (100, 0, 0),
    "c": (200, 0, 0),
    "n": (100, 100, 0),
    "s": (100, -100, 0),
    "p": (50, -50, 6),
    "q": (50, 50, 6),
    "x": (0, 9_000, 0),
    "y": (100, 9_000, 0),
}
DEFAULT_RULES = Rules()


def network(rules=DEFAULT_RULES):
    lanes = [Lane(name, *name, 5, 20) for name in ("ab", "bc", "sb", "bn", "pq", "xy")]
    return Network([Junction(name, *at) for name, at in POINTS.items()], lanes, [], rules)


def flight(name, lanes, launch_s, speed=10):
    """Every lane is 100 m long."""
    launch_us, step_us = round(launch_s * S), round(100 / speed * S)
    legs = (
        Leg(lane, launch_us + at * step_us, launch_us + (at + 1) * step_us, speed)
        for at, lane in enumerate(lanes.split())
    )
    return BookedFlight(name, "uss", launch_us, tuple(legs))


def with_legs(*legs):
    return BookedFlight("f", "uss", 0, tuple(Leg(*leg) for leg in legs))


def test_exactly_one_headway_apart_is_sound():
    result = audit_schedule(network(), [flight("f", "ab bc", 0), flight("g", "ab bc", 6)])
    assert result == Audit(True, pytest.approx(60), ())


@pytest.mark.parametrize("flights", [[], [flight("f", "ab", 0), flight("g", "ab", 11)]])
def test_aircraft_that_fly_alone_have_no_distance(flights):
    assert audit_schedule(network(), flights) == Audit(True, None, ())


def test_a_far_pair_is_still_measured():
    result = audit_schedule(network(), [flight("f", "ab", 0), flight("g", "xy", 0)])
    assert result.least_distance_m == pytest.approx(9_000)


@pytest.mark.parametrize(
    ("flights", "fault"),
    [
        ([flight("f", "ab", 0), flight("g", "ab", 5.999999)], "5.999999 s behind"),
        ([flight("f", "ab", 0), flight("g", "ab", 6, speed=20)], "1.000000 s behind"),
        ([flight("f", "ab", 0, speed=5), flight("g", "ab", 7, speed=20)], "g overtakes flight f"),
        ([flight("f", "ab bc", 0), flight("g", "sb bn", 5)], "junction b 5.000000 s after"),
        ([flight("f", "ab", 0), flight("g", "pq", 0)], "6.000 m apart at 5000000 us"),
        ([flight("f", "ab bn pq", 0)], "jumps from lane bn to lane pq"),
        ([flight("f", "ab", 0, speed=25)], "outside its limits"),
        ([flight("f", "ab zz", 0)], "unknown lane zz"),
        ([flight("f", "ab", 0), flight("f", "ab", 60)], "2 flights have the id f"),
        ([with_legs()], "no legs"),
        ([with_legs(("ab", 0, 10 * S, math.nan))], "outside its limits"),
        ([with_legs(("ab", 0, 10 * S + 2, 10))], "does not match its speed"),
        ([with_legs(("ab", 10 * S, 0, 10))], "does not match its speed"),
        ([with_legs(("ab", 0, 10 * S, 10), ("bc", 10 * S + 1, 20 * S + 1, 10))], "as it leaves"),
    ],
)
def test_a_planted_fault_is_named(flights, fault):
    result = audit_schedule(network(), flights)
    assert not result.sound
    assert any(fault in text for text in result.faults), result.faults


def test_a_distance_headway_is_taken_at_the_slower_speed():
    def sound(gap_s):
        flights = [flight("f", "ab", 0, speed=20), flight("g", "ab", gap_s, speed=5)]
        return audit_schedule(network(Rules(headway_m=50)), flights).sound

    assert sound(10)
    assert not sound(9.999)


AGILE = AircraftLimits(1000, 1000, 1000, 1000)
NO_HEADWAY = Rules(headway_s=0, separation_m=1)


def second_format(rules=NO_HEADWAY, aircraft=AGILE, ground_m=None, **changed):
    """The same lanes, with pads at a and c, and each named lane's fields changed."""
    first = network()
    lanes = [replace(lane, **changed.get(lane.id, {})) for lane in first.lanes.values()]
    junctions = [
        replace(it, ground_m=(ground_m or {}).get(it.id, 0)) for it in first.junctions.values()
    ]
    return Network(junctions, lanes, [Site("pads", "a", "c")], rules, aircraft=aircraft)


def faults_of(net, *flights):
    return " ".join(audit_schedule(net, flights).faults)


def test_position_tolerance_widens_the_distance_to_keep():
    crossing = flight("f", "ab", 0), flight("g", "pq", 0)
    assert not faults_of(second_format(Rules(0, 0, 2, 0, 2)), *crossing)
    assert "must keep 6.02 m" in faults_of(second_format(Rules(0, 0, 2, 0, 2.01)), *crossing)


def test_distances_are_between_true_heights():
    raised = second_format(ground_m={"a": 6, "b": 6})
    assert "0.000 m apart" in faults_of(raised, flight("f", "ab", 0), flight("g", "pq", 0))


@pytest.mark.parametrize("own_s", [2, 9])
def test_a_lane_keeps_its_own_headway(own_s):
    net = second_format(DEFAULT_RULES, ab={"headway_s": own_s}, bc={"headway_s": 2})
    leader = flight("f", "ab bc", 0)
    assert not faults_of(net, leader, flight("g", "ab bc", own_s))
    assert f"lane ab; the headway is {own_s} s" in faults_of(
        net, leader, flight("g", "ab bc", own_s - 1e-6)
    )


def test_a_crossing_is_checked_past_a_flight_that_shares_a_lane():
    net = second_format(DEFAULT_RULES, **{name: {"headway_s": 2} for name in ("ab", "bc", "bn")})
    flights = flight("f", "ab bc", 0), flight("g", "ab bn", 2.5)
    assert "after flight f" in faults_of(net, *flights, flight("h", "sb bn", 5))
    assert not faults_of(net, *flights, flight("h", "sb bn", 6))


@pytest.mark.parametrize("way", [1, -1])
def test_a_guarded_lane_keeps_its_headway_from_all_at_its_junctions(way):
    net, joining = second_format(sb={"headway_s": 8, "guarded": True}), flight("f", "sb bc", 20)
    assert not faults_of(net, joining, flight("g", "ab bc", 20 + way * 8))
    assert "junction b 7.900000 s" in faults_of(net, joining, flight("g", "ab bc", 20 + way * 7.9))


def test_an_aircraft_counts_while_it_stands_on_its_pad():
    net = second_format(Rules(0, 0, 10, 0, 0, pad_dwell_s=10))
    # Two that launch from one pad, and then two that land on one.
    for leader, lanes in ((flight("f", "ab", 0), "ab"), (flight("f", "sb bc", 0), "ab bc")):
        assert not faults_of(net, leader, flight("g", lanes, 11))
        assert "9.000 m apart" in faults_of(net, leader, flight("g", lanes, 10.9))


def test_a_flight_that_was_ended_early_stands_on_no_pad():
    net = second_format(Rules(0, 0, 10, 0, 0, pad_dwell_s=10))
    assert not faults_of(net, flight("f", "sb", 0), flight("g", "ab bc", 3))


def hop(*speeds_mps, bend_m=30):
    """Up 30 m, east 100 m, north by `bend_m`, east 100 m and down, at these speeds."""
    corners = [(0, 0, 0), (0, 0, 30), (100, 0, 30), (100, bend_m, 30), (200, bend_m, 30)]
    junctions = [Junction(str(at), *it) for at, it in enumerate([*corners, (200, bend_m, 0)])]
    lanes = [Lane(f"l{at}", str(at), str(at + 1), 0.1, 20) for at in range(5)]
    net = Network(junctions, lanes, [Site("s", "0", "5")], Rules(), aircraft=AircraftLimits())
    legs, time_us = [], 0
    for lane, speed_mps in zip(lanes, speeds_mps, strict=False):
        entry_us, time_us = time_us, time_us + round(net.length_m[lane.id] / speed_mps * S)
        legs.append((lane.id, entry_us, time_us, speed_mps))
    return faults_of(net, with_legs(*legs))


def test_what_the_aircraft_cannot_fly_is_named():
    assert not hop(3, 4, 4, 4, 0.7)
    assert not hop(3, 4, 4)  # ended early, so it does not touch down
    assert "climbs at 3.010 m/s in lane l0" in hop(3.01, 4, 4, 4, 0.7)
    assert "touches down at 0.71 m/s" in hop(3, 4, 4, 4, 0.71)
    assert "descends at 1.600 m/s in lane l4" in hop(3, 4, 4, 4, 1.6)
    assert "by 6.010 m/s from lane l1 to lane l2" in hop(3, 4.25, 4.25, 4, 0.7)


def test_velocities_are_compared_across_a_short_lane_and_with_rest():
    assert "from lane l1 to lane l3" in hop(1, 1, 1, 7.1, 0.7, bend_m=1.9)
    assert "from lane l1 to lane l3" not in hop(1, 1, 1, 7.1, 0.7, bend_m=2.1)
    jolted = faults_of(second_format(aircraft=AircraftLimits()), flight("f", "ab bc", 0))
    assert "from its pad to lane ab" in jolted and "from lane bc to its pad" in jolted


def test_the_list_of_faults_is_bounded():
    result = audit_schedule(network(), [flight(f"f{at}", "ab", 0) for at in range(200)])
    assert (len(result.faults), result.least_distance_m) == (audit.MAX_FAULTS, 0)


def least_by_search(net, flights):
    """Every pair of legs, by ternary search: the distance between two is convex in time."""

    def distance(a, b, time_us):
        places = []
        for leg in (a, b):
            part = (time_us - leg.entry_us) / (leg.exit_us - leg.entry_us)
            places.append([p + part * (q - p) for p, q in zip(*net.ends(leg.lane), strict=True)])
        return math.dist(*places)

    least = math.inf
    for first, second in combinations(flights, 2):
        for a, b in product(first.legs, second.legs):
            low, high = max(a.entry_us, b.entry_us), min(a.exit_us, b.exit_us)
            if low <= high:
                while high - low > 1:
                    left, right = (2 * low + high) / 3, (low + 2 * high) / 3
                    nearer_left = distance(a, b, left) < distance(a, b, right)
                    low, high = (low, right) if nearer_left else (left, high)
                least = min(least, distance(a, b, low))
    return least


@pytest.mark.parametrize("seed", range(25))
def test_closest_approach_agrees_with_a_search_of_every_pair(seed):
    rng = random.Random(seed)
    routes = ["ab bc", "ab bn", "sb bn", "sb bc", "pq", "xy"]
    flights = [
        flight(f"f{at}", rng.choice(routes), rng.uniform(0, 90), rng.uniform(5, 20))
        for at in range(8)
    ]
    found = closest_approach(network(), flights)
    assert found.distance_m == pytest.approx(least_by_search(network(), flights), abs=1e-3)


@pytest.fixture(scope="module")
def booked(grid, book_all):
    return book_all(grid, make_demand(grid, 150, 3, 1_800_000_000 * S))


def test_one_flight_moved_by_a_microsecond_spoils_a_real_schedule(grid, booked):
    assert audit_schedule(grid, booked).sound
    late = next(it for it in booked if it.delay_us > 0)
    legs = tuple(Leg(lane, start - 1, end - 1, speed) for lane, start, end, speed in late.legs)
    flights = [replace(it, legs=legs) if it is late else it for it in booked]
    assert "5.999999 s" in audit_schedule(grid, flights).faults[0]


@pytest.mark.parametrize("name", ["grid", "flyable_grid"])
def test_the_outside_judge_measures_the_same_distance(name, book_all, request, tmp_path):
    grid = request.getfixturevalue(name)
    booked = book_all(grid, make_demand(grid, 150, 3, 1_800_000_000 * S))
    write_network(grid, tmp_path / "network.json")
    rows = ({"id": it.id, "legs": [leg._asdict() for leg in it.legs]} for it in booked)
    (tmp_path / "flights.jsonl").write_text("\n".join(map(json.dumps, rows)))
    verdict = assert_judge_accepts(tmp_path / "network.json", tmp_path / "flights.jsonl")
    ours_m = audit_schedule(grid, booked).least_distance_m
    assert ours_m == pytest.approx(verdict["least_distance_m"], abs=0.01)
