"""How long one member's diversion takes while the authority closes most of another's bookings."""

import json
import statistics
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import cycle
from pathlib import Path

from airlane_client import AdminClient, Client, Trip
from airlane_client.model.times import now_us
from airlane_node.authority.operations import reserving
from airlane_node.authority.settings import AuthoritySettings
from airlane_node.authority.writing.committer import Job
from airlane_node.lab.benchmark.booking import unlimited_sandbox
from airlane_node.lab.benchmark.scale import _opened
from airlane_node.lab.benchmark.workload import Workload
from airlane_node.layout.grid import grid_network
from support.federation import S, eventually
from support.processes import serving

BOOKINGS, SIDE = 20_000, 6


def fill(box, network):
    workload = Workload(network, 500, now_us() + 3_600 * S)
    with _opened(AuthoritySettings.load(box.authority.config)) as authority:
        reserve = partial(reserving.reserve, quota=authority.quota, uss="uss-1")
        for _ in range(BOOKINGS // 50):
            jobs = [Job(partial(reserve, request=it.message()), True) for it in workload.spread(50)]
            authority.transact(jobs)


def take_off(client):
    """Slowly, so that they are still in the air after many diversions."""
    pairs = [(f"s{n}", f"s{SIDE**2 + 1 - n}") for n in range(1, SIDE**2 + 1, 3)]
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


def measure(folder):
    network = grid_network(SIDE, SIDE)
    fill(unlimited_sandbox(folder, network), network)
    with (
        serving("sandbox", "--dir", folder, "--operators", 2) as (_, ready),
        Client(ready["profiles"][0]) as owner,
        Client(ready["profiles"][1]) as other,
        AdminClient(ready["admin_profile"], timeout_s=300) as admin,
    ):
        eventually(lambda: time.sleep(2) or len(owner.flights()) == BOOKINGS, 600)
        close = partial(admin.close_lanes, list(network.lanes), between=("now+1h", "now+29d"))
        _, idle = diversions_during(other, lambda: time.sleep(5))
        closed, closing = diversions_during(other, close)
    return {
        "revoked": closed.revoked,
        "idle": idle,
        "closing": closing,
        "worst_vs_idle_median": round(closing["worst_s"] / idle["median_s"], 1),
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print(json.dumps(measure(Path(scratch) / "box")))
