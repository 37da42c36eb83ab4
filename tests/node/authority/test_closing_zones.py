"""`admin close --polygon`, with zones as they are published."""

import pytest

from airlane.v1.network_pb2 import Junction, Lane, NetworkChange
from airlane_core.model.times import format_time
from support.federation import Federation, S
from support.flying import airlane, blocks
from support.shared import shared_file
from support.street_plans import feature, write_features
from support.zone_files import box, ed318

AN_HOUR = "--between", "now+1h", "now+2h"
ALL = box(-900, -900, 900, 900)


def close(fed, path, *options, **how):
    return airlane(fed, "admin", "close", "--polygon", path, *options, **how)


@pytest.mark.parametrize(
    "name", ["ed269.json", "parts-as-rings.geojson", "hole-first.geojson", "drawn.kmz"]
)
def test_the_shared_cases_close_what_the_plain_one_does(fed, name):
    plain, found = (
        close(fed, shared_file(f"cases/zones/{it}"), *AN_HOUR) for it in ("plain.geojson", name)
    )
    assert found["block"]["lanes"] == plain["block"]["lanes"] != []
    assert found["zones_touching"] == found["zones_read"]


def test_only_lanes_at_a_zones_heights_are_closed(fed, tmp_path):
    network = fed.network
    zones = [ed318(ALL, 0, 300, uom="ft"), ed318(ALL, 450, 900), ed318(ALL, type="NO_RESTRICTION")]
    found = close(fed, write_features(tmp_path / "zones.json", zones), *AN_HOUR)
    low = {it for it in network.lanes if min(end[2] for end in network.ends(it)) < 91.44 + 2}
    assert set(found["block"]["lanes"]) == low != set(network.lanes)
    assert (found["zones_read"], found["zones_touching"]) == (3, 1)


def test_a_zone_overhead_closes_nothing_and_says_so(fed, tmp_path):
    path = write_features(tmp_path / "zones.json", [ed318(ALL, 450, 900)])
    said = close(fed, path, *AN_HOUR, as_json=False)
    assert "zones that touch the network: 0" in said.stderr
    assert "Lanes closed: 0" in said.stdout


def test_a_bad_zone_closes_none_of_the_file(fed, tmp_path):
    zones = [ed318(ALL), feature("Polygon", [], name="South")]
    path = write_features(tmp_path / "zones.json", zones)
    assert "'South'" in close(fed, path, *AN_HOUR, as_json=False, code=2).stderr
    assert not blocks(fed)


def test_zones_are_closed_for_their_own_periods(fed, tmp_path):
    start_us = (fed.now() // S + 7_200) * S
    spans = [(start_us, start_us + 600 * S), (start_us + 3_000 * S, start_us + 3_600 * S)]
    periods = [{"startDateTime": format_time(a), "endDateTime": format_time(b)} for a, b in spans]
    path = write_features(tmp_path / "zones.json", [ed318(ALL, limitedApplicability=periods)])
    client = fed.clients[0]
    in_the_gap = client.reserve(fed.trip(in_s=7_200 + 1_500))
    assert len(close(fed, path)["blocks"]) == 2
    assert sorted((it.period.start_us, it.period.end_us) for it in blocks(fed)) == spans
    assert client.flight(in_the_gap.id, confirm=True) == in_the_gap
    between = "--between", *map(format_time, (start_us + 300 * S, start_us + 900 * S))
    for options, end_s in (((), 900), (("--zone-periods",), 600)):
        period = close(fed, path, *between, *options)["block"]["period"]
        assert int(period["end_us"]) == start_us + end_s * S
    always = write_features(tmp_path / "always.json", [ed318(ALL, name="Prison")])
    assert "'Prison' has no period" in close(fed, always, as_json=False, code=2).stderr


def test_a_lane_added_later_joins_a_closure_only_at_its_heights(tmp_path):
    ends = [
        Junction(id=f"n{up_m}-{n}", east_m=1_900 + 300 * n, north_m=50, up_m=up_m)
        for up_m in (50, 100)
        for n in (0, 1)
    ]
    lanes = [
        Lane(id=f"at{m}", start=f"n{m}-0", end=f"n{m}-1", min_speed_mps=5, max_speed_mps=9)
        for m in (50, 100)
    ]
    with Federation(tmp_path / "box") as fed:
        path = write_features(tmp_path / "zones.json", [ed318(box(2_000, 0, 2_100, 100), 0, 60)])
        assert close(fed, path, *AN_HOUR)["block"]["lanes"] == []
        proposal = fed.clients[0].propose(NetworkChange(junctions=ends, lanes=lanes))
        fed.admin.decide(proposal.id, approve=True)
        assert [list(it.lanes) for it in blocks(fed)] == [["at50"]]
