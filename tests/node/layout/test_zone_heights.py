"""A build goes round, over or under a zone, as its heights allow."""

import numpy as np
import pytest
import shapely

from airlane_client import InvalidInputError, RefusedError
from airlane_node.layout.build import BuildOptions, build_network
from airlane_node.layout.new_site import design_site
from airlane_node.survey.record import read_surveyed, write_surveyed
from airlane_node.survey.sites import Place
from support.commands import run, run_json
from support.shared import shared_file
from support.street_plans import (
    ORIGIN,
    STREET_LAYOUTS,
    assert_sound,
    blocks,
    feature,
    write_features,
    write_plan,
)
from support.zone_files import box, ed318

# A wall that every way from west to east must cross.
WALL_M = 280, -3_000, 320, 3_000


def build(tmp_path, *zones, **options):
    streets = write_plan(tmp_path / "streets.json", blocks(4))
    no_fly = (write_features(tmp_path / "zones.json", list(zones)),) if zones else ()
    return build_network(streets, BuildOptions(no_fly=no_fly, site_count=4, **options))


def heights_in(network, bounds_m):
    points = np.vstack([np.linspace(*network.ends(it), 200) for it in network.lanes])
    points[:, :2] += ORIGIN.to_metres(network.origin.latitude_deg, network.origin.longitude_deg)
    return points[shapely.dwithin(shapely.box(*bounds_m), shapely.points(points[:, :2]), 17.9), 2]


def test_a_zone_with_a_ceiling_is_flown_over(tmp_path):
    built = build(tmp_path, ed318(box(*WALL_M), 0, 60))
    assert_sound(built.network)
    assert heights_in(built.network, WALL_M).min() >= 64
    assert built.zone_counts == {"zones_read": 1, "zones_touching": 1}


def test_lanes_keep_under_a_facility_maps_cell(tmp_path):
    built = build(tmp_path, feature("Polygon", [box(*WALL_M)], CEILING=200, UNIT="Feet"))
    assert_sound(built.network)
    assert heights_in(built.network, WALL_M).max() <= 60.96 - 4


@pytest.mark.parametrize("layout", STREET_LAYOUTS)
def test_a_zone_that_leaves_no_room_is_gone_round(tmp_path, layout):
    middle_m = 150, 150, 250, 250
    built = build(tmp_path, ed318(box(*middle_m), 40, 110), layout=layout)
    assert not len(heights_in(built.network, middle_m))


@pytest.mark.parametrize("layout", STREET_LAYOUTS)
def test_no_pad_stands_in_a_zone_below_the_lanes(tmp_path, layout):
    corner_m = -100, -100, 250, 250
    built = build(tmp_path, ed318(box(*corner_m), 0, 10), layout=layout)
    assert heights_in(built.network, corner_m).min(initial=30) >= 14


@pytest.mark.parametrize("layout", STREET_LAYOUTS)
def test_zones_overhead_or_that_inform_change_nothing(tmp_path, layout):
    zones = ed318(box(*WALL_M), 450, 900), ed318(box(*WALL_M), type="NO_RESTRICTION")
    built, plain = build(tmp_path, *zones, layout=layout), build(tmp_path, layout=layout)
    assert built.network.junctions == plain.network.junctions
    assert built.zone_counts == {"zones_read": 2, "zones_touching": 0}


def test_a_height_above_the_sea_blocks_all_without_terrain(tmp_path):
    built = build(tmp_path, ed318(box(150, 150, 250, 250), 2_000, 3_000, "AMSL", name="High"))
    assert not len(heights_in(built.network, (150, 150, 250, 250)))
    assert any("no terrain" in note and "'High'" in note for note in built.notes)


def test_the_survey_keeps_heights_for_sites_that_are_added(tmp_path):
    built = build(tmp_path, ed318(box(*WALL_M), 0, 60))
    write_surveyed(built.network, built.survey, tmp_path / "network.json")
    network, survey = read_surveyed(tmp_path / "network.json")
    assert [it[1:] for it in survey.zones] == [it[1:] for it in built.survey.zones]
    with pytest.raises(RefusedError, match="in or beside a no-fly zone"):
        design_site(network, Place("Under", *ORIGIN.to_degrees(300, 300)), survey.zones)


def test_a_site_in_a_low_zone_is_refused(tmp_path):
    sites = tmp_path / "sites.csv"
    rows = [(name, *ORIGIN.to_degrees(x, 0)) for name, x in (("A", 0), ("B", 300))]
    sites.write_text("name,lat,lon\n" + "".join(f"{a},{b},{c}\n" for a, b, c in rows))
    zones = (write_features(tmp_path / "zones.json", [ed318(box(*WALL_M), 0, 10)]),)
    streets = write_plan(tmp_path / "streets.json", blocks(4))
    with pytest.raises(InvalidInputError, match="'B' is in or beside"):
        build_network(streets, BuildOptions(no_fly=zones, sites=sites))


def test_the_command_counts_zones_and_refuses_a_file_cut_short(tmp_path):
    streets, out = shared_file("cases/streets/plain.geojson"), tmp_path / "network.json"
    command = "airlane-node", "network", "build", streets, "--out", out, "--no-fly"
    cut = run(*command, shared_file("cases/zones/refuse-truncated.geojson"), code=2)
    assert "exceededTransferLimit" in cut.stderr
    assert not out.exists()
    found = run_json(*command, shared_file("cases/zones/ed269.json"))
    assert (found["zones_read"], found["zones_touching"]) == (2, 2)
