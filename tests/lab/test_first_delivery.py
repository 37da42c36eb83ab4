"""The manual's first task and its delivery pages, word for word, on the demo and in real time."""

import json
import math
import re
import time

import pytest

from airlane_client import Client
from support.gateway import gateway
from support.manual import block_of, blocks_of, run_python, run_shell
from support.processes import serving
from support.shared import ROOT

START, SIGN_IN, *STEPS, FOLLOW = blocks_of("docs/first-delivery.md", "sh")


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("home")
    (folder / "examples").symlink_to(ROOT / "examples")
    with serving("--no-browser", "--aircraft", 1, program=ROOT / START.strip(), cwd=folder):
        yield folder


@pytest.fixture(scope="module")
def order(home):
    """It is flown while the other tests run."""
    printed = run_shell("".join([SIGN_IN, *STEPS]), home)
    assert "of the battery" in printed and "This proves issue only" in printed
    return json.loads((home / "out/order-1.json").read_text())["id"]


def test_the_readmes_examples_run(home, order):
    assert "at the door" in run_shell(block_of("README.md", "sh", "airlane deliver"), home)
    printed = run_python(block_of("README.md", "python", "Client"), home)
    assert re.fullmatch(r"0\.\d+\n\w+ accepted Visit\(place='40.7562,.*\n", printed)


@pytest.mark.parametrize(
    ("page", "words"),
    [("deliveries", "at the door"), ("fleet", "Heavy multirotor"), ("timetables", "stopped")],
)
def test_a_pages_commands_run(home, order, page, words):
    assert words in run_shell("".join([SIGN_IN, *blocks_of(f"docs/{page}.md", "sh")]), home)


def test_a_delivery_in_curl(home, order):
    start, address, *delivery, _ = blocks_of("docs/http.md", "sh")
    run_shell(start.partition("airlane gateway")[0], home)
    profile = home / "demo/uss-1/client/profile.json"
    with gateway(profile, "--token-file", home / "demo/token") as http:
        script = address.replace("http://127.0.0.1:8410", http.url) + "".join(delivery)
        printed = run_shell("export no_proxy=127.0.0.1\n" + script, home)
    assert re.findall("FLIGHT_STATE_([A-Z]+)", printed)[:2] == ["ACCEPTED", "ACTIVATED"]
    assert '"conforming": true' in printed and printed.endswith("FLIGHT_STATE_ENDED\n")


def test_an_edition_is_tried_published_and_withdrawn(home, order):
    printed = run_shell("".join(blocks_of("docs/editions.md", "sh")), home)
    steps = (
        "privacy: from open to private",
        "2 would start",
        "Launches an hour",
        "1 is published",
        "coming",
        "withdrew edition 1",
    )
    assert [it for it in steps if it not in printed] == [] and "\\n" not in printed


def test_the_first_delivery_goes_from_order_to_landing(home, order):
    with Client(home / "demo/uss-1/client/profile.json") as client:
        (visit,) = (flight := client.flight(order)).stops
        (hover,) = (it for it in flight.legs if it.entry_us == visit.arrive_us)
        from_door_m = []
        while client.flight(order).state in ("accepted", "activated", "nonconforming"):
            seen = (it for it in client.positions() if it.id == order)
            from_door_m += [
                math.dist((it.east_m, it.north_m, it.height_m), hover.start)
                for it in seen
                if visit.arrive_us < it.time_us < visit.leave_us
            ]
            assert time.time() < flight.legs[-1].exit_us / 1e6 + 60, "it never landed"
            time.sleep(1)
    assert from_door_m and min(from_door_m) < 4
    printed = run_shell(SIGN_IN + FOLLOW.replace("ID", order), home)
    assert re.search(f"{order} +ended", printed)
    assert re.search(r"sim-kite .* North depot +North depot", printed)
