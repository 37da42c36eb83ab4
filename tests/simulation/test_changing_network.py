"""A change to the network holds for the flights already booked."""

import asyncio

import pytest

from airlane.v1.admin_pb2 import DecideProposalRequest, PlaneCorner, Polygon
from airlane.v1.network_pb2 import Junction, Lane, NetworkChange, Site
from airlane_client import NotFoundError, RefusedError, Stop
from airlane_core.model.legs import Connector
from airlane_node.airspace import network as parts
from airlane_node.layout.design import flyable_design
from airlane_node.layout.grid import grid_network
from airlane_node.ledger.network_wire import lane_message
from airlane_node.scheduling.stays import lanes_past
from simulation.scenes import (
    airborne,
    apart_m,
    blocked,
    booked_or_none,
    change_network,
)
from support.federation import S, eventually
from support.flying import exactly, land_us, lanes_of, report

POINTS = {"a": (0, 0, 0), "j": (200, 0, 0), "p": (200, 100, 0), "q": (300, 0, 0)}


def line():
    """From one site to another, on a floor, and two more sites so that one may go."""
    junctions = [parts.Junction(name, *POINTS[name]) for name in "aj"]
    junctions += [parts.Junction("x", 0, 900, 0), parts.Junction("y", 200, 900, 0)]
    lanes = [parts.Lane(ends, *ends, 5, 20) for ends in ("aj", "xy")]
    sites = [parts.Site(name, name, name) for name in "ajxy"]
    return parts.Network(junctions, lanes, sites, parts.Rules())


def new_lanes(*names):
    ends = sorted({end for name in names for end in name} - {"j"})
    return NetworkChange(
        junctions=[Junction(id=it, east_m=POINTS[it][0], north_m=POINTS[it][1]) for it in ends],
        lanes=[
            Lane(id=it, start=it[0], end=it[1], min_speed_mps=5, max_speed_mps=20) for it in names
        ],
        sites=[Site(id=it, launch=it, land=it) for it in ends],
    )


def uncleared(sim, *ends):
    """A second after the launch of a flight that was never activated."""
    flight = sim.clients[0].reserve(exactly(sim, sim.now() + 20 * S, *ends))
    sim.wait(21)
    return flight


def lanes_now(sim):
    return {lane.id: lane for lane in sim.clients[0].network().lanes}


def test_a_lane_that_merges_at_a_removed_site_is_kept_from_its_last_landing(simulated):
    sim = simulated(line())
    own, rival = sim.clients
    landing = own.reserve(exactly(sim, sim.now() + 60 * S, "a", "j", speed_mps=10))
    change_network(sim, NetworkChange(remove_sites=["j"]))
    change_network(sim, new_lanes("pj", "jq"))
    through = booked_or_none(rival, exactly(sim, land_us(landing) - 10 * S, "p", "q", speed_mps=10))
    ends = {name: (POINTS[name[0]], POINTS[name[1]]) for name in ("pj", "jq")}
    assert apart_m(sim, landing, through, ends) >= 10

    assert [site.id for site in rival.sites()] == ["a", "x", "y", "p", "q"]
    with pytest.raises(NotFoundError, match="j is retiring"):
        rival.reserve(sim.trip("a", "j"))
    with pytest.raises(RefusedError, match="site 'j' is being retired"):
        rival.reserve(sim.trip("", "", lanes=["aj"]))
    rival.reserve(sim.trip("p", "q"))  # a flight that only passes does not keep the site
    sim.wait_until(land_us(landing) + 5 * S)
    assert "j" in [site.id for site in own.network().sites]
    sim.wait(4)
    assert "j" not in [site.id for site in own.network().sites]


def test_a_site_that_launches_where_a_removed_one_lands_is_kept_apart(simulated):
    sim = simulated(line())
    landing = sim.clients[0].reserve(exactly(sim, sim.now() + 60 * S, "a", "j", speed_mps=10))
    change_network(sim, NetworkChange(remove_sites=["j"]))
    change = new_lanes("jq")
    change.sites.add(id="k", launch="j", land="q")
    change_network(sim, change)
    leaving = booked_or_none(sim.clients[1], exactly(sim, land_us(landing), "k", "q"))
    assert apart_m(sim, landing, leaving, {"jq": (POINTS["j"], POINTS["q"])}) >= 10


