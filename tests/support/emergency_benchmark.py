"""How long one member's diversion takes while the authority does a long job for another."""

import json
import statistics
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from itertools import cycle
from pathlib import Path

from airlane.v1.network_pb2 import NetworkChange
from airlane_client import AdminClient, AirlaneError, Client, Trip
from airlane_core.model.legs import Window
from airlane_core.model.times import now_us
from airlane_lab.benchmark.booking import unlimited_sandbox
from airlane_lab.benchmark.scale import _opened
from airlane_lab.benchmark.workload import Workload
from airlane_node.authority.operations import reserving
from airlane_node.authority.settings import AuthoritySettings
from airlane_node.authority.writing.committer import Job
from airlane_node.layout.grid import grid_network
from support.federation import S, eventually
from support.processes import serving

HOUR_US = 3_600 * S


def fill(box, messages):
    with _opened(AuthoritySettings.load(box.authority.config)) as authority:
        reserve = partial(reserving.reserve, quota=authority.quota, uss="uss-1")
        jobs = [Job(partial(reserve, request=it), True) for it in messages]
        batches = (authority.transact(jobs[at : at + 50]) for at in range(0, len(jobs), 50))
        return sum(not isinstance(it, AirlaneError) for batch in batches for it in batch)


@contextmanager
def booked_up(folder, network, messages):
    """A running federation, in which the first member has booked what it could of these."""
    count = fill(unlimited_sandbox(folder, network), messages)
    with (
        serving("sandbox", "--dir", folder, "--operators", 2) as (_, ready),
        Client(ready["profiles"][0], timeout_s=300) as owner,
        Client(ready["profiles"][1]) as other,
        AdminClient(ready["admin_profile"], timeout_s=300) as admin,
    ):
        eventually(lambda: time.sleep(2) or len(owner.flights()) == count, 600)
        yield count, owner, other, admin


def take_off(client):
    """Slowly, so that they are still in the air after many diversions."""
    sites = [it.id for it in client.sites()]
    pairs = list(zip(sites, reversed(sites), strict=True))[:: len(sites) // 12]
    trips = (Trip(*it, between=("now+3s", "now+15s"), speed_mps=5) for it in pairs)
    flights = [client.set_state(client.reserve(it).id, "activated") for it in trips]
    time.sleep(max(it.legs[0].entry_us - now_us() for it in flights) / S + 0.5)
    return flights


def diversions_during(client, job):
    flights, taken_s, began_s = take_off(client), [], time.perf_counter()
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(job)
        for flight in cycle(flights):
            if running.done():
                break
            asked_s = time.perf_counter()
            client.divert(flight.id)
            taken_s.append(time.perf_counter() - asked_s)
            time.sleep(0.1)
    found = {"job_s": round(time.perf_counter() - began_s, 1), "diversions": len(taken_s)}
    for flight in flights:
        client.set_state(flight.id, "ended")
    return running.result(), found | {
        "median_s": round(statistics.median(taken_s), 3),
        "worst_s": round(max(taken_s), 3),
    }


def during_a_closure(folder):
    network = grid_network(6, 6)
    wanted = Workload(network, 500, now_us() + HOUR_US).spread(20_000)
    with booked_up(folder, network, [it.message() for it in wanted]) as (_, _, other, admin):
        close = partial(admin.close_lanes, list(network.lanes), between=("now+1h", "now+29d"))
        _, idle = diversions_during(other, lambda: time.sleep(5))
        closed, closing = diversions_during(other, close)
    return {
        "revoked": closed.revoked,
        "idle": idle,
        "closing": closing,
        "worst_vs_idle_median": round(closing["worst_s"] / idle["median_s"], 1),
    }


def in_a_full_hour(folder):
    network, start_us = grid_network(16, 16), now_us() + HOUR_US
    hour, workload = (start_us, start_us + HOUR_US), Workload(network, 500, start_us)
    wanted = [
        it._replace(window=Window(it.desired_us, it.desired_us + 300 * S)).message()
        for it in workload.between(*hour, 12_000)
    ]
    with booked_up(folder, network, wanted) as (count, owner, other, admin):
        admin.set_priority("uss-1", granted=True)

        def book_with_priority():
            for at in range(0, 48, 16):
                ways = workload.ways[at : at + 16]
                trips = [Trip(*it[:2], between=hour, speed_mps=15, priority=True) for it in ways]
                owner.reserve_all(trips)

        def remove_a_site():
            admin.decide(owner.propose(NetworkChange(remove_sites=["s128"])).id, approve=True)

        jobs = {"idle": lambda: time.sleep(5), "priority": book_with_priority}
        jobs["network_change"] = remove_a_site
        return {"booked": count} | {it: diversions_during(other, jobs[it])[1] for it in jobs}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for measure in during_a_closure, in_a_full_hour:
            print(json.dumps(measure(Path(scratch) / measure.__name__)), flush=True)
