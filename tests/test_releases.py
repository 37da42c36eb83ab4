"""The two promises: released programs keep working, and what they stored opens whole."""

import json
import subprocess
import sys

import pytest

from airlane_client import AdminClient, Client, Reservation, Trip
from airlane_client.reports.history_files import statistics_of
from airlane_lab.trial.oversight import mismatches
from airlane_node.transport.settings import set_setting
from support.city import town_federation
from support.commands import run, run_json
from support.federation import eventually
from support.released import RELEASES, Release, sandbox

AIRLANE = "-c", "from airlane_client.cli.main import main; main()"
ASKED = "--from", "s1", "--to", "s16", "--between", "now+10m", "now+20m", "--speed", 15, "--json"
USS_1 = "--role", "uss", "--name", "uss-1"
PROGRAM = """
import json, sys
import airlane_client as sdk
assert sdk.__file__.startswith(sys.argv[3])
trip = sdk.Trip("s2", "s15", between=("now+100s", "now+110s"), speed_mps=12, purpose="blood")
with sdk.Client(sys.argv[1]) as client:
    assert client.windows(trip).windows
    flight = client.reserve(trip, key=sys.argv[2])
    later = client.reserve(sdk.Trip("s3", "s9", between=("now+1h", "now+2h"), speed_mps=12))
    client.cancel(client.reschedule(later.id, between=("now+3h", "now+4h")).id)
    assert client.set_state(flight.id, "activated").state == "activated"
    assert client.export(flight.id, "qgc") and client.stands(flight.reservation)
    assert client.audit().faults == ()
    print(json.dumps([it.id for it in client.flights(include_cancelled=True)]))
"""
SURFACE = """
import importlib, inspect, json, pkgutil
import airlane_client, airlane_client.exports as exports, typer
from airlane_client.cli.main import app as client_app
from airlane_node.cli.main import app as node_app

def names(prefix, thing):
    yield prefix
    if inspect.isfunction(thing):
        for at, it in enumerate(inspect.signature(thing).parameters.values()):
            is_self = at == 0 and prefix.split(".")[0].endswith("Client")  # once misnamed `trust`
            if it.kind is not it.VAR_KEYWORD and not is_self:
                yield f"{prefix}({it.name}" + ("" if it.kind is it.KEYWORD_ONLY else f" at {at}")
    elif inspect.isclass(thing) and thing.__module__.startswith("airlane"):
        for name in dir(thing):
            if name == "__init__" or not name.startswith("_"):
                yield from names(f"{prefix}.{name}", getattr(thing, name))

def flags(prefix, command):
    yield from (f"{prefix} {flag}" for it in command.params for flag in it.opts)
    for name, inner in getattr(command, "commands", {}).items():
        yield from flags(f"{prefix} {name}", inner)

found = [it for name in airlane_client.__all__ for it in names(name, getattr(airlane_client, name))]
for module in pkgutil.iter_modules(exports.__path__):
    for name, thing in vars(importlib.import_module(f"{exports.__name__}.{module.name}")).items():
        if name.startswith("to_") or (module.name, name) == ("track", "Track"):
            found += names(f"{module.name}.{name}", thing)
for name, app in (("airlane", client_app), ("airlane-node", node_app)):
    found += flags(name, typer.main.get_command(app))
print(json.dumps(found))
"""


@pytest.fixture(params=RELEASES)
def release(request, tmp_path):
    return Release(request.param, tmp_path / "release")