def test_a_removed_launch_site_stays_until_its_last_flight_has_left(simulated):
    sim = simulated(line())
    flight = sim.clients[0].reserve(exactly(sim, sim.now() + 60 * S, "a", "j"))
    change_network(sim, NetworkChange(remove_sites=["a"]))
    sim.wait_until(land_us(flight) - S)
    assert [it.id for it in sim.clients[0].network().sites if it.retiring] == ["a"]
    eventually(lambda: "a" not in [it.id for it in sim.clients[0].network().sites])


def test_a_flight_is_whole_though_a_lane_that_it_flew_has_gone(sim):
    client, flight = sim.clients[0], uncleared(sim)
    flown = flight.legs[1].lane
    change_network(sim, NetworkChange(remove_lanes=[flown]))
    eventually(lambda: flown not in lanes_now(sim))
    diverted = client.divert(flight.id)
    assert flown in lanes_of(diverted) != lanes_of(flight)
    assert client.export(flight.id, "geojson")["features"]
    assert report(sim, client, diverted).conforming
    with pytest.raises(RefusedError, match="choose another id"):
        client.propose(NetworkChange(lanes=[lane_message(sim.network.lanes[flown])]))
    assert client.set_state(flight.id, "contingent").state == "contingent"


def test_lanes_behind_an_aircraft_stay_as_far_as_the_proof_counts_on_them(simulated):
    sim = simulated(grid_network(2, 3, design=flyable_design()))
    flight = uncleared(sim, "s1", "s6")
    flown = flight.legs[0]
    change_network(sim, NetworkChange(remove_lanes=[flown.lane], remove_sites=["s1"]))
    sim.wait_until(
        flown.exit_us + sim.authority.authority.ledger.schedule.widest_headway_us + 3 * S
    )
    assert flown.lane in lanes_now(sim)
    assert "s1" in [it.id for it in sim.clients[0].network().sites]
    eventually(lambda: flown.lane not in lanes_now(sim), 200)
    assert sim.now() < land_us(flight)


@pytest.mark.parametrize("for_s", [1, 55])
@pytest.mark.parametrize("lanes", [0, 1])
def test_a_flight_whose_destination_was_removed_can_divert(sim, for_s, lanes):
    flight = airborne(sim, for_s)
    last = [flight.legs[-1].lane] * lanes
    change_network(sim, NetworkChange(remove_sites=["s9"], remove_lanes=last))
    diverted = sim.clients[0].divert(flight.id)
    assert diverted.state == "activated"
    assert land_us(diverted) <= land_us(flight)


@pytest.mark.parametrize("state", ["activated", "contingent"])
def test_the_lanes_and_pad_of_a_flight_that_has_not_ended_never_retire(sim, state):
    flight = airborne(sim)
    if state != "activated":
        sim.clients[0].set_state(flight.id, state)
    change_network(sim, NetworkChange(remove_sites=["s9"], remove_lanes=[flight.legs[-2].lane]))
    sim.advance_to(land_us(flight) + 600 * S)
    sim.wait(5)
    assert sim.admin.status().network_version == 2
    sim.clients[0].set_state(flight.id, "ended")
    eventually(lambda: flight.legs[-2].lane not in lanes_now(sim))


def test_a_polygon_closes_the_lanes_added_in_it(simulated):
    sim = simulated(line())
    corners = [(190, -10), (210, -10), (210, 110), (190, 110)]
    area = Polygon(plane_corners=[PlaneCorner(east_m=x, north_m=y) for x, y in corners])
    closed = sim.admin.close_lanes(polygons=[area], between=(sim.now(), sim.now() + 900 * S))
    change_network(sim, new_lanes("pj"))
    assert booked_or_none(sim.clients[1], sim.trip("p", "j", in_s=60, span_s=60)) is None
    assert sorted(blocked(sim)) == ["aj", "pj"]
    sim.admin.reopen(closed.block.id)
    assert sim.clients[1].reserve(sim.trip("p", "j", in_s=60, span_s=60))


