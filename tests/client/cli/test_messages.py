"""What the command line tells people: names, a raised speed, and that it is still at work."""

import json
from dataclasses import replace

import pytest

from airlane.v1 import network_pb2 as pb
from airlane_client import NotFoundError
from airlane_core.display.names import Names
from airlane_core.display.waiting import waiting
from airlane_node.airspace.network import Network
from airlane_node.layout.grid import grid_network
from support.federation import Federation, eventually
from support.flying import airlane, lanes_of

WHEN = "--between", "now+10m", "now+20m"
TRIP = "--from", "s1", "--to", "s9", *WHEN


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    grid = grid_network(3, 3)
    sites = [replace(it, name="Depot" if it.id == "s1" else "") for it in grid.sites.values()]
    network = Network(grid.junctions.values(), grid.lanes.values(), sites, grid.rules, grid.origin)
    with Federation(tmp_path_factory.mktemp("town"), network, operators=1) as federation:
        yield federation


def test_tables_name_a_site_and_json_keeps_its_id(town):
    booked = airlane(town, "reserve", *TRIP, "--speed", 15, as_json=False)
    assert "raised" not in booked.stderr
    for table in (booked, airlane(town, "flights", as_json=False)):
        assert table.stdout.splitlines()[2].split()[2:4] == ["Depot", "s9"]
    assert airlane(town, "flights")["flights"][0]["from_site"] == "s1"
    flight_id, _, _, _, launch, *_ = booked.stdout.splitlines()[2].split()
    asked = "windows", *TRIP[:4], "--between", launch, "now+20m", "--speed", 15, "--explain"
    assert "at Depot" in airlane(town, *asked, as_json=False).stdout
    assert "Depot" in airlane(town, "cancel", flight_id, as_json=False).stdout


def test_every_command_that_takes_a_speed_says_when_it_is_raised(town, tmp_path):
    flight = town.clients[0].reserve(town.trip(speed_mps=0.5))
    said = f"raised from 0.5 m/s to as much as {max(it.speed_mps for it in flight.legs):g} m/s"
    (sheet := tmp_path / "flights.csv").write_text("from,to\ns1,s9\n")
    for command in (
        ("windows", *TRIP),
        ("reserve", *TRIP),
        ("reserve", *TRIP, "--return-between", "now+1h", "now+2h"),
        ("reserve", "--file", sheet, *WHEN),
        ("reschedule", flight.id, *WHEN),
    ):
        result = airlane(town, *command, "--speed", 0.5, "--json", as_json=False)
        assert said in result.stderr and json.loads(result.stdout)


def test_proposals_name_their_sites_show_progress_and_say_when_they_are_overtaken(town):
    client = town.clients[0]
    launch_lane = lanes_of(client.windows(town.trip()))[0]
    proposed = airlane(town, "propose", "--remove-lanes", launch_lane, as_json=False)
    assert "proving" in proposed.stderr
    assert "Depot" in proposed.stdout and "overtaken" not in proposed.stdout
    other = client.propose(pb.NetworkChange(remove_sites=["s5"]))
    assert "proving" in airlane(town, "admin", "approve", other.id, as_json=False).stderr
    assert "pending, overtaken" in airlane(town, "admin", "proposals", as_json=False).stdout


def test_a_retiring_site_keeps_its_name(town):
    client = town.clients[0]
    client.reserve(town.trip("s1", "s9"))
    proposal = client.propose(pb.NetworkChange(remove_sites=["s1"]))
    assert "-Depot" in airlane(town, "admin", "approve", proposal.id, as_json=False).stdout
    eventually(lambda: len(client.sites()) < len(client.network().sites))
    assert "Depot" in airlane(town, "flights", as_json=False).stdout
    with pytest.raises(NotFoundError, match="Depot is retiring"):
        client.reserve(town.trip("depot", "s9"))


def test_a_long_wait_keeps_saying_so(capsys):
    with waiting("searching", every_s=0.01):
        eventually(lambda: "still searching, after" in capsys.readouterr().err)


def test_a_lane_is_placed_by_the_nearest_site_that_has_a_name():
    places_m = {"a": (0, 0), "b": (0, 800), "c": (-600, 0), "d": (0, -600)}
    names = Names(
        pb.Network(
            junctions=[pb.Junction(id=k, east_m=x, north_m=y) for k, (x, y) in places_m.items()],
            lanes=[pb.Lane(id=it, start=it[0], end=it[1]) for it in ("aa", "ab", "ac", "cd")],
            sites=[
                pb.Site(id="s1", launch="a", land="a", name="Depot"),
                pb.Site(id="s2", launch="c", land="d"),
            ],
        )
    )
    assert [names.where([it]) for it in ("aa", "ab", "ac", "cd", "gone")] == [
        *("at Depot", "400 m north of Depot", "300 m west of Depot", "400 m south-west of Depot"),
        "",
    ]
