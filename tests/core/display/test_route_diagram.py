from airlane_core.display import stld
from airlane_core.model.legs import Connector, Leg, Window

S = 1_000_000


def legs(launch_s):
    times_us = [(launch_s + at_s) * S for at_s in (0, 10, 20)]
    return list(map(Leg, ("pad", "airway"), times_us, times_us[1:], (1, 10)))


def test_each_lane_is_drawn_and_judged_with_its_own_headway(tmp_path, monkeypatch):
    drawn = {}
    monkeypatch.setattr(stld.Page, "charts", lambda page, stld: drawn.update(stld))
    stld.write_route_stld(
        path := tmp_path / "route.html",
        title="route",
        planned=legs(100),
        others=legs(105),
        windows=[],
        period=Window(100 * S, 110 * S),
        headways_s={"pad": 20, "airway": 2},
    )
    bands = {
        it["name"]: it["x"][:4] for it in drawn["data"] if "legendgroup" in it and "fill" in it
    }
    assert bands == {"In the way": [-15, -5, 35, 25], "Booked": [13, 23, 27, 17]}
    assert "headway, 2 to 20 s" in path.read_text("utf-8")


def test_connectors_have_no_headway_and_no_tick(tmp_path, monkeypatch):
    drawn = {}
    monkeypatch.setattr(stld.Page, "charts", lambda page, stld: drawn.update(stld))
    climb = Leg(Connector((0, 0, 20), (0, 0, 50)), 90 * S, 100 * S, 3)
    for planned, ticks in (([climb, *legs(100)], {"pad", "airway"}), ([climb], set())):
        stld.write_route_stld(
            path := tmp_path / "route.html",
            title="route",
            planned=planned,
            others=legs(105),
            windows=[Window(90 * S, 95 * S)],
            period=Window(90 * S, 110 * S),
            headways_s={leg.lane: 0 if leg.start else 2 for leg in planned},
        )
        assert set(drawn["layout"]["yaxis2"]["ticktext"]) == ticks
        page = path.read_text("utf-8")
        assert "Only the authority sees" in page
        assert ("a band of 2 s" in page) == bool(ticks)
