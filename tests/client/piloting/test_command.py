"""`airlane fly` and `airlane-node autopilot`, as processes, in real time, with a real node."""

import json
import socket
import subprocess
from contextlib import ExitStack

import pytest

from airlane_core.model.aircraft import AircraftLimits
from airlane_core.model.geography import Origin
from airlane_node.airspace.network import Junction, Lane, Network, Site
from support.commands import BIN
from support.federation import Federation, S, eventually
from support.flying import airlane, launch_us
from support.hillside import RULES
from support.processes import free_port


def two_hops():
    """From a to b and from b to a, each up onto a low roof in about seven seconds."""
    junctions, lanes = [], []
    for name, north_m in (("ab", 0), ("ba", 100)):
        places = (0, 0), (0, 6), (6, 6), (6, 4.5)
        junctions += [Junction(f"{name}{n}", e, north_m, u) for n, (e, u) in enumerate(places)]
        for n, top_mps in enumerate((2.5, 3, 0.7)):
            lanes.append(Lane(f"{name}-{n}", f"{name}{n}", f"{name}{n + 1}", top_mps / 2, top_mps))
    sites = [Site("a", "ab0", "ba3"), Site("b", "ba0", "ab3")]
    return Network(junctions, lanes, sites, RULES, Origin(48.2, 16.4), aircraft=AircraftLimits())


@pytest.fixture(scope="module")
def hops(tmp_path_factory):
    with Federation(tmp_path_factory.mktemp("box"), two_hops(), operators=1) as fed:
        yield fed


def test_both_dialects_fly_a_flight_while_the_node_restarts(hops):
    profile, flights, commands = ("--profile", hops.box.profiles[0]), [], []
    with ExitStack() as stack:

        def start(*words):
            process = subprocess.Popen(map(str, words), stdout=-1, stderr=-1, text=True)
            stack.enter_context(process), stack.callback(process.kill)
            return process

        for dialect, sites in (("px4", "ab"), ("ardupilot", "ba")):
            flights.append(flight := hops.clients[0].reserve(hops.trip(*sites, in_s=110, span_s=0)))
            port = free_port(socket.SOCK_DGRAM)
            options = "--dialect", dialect, "--port", port, "--delay-s", 0.1, "--seed", 3
            start(BIN / "airlane-node", "autopilot", flight.id, *profile, *options)
            options = "--mavlink", f"udpin:127.0.0.1:{port}", "--arm", "--json"
            commands.append(start(BIN / "airlane", *profile, "fly", flight.id, *options))
        for command in commands:
            assert any("passed its checks" in line for line in command.stderr)
        # Only now is it known how long a busy machine takes to start them.
        at_us = hops.now() + 8 * S
        flights = [hops.clients[0].reschedule(it.id, between=(at_us, at_us)) for it in flights]
        eventually(lambda: hops.now() > launch_us(flights[0]))
        hops.stop_node(0)
        hops.start_node(0)
        for flight, command in zip(flights, commands, strict=True):
            printed, said = command.communicate(timeout=90)
            assert command.returncode == 0, said
            outcome = json.loads(printed)
            assert outcome["launched"] and outcome["positions"] > 50
            # A busy machine makes it late. test_pilot.py judges accuracy, in simulated time.
            assert outcome["off_plan"] < outcome["positions"] / 2
            flown = hops.clients[0].flight(flight.id)
            assert (outcome["state"], flown.state, flown.lost_link) == ("ended", "ended", "land")


def test_a_flight_that_was_cleared_to_fly_on_without_its_link_is_refused(hops):
    flight = hops.clients[0].reserve(hops.trip("a", "b", in_s=100, span_s=0))
    hops.clients[0].set_state(flight.id, "activated")
    link = f"udpin:127.0.0.1:{free_port(socket.SOCK_DGRAM)}"
    seen = airlane(hops, "fly", flight.id, "--mavlink", link, code=1)
    assert "cleared to fly on" in seen["error"]["message"]
