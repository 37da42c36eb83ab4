import json
import random

import pytest

from airlane_client.model.legs import US_PER_S, Window
from airlane_node.airspace.routing import Router
from airlane_node.layout.build import build_network
from airlane_node.layout.quality import measure_stretch
from airlane_node.scheduling.plan import plan_at_cruise
from airlane_node.scheduling.policies import Policy, find_launch
from airlane_node.scheduling.schedule import Schedule
from airlane_node.survey.network_file import write_network
from support.shared import assert_judge_accepts, shared_file
from support.street_plans import assert_sound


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
    return assert_judge_accepts(folder / "network.json", folder / "flights.jsonl")


@pytest.mark.parametrize(
    ("name", "streets_km"),
    [
        ("salt-lake-downtown.geojson", 191.9),
        ("liege-centre.zip", 127.5),
        ("helsinki.osm.pbf", 22.5),
        ("west-oakland.osm.bz2", 6.7),
        ("prague-bubenec.gpkg", 3.8),
    ],
)
def test_real_streets_meet_the_targets_and_satisfy_the_judge(tmp_path, name, streets_km):
    built = build_network(shared_file(f"streets/{name}"))
    assert_sound(built.network)
    assert built.survey.streets_m / 1000 == pytest.approx(streets_km, abs=0.15)
    assert built.survey.coverage >= 0.9
    assert measure_stretch(built.streets, built.network).horizontal <= 1.3
    verdict = judge_dense_schedule(built.network, tmp_path, flights=150)
    assert 10 <= verdict["least_distance_m"] < 15
