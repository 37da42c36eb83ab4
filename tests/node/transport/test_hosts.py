"""A federation on three hosts, over links with 60 ms round trips that lose 2% of their packets."""

import json
import random
import subprocess
from contextlib import ExitStack
from itertools import pairwise

import pytest

from airlane_node.federation import enrolment
from airlane_node.federation.founding import create_federation
from airlane_node.layout.grid import grid_network
from airlane_node.transport.identity import Role
from airlane_node.transport.settings import set_setting
from support.commands import BIN
from support.federation import eventually
from support.hosts import hosts
from support.processes import serving

AUTHORITY, ACME, BOLT = (f"192.0.2.{number}" for number in (1, 2, 3))
TRIP = "--from", "s1", "--to", "s9", "--between", "now+1h", "now+2h", "--speed", "15"


@pytest.mark.slow
def test_members_book_through_delay_loss_and_a_partition(tmp_path):
    def airlane(host, *arguments):
        command = [*switch.inside(host), BIN / "airlane", "--profile", profiles[host], *arguments]
        done = subprocess.run([*command, "--json"], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    def revision(host):
        return airlane(host, "status")["revision"]

    folder, profiles = tmp_path / "federation", {}
    create_federation(folder, grid_network(3, 3), "0.0.0.0:7410", advertise=f"{AUTHORITY}:7410")
    with ExitStack() as stack:
        switch = stack.enter_context(hosts([AUTHORITY, ACME, BOLT], random.Random(1), 0.03, 0.02))
        configs = {AUTHORITY: folder / "authority" / "authority.toml"}
        for host, name in ((ACME, "acme"), (BOLT, "bolt")):
            roots, home = enrolment.roots_in(folder), tmp_path / name
            configs[host] = enrolment.enrol_here(roots, home, Role.USS, name, "0.0.0.0:7411")
            set_setting(configs[host], "advertise", f"{host}:7411")
            desk = home / "desk", Role.CLIENT, name, "127.0.0.1:7411"
            profiles[host] = enrolment.enrol_here(roots, *desk)
        for host, config in configs.items():
            arguments = config.stem, "run", "--config", config
            stack.enter_context(serving(*arguments, prefix=switch.inside(host)))
        flights = [airlane(host, "reserve", *TRIP) for host in (ACME, BOLT)]

        switch.cut.add(frozenset([ACME, AUTHORITY]))
        flights.append(airlane(BOLT, "reserve", *TRIP))
        assert airlane(ACME, "reserve", *TRIP, "--queue")["state"] == "queued"
        eventually(lambda: revision(ACME) == revision(BOLT))  # by way of its peer

        switch.cut.clear()
        eventually(lambda: airlane(ACME, "flights")["flights"][-1]["state"] == "accepted", 90)
        flights.append(airlane(ACME, "flights")["flights"][-1])
        eventually(lambda: revision(ACME) == revision(BOLT))
        for host in profiles:
            assert len(airlane(host, "flights")["flights"]) == 2
            assert not airlane(host, "status")["alarms"]
    launches_us = sorted(int(flight["legs"][0]["entry_us"]) for flight in flights)
    assert min(b - a for a, b in pairwise(launches_us)) >= 6_000_000
    assert switch.packets["lost"] and switch.packets["blocked"]
