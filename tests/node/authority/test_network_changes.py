"""A network that changes while in use, from the command line."""

import json

import pytest

import airlane_client as sdk
from airlane.v1.network_pb2 import Junction, Lane, NetworkChange
from airlane_node.layout.design import flyable_design
from airlane_node.layout.grid import grid_network
from airlane_node.survey.network_file import read_network
from support.commands import run, run_json
from support.federation import Federation, S, eventually


@pytest.fixture
def federation(tmp_path, request):
    network = grid_network(3, 3, design=getattr(request, "param", None))
    with Federation(tmp_path / "box", network) as running:
        yield running


def live_lanes(client):
    return {lane.id: lane for lane in client.network().lanes}


@pytest.mark.parametrize(
    "federation", [None, flyable_design()], ids=["paper", "flyable"], indirect=True
)
def test_a_new_site_is_proposed_approved_and_flown_to(federation, tmp_path):
    ours, theirs = (("--profile", path) for path in federation.box.profiles)
    admin = "--profile", federation.box.admin_profile, "admin"
    old = federation.clients[0].reserve(federation.trip())
    old.reservation.save(tmp_path / "old.json")
    live, change = tmp_path / "live.json", tmp_path / "change.json"
    run("airlane", *ours, "network", "--out", live)
    place = "{},{}".format(*federation.network.origin.to_degrees(100, 100))
    run(
        "airlane-node",
        "network",
        "add-site",
        live,
        "--name",
        "St Mary's",
        "--at",
        place,
        "--out",
        change,
    )

    proposal = run_json("airlane", *ours, "propose", change)
    assert (proposal["state"], proposal["stranded_sites"]) == ("pending", [])
    assert federation.clients[1].proposals() == []
    assert federation.clients[1].network().version == 1
    assert run_json("airlane", *admin, "approve", proposal["id"])["network_version"] == 2
    federation.sync()

    asked = "--from", "s1", "--between", "now+10m", "now+20m", "--speed", 15
    by_name = run_json("airlane", *theirs, "reserve", *asked, "--to", "st mary's")
    by_place = federation.clients[1].reserve(federation.trip(to_site=place))
    site_id = json.loads(change.read_text())["sites"][0]["id"]
    assert (by_name["to_site"], by_name["network_version"], by_place.to_site) == (
        site_id,
        2,
        site_id,
    )
    typo = run("airlane", *theirs, "windows", *asked, "--to", "St Marys", code=2)
    assert 'did you mean "St Mary\'s"' in typo.stderr
    assert "St Mary's" in run("airlane", *theirs, "sites").stdout
    verdict = run_json("airlane", *ours, "verify", tmp_path / "old.json", "--online")
    assert (verdict["network_version"], verdict["stands"]) == (1, True)
    run("airlane", *ours, "network", "--out", live)
    assert site_id in read_network(live).sites


def test_an_unsafe_proposal_is_refused_naming_the_lanes(federation):
    victim = next(iter(federation.network.lanes))
    east_m, north_m, up_m = federation.network.ends(victim)[0]
    change = NetworkChange(
        junctions=[
            Junction(id=name, east_m=east_m + offset_m, north_m=north_m, up_m=up_m + 1)
            for name, offset_m in (("a", -30), ("b", 30))
        ],
        lanes=[Lane(id="through", start="a", end="b", min_speed_mps=5, max_speed_mps=10)],
    )
    with pytest.raises(sdk.RefusedError, match=r"unsafe: lanes \S+ and through"):
        federation.clients[0].propose(change)
    assert federation.admin.proposals() == []


def test_approval_proves_again_against_the_network_as_it_now_is(federation):
    def remote_lane(name):
        junctions = [Junction(id=f"{name}{n}", east_m=5000 + 100 * n, up_m=50) for n in (0, 1)]
        lane = Lane(id=name, start=f"{name}0", end=f"{name}1", min_speed_mps=5, max_speed_mps=9)
        return NetworkChange(junctions=junctions, lanes=[lane])

    first, second = (
        it.propose(remote_lane(n)) for it, n in zip(federation.clients, "ab", strict=True)
    )
    federation.admin.decide(first.id, approve=True)
    with pytest.raises(sdk.RefusedError, match="lanes a and b"):
        federation.admin.decide(second.id, approve=True)
    federation.admin.decide(second.id, approve=False, reason="on top of a")
    assert federation.clients[1].proposals()[0].reason == "on top of a"
    with pytest.raises(sdk.RefusedError, match="already decided"):
        federation.admin.decide(second.id, approve=True)
    assert federation.admin.status().network_version == 2


@pytest.mark.parametrize("release", ["ends", "moves"])
def test_a_lane_is_retired_only_once_its_bookings_end_or_move(federation, release):
    client = federation.clients[0]
    flight = client.reserve(federation.trip())
    lane = max(flight.legs[1:-1], key=lambda leg: leg.exit_us - leg.entry_us).lane
    proposal = client.propose(NetworkChange(remove_lanes=[lane]))
    federation.admin.decide(proposal.id, approve=True)
    federation.sync()
    assert live_lanes(federation.clients[1])[lane].retiring
    assert lane not in {leg.lane for leg in client.reserve(federation.trip()).legs}
    route = [leg.lane for leg in flight.legs]
    with pytest.raises(sdk.RefusedError, match="being retired"):
        client.reserve(federation.trip("", "", lanes=route))
    assert client.stands(flight.reservation)

    if release == "ends":
        federation.advance_to(flight.legs[-1].exit_us + 10 * S)
    else:
        client.reschedule(flight.id, between=federation.trip().between)
    eventually(lambda: lane not in live_lanes(client))
    assert client.network().version == 3
    assert client.export(flight.id, "geojson")["features"]
    assert client.audit().faults == ()


def test_a_proposal_says_which_sites_it_would_cut_off(federation):
    client = federation.clients[0]
    landing = client.windows(federation.trip()).legs[-1].lane
    assert client.propose(NetworkChange(remove_lanes=[landing])).stranded_sites == ["s9"]
    with pytest.raises(sdk.NotFoundError, match="no lane 'nothing'"):
        client.propose(NetworkChange(remove_lanes=["nothing"]))
    with pytest.raises(sdk.InvalidInputError, match="no lane and no site"):
        client.propose(NetworkChange())
