from dataclasses import asdict

import pytest

from airlane_core.model.errors import InvalidInputError, NotFoundError
from airlane_node.airspace.network import Junction, Lane, Network, Rules
from airlane_node.scheduling.metrics import lane_metrics
from airlane_node.scheduling.schedule import Schedule

S = 1_000_000


def metrics(flights, start_s, end_s, length_m=100, headway_s=2, headway_m=0, lane="ab"):
    """Each flight is (entry_s, speed_mps)."""
    junctions = [Junction("a", 0, 0, 0), Junction("b", length_m, 0, 0)]
    rules = Rules(headway_s, headway_m)
    schedule = Schedule(Network(junctions, [Lane("ab", "a", "b", 1, 25)], [], rules))
    schedule.add(("ab", at * S, round((at + length_m / speed) * S), speed) for at, speed in flights)
    return lane_metrics(schedule, lane, start_s * S, end_s * S)


def test_three_flights_at_one_speed():
    # 30 s flown in 20 s, in a lane that holds 100 / (10 × 2) = 5.
    assert asdict(metrics([(0, 10), (4, 10), (10, 10)], 0, 20)) == pytest.approx(
        {
            "length_m": 100,
            "flights": 3,
            "speed_mps": 10,
            "mean_count": 1.5,
            "max_count_by_time": 5,
            "max_count_by_distance": 5,
            "time_occupancy": 0.3,
            "spatial_occupancy_per_m": 0.015,
            "density_per_m": 0.015,
            "flow_per_s": 0.15,
        }
    )


def test_a_packed_lane_is_full_and_passes_one_flight_a_headway():
    found = metrics([(at, 10) for at in range(0, 100, 2)], 20, 60)
    assert (found.time_occupancy, found.flow_per_s) == pytest.approx((1, 0.5))


def test_mixed_speeds_give_distance_over_time():
    # 200 m in 5 + 20 s is 8 m/s, at which the lane holds ⌊100 / 16⌋ = 6.
    found = metrics([(0, 20), (5, 5)], 0, 25)
    assert (found.speed_mps, found.max_count_by_time) == (8, 6)
    assert (found.time_occupancy, found.flow_per_s) == pytest.approx((1 / 6, 2 / 25))


def test_only_the_time_inside_the_period_counts():
    found = metrics([(0, 10), (4, 10), (18, 10), (20, 10)], 10, 20)
    assert (found.flights, found.mean_count) == (2, 0.6)


def test_an_empty_lane_is_all_zeros_at_its_top_speed():
    found = metrics([], 0, 10)
    assert (found.speed_mps, found.max_count_by_time) == (25, 2)
    assert found.time_occupancy == found.density_per_m == found.flow_per_s == found.flights == 0


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({"headway_m": 30}, 3),
        ({"length_m": 5}, 1),
        ({"headway_s": 0}, 10),
        ({"length_m": 0.3, "headway_s": 0.01}, 3),
    ],
)
def test_the_most_that_a_lane_holds(options, count):
    assert metrics([(0, 10)], 0, 10, **options).max_count_by_distance == count


def test_bad_input_is_refused():
    with pytest.raises(NotFoundError, match="no lane 'zz'"):
        metrics([], 0, 10, lane="zz")
    with pytest.raises(InvalidInputError, match="must end after"):
        metrics([], 10, 10)
