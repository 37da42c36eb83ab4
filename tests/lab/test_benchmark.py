"""The benchmark runs and counts honestly. No test here depends on how fast anything is."""

import asyncio
from itertools import combinations

import grpc
import pytest

from airlane.v1.authority_pb2_grpc import AuthorityServiceStub
from airlane_core.model.errors import LimitError, RefusedError, UnavailableError
from airlane_core.model.legs import US_PER_S
from airlane_core.model.times import now_us
from airlane_core.rpc.channels import channel_arguments
from airlane_core.trust.profile import AUTHORITY_SERVER_NAME
from airlane_lab.benchmark import amendments, flooder
from airlane_lab.benchmark.load import drive, summary
from airlane_lab.benchmark.queries import paper_scan
from airlane_lab.benchmark.workload import FLOODS, IN_FLIGHT, QUICK, Workload
from airlane_node.layout.design import flyable_design
from airlane_node.layout.grid import grid_network
from airlane_node.scheduling.plan import plan_at_cruise
from airlane_node.scheduling.schedule import Schedule
from airlane_node.transport.credentials import Credentials
from airlane_node.transport.identity import Role
from support.cluster import new_sandbox
from support.commands import run, run_json
from support.oracle import make_network

MODULE = ("python", "-m", "airlane_lab.cli.benchmark")


@pytest.mark.slow
def test_a_quick_run_gives_every_figure_and_leaves_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    figures = run_json(*MODULE, "--quick")
    for name in ("booking_vs_echo", "contended_vs_disjoint", "query_growth", "sd_vs_paper"):
        assert figures[name] > 0
    assert figures["through_nodes_vs_echo"] > 0
    assert figures["restart_s"] > 0 and figures["catch_up_s"] > 0
    assert ("bytes_per_leg" in figures["missed"]) == (figures["bytes_per_leg"] > 64)
    for name in ("booking", "contended", "pile_up", "through_nodes"):
        counts = [figures[name][key] for key in ("succeeded", "refused", "errors")]
        assert counts == [QUICK.bookings, 0, 0]
    assert figures["store"]["flights"] == QUICK.stored_flights
    assert figures["paper_grid"]["flights"] == QUICK.paper_flights
    assert figures["setup"]["streets"] == "generated grid"
    assert figures["city_booking_vs_echo"] > 0 and figures["city_booking_growth"] > 0
    city = figures["city_setup"]
    assert (city["source"], city["few_stored"]) == ("generated town", QUICK.town_flights)
    assert city["many_stored"] == 10 * city["few_stored"]
    assert figures["city_many_stored"]["succeeded"] == QUICK.growth_bookings
    assert not list(tmp_path.iterdir())


def test_every_flood_is_one_that_the_authority_works_on(tmp_path):
    async def flood():
        async with box.running(1), grpc.aio.secure_channel(*arguments()) as channel:
            workload = Workload(network, 20, now_us() + 3_600 * US_PER_S)
            calls = flooder.calls_of(AuthorityServiceStub(channel), workload)
            made = (calls[kind]() for kind in FLOODS)
            return dict(
                zip(FLOODS, await asyncio.gather(*made, return_exceptions=True), strict=True)
            )

    def arguments():
        member = Credentials(box.nodes[0].config.parent, Role.USS)
        return channel_arguments(member.profile(box.authority.address, AUTHORITY_SERVER_NAME))

    network, box = grid_network(3, 3), new_sandbox(tmp_path, 1)
    answers = asyncio.run(flood())
    assert "no safe launch times for all" in answers.pop("largest_requests").details()
    assert not any(isinstance(it, Exception) for it in answers.values())


def test_a_missing_street_file_is_named(tmp_path):
    assert "absent.geojson" in run(*MODULE, "--streets", tmp_path / "absent.geojson", code=2).stderr


def test_a_scenario_is_told_what_it_lacks(tmp_path):
    (tmp_path / "sites.csv").touch()
    said = run(*MODULE, "--city", "--scenario", tmp_path, code=2).stderr
    assert "has no area.geojson, zones.geojson, buildings.gpkg, hour.csv" in said


def test_only_good_answers_count_and_nothing_is_sent_twice():
    sent, waiting, most_waiting = [], set(), []

    async def call(number):
        sent.append(number)
        waiting.add(number)
        most_waiting.append(len(waiting))
        await asyncio.sleep(0)
        waiting.remove(number)
        if number < 10:
            raise RefusedError("no slot") if number < 7 else LimitError("too many")

    counted = summary([asyncio.run(drive(call, range(100)))])
    assert (counted["succeeded"], counted["refused"], counted["errors"]) == (90, 7, 3)
    assert sent == list(range(100)) and max(most_waiting) == IN_FLIGHT
    with pytest.raises(UnavailableError, match="no slot"):
        asyncio.run(drive(call, range(5)))


def test_spread_plans_all_differ_and_contended_ones_collide():
    workload = Workload(grid_network(), 20, 0)
    assert all(a.plan != b.plan for a, b in combinations(workload.spread(50), 2))
    rivals = workload.contended(64, 32)
    assert len({it.plan for it in rivals}) == 1 and len({it.desired_us for it in rivals}) == 2


def test_contended_requests_leave_room_for_the_widest_headway_of_their_route():
    network = grid_network(2, 2, design=flyable_design())
    first, second = Workload(network, 20, 0).contended(2, 1)
    assert second.desired_us - first.desired_us > max(Schedule(network).headways_us(first.plan))


def test_the_scan_gives_the_answer_of_the_papers_example():
    points = {name: (10 * number, 0) for number, name in enumerate("abcd")}
    route = ["ab", "bc", "cd"]
    network = make_network(points, route, speeds=(1.0, 2.0))
    fast, slow = (plan_at_cruise(network, route, speed_mps) for speed_mps in (2, 1))
    booked = zip(route, fast.legs(US_PER_S), slow.legs(4 * US_PER_S), strict=True)
    found = paper_scan({lane: legs for lane, *legs in booked}, US_PER_S, fast, 0, 21 * US_PER_S)
    assert [(a / US_PER_S, b / US_PER_S) for a, b in found] == [(0, 0), (2, 3), (20, 21)]


def test_an_amendment_is_timed_from_its_first_cause_and_a_missing_one_is_counted(monkeypatch):
    monkeypatch.setattr(amendments, "_PATIENCE_S", 0)
    timings = amendments.Timings()
    timings.expect(["a", "b", "c"], 10.0)
    timings.expect(["a"], 10.5)
    for drone, arrived_s in (("a", 11.0), ("b", 10.2), ("b", 14.0), ("bystander", 10.1)):
        timings.arrived(drone, arrived_s)
    asyncio.run(timings.wait_for(["a", "b", "c"]))
    monkeypatch.setattr(amendments, "_PATIENCE_S", 5)
    found = timings.summary()
    names = "amendments", "missing", "p50_ms", "max_ms"
    assert [found[it] for it in names] == [2, 1, 1_000, 5_000]
