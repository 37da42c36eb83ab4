import json
import random

import pytest

from airlane_core.model.legs import US_PER_S, Window
from airlane_node.airspace.routing import Router
from airlane_node.layout.build import BuildOptions, build_network
from airlane_node.layout.quality import measure_stretch
from airlane_node.scheduling.plan import plan_at_cruise
from airlane_node.scheduling.policies import Policy, find_launch
from airlane_node.scheduling.schedule import Schedule
from airlane_node.survey.network_file import write_network
from support.shared import assert_judges_accept, shared_file
from support.street_plans import STREET_LAYOUTS, assert_sound


def judge_dense_schedule(network, folder, flights):
    """Every flight wants to leave at once, so each is packed against those before it."""
    chance, router, schedule = random.Random(1), Router(network), Schedule(network)
    with (folder / "flights.jsonl").open("w") as file:
        for number in range(flights):
            route = router.shortest(*chance.sample(list(network.sites), 2))
            plan = plan_at_cruise(network, route, chance.choice([3, 5, 5, 12, 25]))
            window = Window(0, 86_400 * US_PER_S)
            legs = plan.legs(find_launch(schedule, plan, window, Policy.EARLIEST, 0))
            schedule.add(legs)
            print(json.dumps({"id": f"f{number}", "legs": [x._asdict() for x in legs]}), file=file)
    write_network(network, folder / "network.json")
    return assert_judges_accept(folder)[0]


@pytest.mark.parametrize(
    ("name", "streets_km"),
    [
        pytest.param("liege-centre.zip", 127.5, marks=pytest.mark.slow),
        ("helsinki.osm.pbf", 22.5),
        ("west-oakland.osm.bz2", 6.7),
        pytest.param("prague-bubenec.gpkg", 3.8, marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("layout", STREET_LAYOUTS)
def test_real_streets_satisfy_both_judges(tmp_path, name, streets_km, layout):
    built = build_network(shared_file(f"streets/{name}"), BuildOptions(layout=layout))
    assert_sound(built.network)
    assert built.survey.streets_m / 1000 == pytest.approx(streets_km, abs=0.15)
    if streets_km > 50:
        assert measure_stretch(built.streets, built.network).horizontal <= 1.3
    verdict = judge_dense_schedule(built.network, tmp_path, flights=150)
    assert 18 <= verdict["least_distance_m"] < 25
