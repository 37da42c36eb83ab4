"""Proposed lanes keep clear of what the network's own lanes do."""

import json

import numpy as np
import pytest
import shapely

from airlane.v1.network_pb2 import Junction, Lane, NetworkChange
from airlane_client import InvalidInputError, RefusedError
from airlane_node.airspace import network as parts
from airlane_node.airspace.areas import Volume
from airlane_node.airspace.change import Change, InUse, changed
from airlane_node.layout.grid import grid_network
from airlane_node.survey.buildings import Buildings
from airlane_node.survey.clearance import require_clear
from airlane_node.survey.record import Survey, write_surveyed
from airlane_node.survey.relief import Relief
from support.commands import run
from support.federation import Federation
from support.hillside import hill_m, hillside

ZONE = Volume(shapely.box(2_000, 0, 2_100, 100))


def level_lane(north_m=50, up_m=60):
    ends = [
        Junction(id=f"n{n}", east_m=1_900 + 300 * n, north_m=north_m, up_m=up_m) for n in (0, 1)
    ]
    lane = Lane(id="new", start="n0", end="n1", min_speed_mps=5, max_speed_mps=9)
    return NetworkChange(junctions=ends, lanes=[lane])


def test_a_federation_checks_the_zones_that_it_is_given_and_the_ground(tmp_path):
    with Federation(tmp_path / "box") as fed:
        client = fed.clients[0]
        with pytest.raises(RefusedError, match="less than 20 m above the ground"):
            client.propose(level_lane(up_m=5))
        pending = client.propose(level_lane())
        path, config = tmp_path / "network.json", ("--config", fed.box.authority.config)
        write_surveyed(fed.network, Survey(streets_m=1, zones=[ZONE]), path)
        run("airlane-node", "authority", "survey", path, *config)
        with pytest.raises(RefusedError, match="'new' is in a no-fly zone"):
            fed.admin.decide(pending.id, approve=True)
        with pytest.raises(RefusedError, match="no-fly"):
            client.propose(level_lane(north_m=109))
        assert client.propose(level_lane(north_m=111))
        assert (
            "no survey"
            in run(
                "airlane-node", "authority", "survey", fed.box.network_path, *config, code=2
            ).stderr
        )


def test_a_new_federation_takes_its_zones_from_the_network_file(tmp_path):
    from airlane_node.cli.sources import surveyed_network

    write_surveyed(grid_network(2, 2), Survey(streets_m=1, zones=[ZONE]), tmp_path / "network.json")
    network, survey = surveyed_network(tmp_path / "network.json", None)
    with Federation(tmp_path / "box", network, survey=survey()) as fed:
        assert json.loads(fed.box.network_path.read_text())["survey"]["no_fly_wkt"]
        with pytest.raises(RefusedError, match="no-fly"):
            fed.clients[0].propose(level_lane())


def relief():
    found = Relief.of(
        lambda points: np.array([hill_m(it) for it in points[:, 0]]), 10, (0, 0, 600, 600)
    )
    return Relief.from_document(json.loads(json.dumps(found.to_document())))


def check(survey, up_m, easts_m=(90, 230), ground_m=hill_m):
    before = hillside()
    ends = [parts.Junction(f"n{it}", it, 400, up_m, ground_m(it)) for it in easts_m]
    lane = parts.Lane("new", ends[0].id, ends[1].id, 5, 9)
    require_clear(before, changed(before, Change(ends, [lane]), InUse()), survey)


def test_the_terrain_is_the_authoritys_and_not_the_proposals():
    survey = Survey(band_m=(30, 120), relief=relief())
    check(survey, 43)
    for arguments, cause in (
        ((33,), "less than 30 m above the ground at east 1[34]"),  # a knoll between its ends
        ((125,), "more than 120 m"),
        ((60, (90, 230), lambda _: 0), "has a ground_m of 0 .* about 130"),
        ((60, (500, 700)), "not known at east 59"),
    ):
        with pytest.raises(RefusedError, match=cause):
            check(survey, *arguments)


def test_with_no_terrain_a_stated_ground_must_be_like_the_networks():
    check(Survey(), 60)
    with pytest.raises(RefusedError, match="has a ground_m of 0"):
        check(Survey(), 60, ground_m=lambda _: 0)


def test_buildings_are_kept_clear_of():
    tower = Buildings(np.array([shapely.box(150, 405, 170, 430)]), np.array([50.0]))
    check(Survey(buildings=tower), 65)
    with pytest.raises(RefusedError, match="too near a building"):
        check(Survey(buildings=tower), 60)


@pytest.mark.parametrize(
    "damage", [{"columns": 7}, {"step_m": 0}, {"heights_m_int16_zlib": "AAAA"}]
)
def test_a_damaged_relief_is_refused(damage):
    with pytest.raises(InvalidInputError, match="damaged"):
        Relief.from_document(relief().to_document() | damage)