def test_a_released_federation_opens_whole_and_its_old_client_goes_on(release, tmp_path):
    saved, box = tmp_path / "flight.json", tmp_path / "box"
    with sandbox(box, release.environment) as old:
        ours, theirs = old["profiles"]
        as_before = *AIRLANE, "--profile", ours
        booked = json.loads(
            release.python(*as_before, "reserve", *ASKED, "--key", "k", "--save", saved)
        )
        before = json.loads(release.python("-c", PROGRAM, ours, "first", release.folder))
        closing = "admin", "close", "--lanes", "l5", "--between", "now+5h", "now+6h"
        release.python(*AIRLANE, "--profile", old["admin_profile"], *closing)
        listed = json.loads(release.python(*as_before, "flights", "--json"))
    run("airlane-node", "uss", "backup", tmp_path / "old.db", "--config", old["nodes"][0]["config"])
    config = old["authority"]["config"]
    run("airlane-node", "authority", "backup", tmp_path / "log.db", "--config", config)
    request = run_json("airlane-node", "enrol", "request", "--dir", tmp_path / "x", *USS_1)
    approve = "enrol", "approve", request["request"], "--out", tmp_path / "grant.json", *USS_1
    taken = run("airlane-node", *approve, "--federation", box / "federation", code=1)
    assert "the name uss-1 is taken" in taken.stderr

    with sandbox(box) as new, Client(ours) as client, AdminClient(old["admin_profile"]) as admin:
        assert json.loads(release.python(*as_before, "flights", "--json")) == listed
        again = json.loads(release.python(*as_before, "reserve", *ASKED, "--key", "k"))
        assert again == booked
        assert [it.id for it in client.flights(include_cancelled=True)] == before
        assert client.stands(Reservation.load(saved, ours))
        assert [list(it.lanes) for it in admin.status().blocks] == [["l5"]]
        assert client.set_state(before[1], "ended").purpose == "blood"
        release.python("-c", PROGRAM, theirs, "second", release.folder)
        launch_us = booked["legs"][0]["entry_us"]
        beside = client.reserve(Trip("s1", "s16", between=(launch_us, "now+1h"), speed_mps=15))
        assert beside.legs[0].entry_us >= launch_us + 6_000_000
        assert run_json("airlane", "--profile", theirs, "audit")["faults"] == []

        day = "now-1h", "now+1d"
        history = {it.id: it for it in client.history(between=day, with_paths=True).flights}
        assert {*history} == {*before, beside.id}
        assert [it.what for it in history[before[1]].events] == [
            "activated",
            "asked to end",
            "ended",
        ]
        assert history[booked["id"]].plans[0].path.time_us[0] == launch_us
        assert client.incident(booked["id"]).reservations[0].legs.entry_us[0] == launch_us
        asked = "regulator", "report", "--between", *day, "--out", tmp_path / "report.html"
        reported = run_json("airlane", "--profile", new["regulator_profile"], *asked)
        assert not list(
            mismatches(reported["members"], {"uss-1": statistics_of([*history.values()])[0]})
        )
        assert len(reported["closures"]) == 1


def test_a_released_client_or_node_books_nothing_in_a_city_and_says_why(release, tmp_path):
    asked = "reserve", "--from", "s1", "--to", "s2", *ASKED[4:]
    with town_federation(tmp_path / "box", operators=1) as fed:
        refusal = release.python(*AIRLANE, "--profile", fed.box.profiles[0], *asked, code=1)
        assert "this is a city network" in refusal and "upgrade airlane" in refusal
        assert fed.clients[0].flights(include_cancelled=True) == []

        fed.box.enrol(2)
        config = fed.box.nodes[1].config
        set_setting(config, "authority", [fed.authority.address])
        command = [sys.executable, "-P", "-m", "airlane_node", "uss", "run", "--config", config]
        with (
            (log := tmp_path / "node.log").open("w") as errors,
            subprocess.Popen(
                command, env=release.environment, stdout=subprocess.PIPE, stderr=errors
            ) as node,
        ):
            try:
                eventually(lambda: "stop the node and upgrade airlane" in log.read_text())
                assert "airlane.network/3" in log.read_text()
                status = fed.admin.status()
                assert [it.name for it in status.members.members] == ["uss-1"]
                assert not fed.call(lambda: list(fed.authority.authority.bookings.all()))
            finally:
                node.kill()


def test_every_released_name_argument_and_flag_is_still_there(release):
    released = json.loads(release.python("-c", SURFACE))
    current = json.loads(subprocess.check_output([sys.executable, "-c", SURFACE]))
    assert len(released) > 500
    assert sorted(set(released) - set(current)) == []