def test_a_lane_added_beside_a_lost_aircraft_is_blocked_too(simulated):
    sim = simulated(line())
    flight = airborne(sim, 5, "a", "j")
    sim.clients[0].set_state(flight.id, "contingent")
    change_network(sim, new_lanes("pj"))
    assert sorted(blocked(sim)) == ["aj", "pj"]


@pytest.mark.parametrize("meanwhile", ["a booking", "another change"])
def test_what_happens_during_the_proof_is_looked_at_again(simulated, meanwhile):
    sim = simulated(line())
    change = NetworkChange(remove_lanes=["aj"], remove_sites=["j"])
    request = DecideProposalRequest(id=sim.clients[0].propose(change).id, approve=True)
    sim._loop.thread_s = lambda: 5
    admin = sim.stub_for(sim.box.admin_profile, sim.authority.address, "AdminService")
    deciding = sim._loop.create_task(admin.DecideProposal(request, timeout=30))
    sim.wait(1)
    if meanwhile == "a booking":
        sim.clients[1].reserve(sim.trip("a", "j"))
    else:  # as another replica of the authority might
        next_one = sim.network.with_parts(
            sim.network.junctions.values(),
            sim.network.lanes.values(),
            sim.network.sites.values(),
            2,
        )
        sim.run(
            sim.authority.writer.submit(
                "", lambda transaction: transaction.entry.set_network(next_one, 0)
            )
        )
    with pytest.raises(RefusedError, match="changed during the proof"):
        sim.run(asyncio.wait_for(deciding, 20))
    assert "aj" in lanes_now(sim)


def test_no_lane_is_added_past_a_pad_where_a_delivery_stops(simulated):
    base = line()
    junctions = [*base.junctions.values(), parts.Junction("b", 200, -200, 0)]
    lanes = [*base.lanes.values(), parts.Lane("jb", "j", "b", 5, 20)]
    sites = [*base.sites.values(), parts.Site("b", "b", "b")]
    sim = simulated(parts.Network(junctions, lanes, sites, base.rules))
    flight = sim.clients[0].deliver(sim.trip("a", "b", stops=[Stop("j", stay_s=300)], in_s=10))
    with pytest.raises(RefusedError, match="past a pad where a booked delivery stops"):
        change_network(sim, new_lanes("pj", "jq"))
    sim.wait_until(land_us(flight))
    change_network(sim, new_lanes("pj", "jq"))


def test_a_site_is_no_stop_if_flights_can_pass_its_pad_without_landing():
    points = {"a": (0, 0), "m": (195, 0), "j": (200, 0), "b": (400, 0), "y": (195, 200)}
    junctions = [parts.Junction(name, *point, 0) for name, point in points.items()]
    lanes = [parts.Lane(ends, *ends, 5, 20) for ends in ("am", "mj", "jb", "my")]
    sites = [parts.Site(name, name, name) for name in "ajb"]
    ways = "mj", Connector((200, 0, 0), (200, 0, 0)), "jb"
    assert not lanes_past(parts.Network(junctions[:4], lanes[:3], sites, parts.Rules()), ways, 1)
    assert lanes_past(parts.Network(junctions, lanes, sites, parts.Rules()), ways, 1) == {
        "am",
        "my",
    }


@pytest.mark.parametrize(("north_m", "is_past"), [(9, True), (11, False)])
def test_a_lane_may_not_end_beside_the_way_between_a_stops_pads(north_m, is_past):
    points = {"a": (0, 0), "j": (200, 0), "k": (240, 0), "b": (400, 0)}
    points |= {"x": (220, 200), "y": (220, north_m)}
    junctions = [parts.Junction(name, *point, 0) for name, point in points.items()]
    lanes = [parts.Lane(ends, *ends, 5, 20) for ends in ("aj", "kb", "xy")]
    sites = [parts.Site("stop", "k", "j"), *(parts.Site(name, name, name) for name in "abxy")]
    ways = "aj", Connector((200, 0, 0), (240, 0, 0)), "kb"
    network = parts.Network(junctions, lanes, sites, parts.Rules())
    assert lanes_past(network, ways, 1) == ({"xy"} if is_past else set())
