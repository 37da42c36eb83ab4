"""The manual's one-way flight, against a sandbox of real processes."""

import json
import subprocess
import sys

import psutil
import pytest

from airlane_core.model.times import format_time
from airlane_lab.sandbox import Sandbox
from airlane_node.airspace.network import Network
from airlane_node.layout.grid import grid_network
from airlane_node.survey.streets import Selection, read_streets
from support.commands import run, run_json
from support.federation import eventually
from support.manual import block_of, run_python, run_shell
from support.processes import serving
from support.shared import ROOT

ASKED = "--from", "s1", "--to", "s16", "--between", "now+10m", "now+20m", "--speed", 15


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("home")
    with serving("sandbox", "--dir", "sandbox", cwd=folder):
        yield folder


@pytest.fixture
def profile(home):
    return "--profile", home / "sandbox/uss-2/client/profile.json"


def is_alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_the_manuals_python_example_runs(home):
    printed = run_python(block_of("docs/sdk.md", "python", "client.reserve"), home)
    assert " accepted\nLeg(lane=" in printed


def test_the_manuals_commands_run(home):
    printed = run_shell(block_of("docs/booking.md", "sh", "airlane reserve"), home)
    assert "accepted" in printed and (home / "out/flight.json").exists()


def test_a_full_window_is_answered_no_and_explained(profile, tmp_path):
    legs = run_json("airlane", *profile, "reserve", *ASKED)["legs"]
    launch = format_time(legs[0]["entry_us"])
    full = "--from", "s1", "--to", "s16", "--between", launch, launch, "--speed", 15
    plot = tmp_path / "route.html"
    found = run_json("airlane", *profile, "windows", *full, "--explain", "--plot", plot, code=1)
    assert found["windows"] == []
    assert {it["lane"] for it in found["obstacles"]} == {leg["lane"] for leg in legs}
    assert "plotly" in plot.read_text()
    assert legs[0]["lane"] in run("airlane", *profile, "windows", *full, "--explain", code=1).stdout
    refused = run_json("airlane", *profile, "reserve", *full, code=1)
    assert refused["error"]["status"] == "FAILED_PRECONDITION"
    period = "--between", launch, format_time(legs[0]["exit_us"])
    assert run_json("airlane", *profile, "metrics", legs[0]["lane"], *period)["mean_count"] >= 1


def test_users_text_cannot_drive_the_terminal(profile):
    printed = run("airlane", *profile, "reserve", *ASKED, "--operator", "[red]\x1b[2J").stdout
    assert "[red]\\x1b[2J" in printed


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("reserve", *ASKED, "--speed", "nan"), "finite"),
        (("reserve", *ASKED, "--desired", "2031-01-01T10:00:00"), "no zone"),
        (("reserve", *ASKED, "--save", "/dev/null/file"), "cannot write"),
        (("cancel", "nothing"), "no flight 'nothing'"),
        (("verify", ROOT / "README.md"), "not valid JSON"),
        (("admin", "status"), "not an administrator's"),
    ],
)
def test_bad_input_exits_with_2_and_one_line(profile, arguments, words):
    result = run("airlane", *profile, *arguments, code=2)
    assert words in result.stderr and len(result.stderr.splitlines()) == 1


def test_a_sandbox_stops_cleanly_and_goes_on_with_its_data(tmp_path):
    start = "sandbox", "--operators", 1, "--dir", tmp_path / "box"
    saved = tmp_path / "flight.json"
    with serving(*start) as (_, ready):
        profile = "--profile", ready["profiles"][0]
        flight = run_json("airlane", *profile, "reserve", *ASKED, "--key", "k", "--save", saved)
        assert "another process" in run("airlane-node", *start, code=2).stderr
    assert not any(is_alive(it["pid"]) for it in [ready["authority"], *ready["nodes"]])

    down = run("airlane", *profile, "flights", code=2).stderr
    assert "cannot reach" in down and len(down.splitlines()) == 1
    assert run_json("airlane", *profile, "verify", saved)["id"] == flight["id"]
    forged = json.loads(saved.read_text())
    forged["legs"][0]["entry_us"] += 1
    saved.write_text(json.dumps(forged))
    assert "'legs'" in run("airlane", *profile, "verify", saved, code=1).stderr

    with serving(*start) as (process, ready):
        assert run_json("airlane", *profile, "reserve", *ASKED, "--key", "k") == flight
        assert run_json("airlane", *profile, "flights") == {"flights": [flight]}
        process.kill()
        process.wait()
        eventually(
            lambda: not any(is_alive(it["pid"]) for it in [ready["authority"], *ready["nodes"]])
        )


def crossroads(path, longitude_deg):
    lines = [[[0, -1], [0, 0], [0, 1]], [[-1, 0], [0, 0], [1, 0]]]
    lines = [[[longitude_deg + x / 100, 50 + y / 150] for x, y in line] for line in lines]
    path.write_text(json.dumps({"type": "MultiLineString", "coordinates": lines}))
    return path


@pytest.mark.slow
def test_a_sandbox_goes_on_only_with_the_streets_and_options_that_made_it(tmp_path):
    streets = crossroads(tmp_path / "streets.json", 10)
    start = "sandbox", "--operators", 1, "--dir", tmp_path / "box", "--streets", streets
    for _ in range(2):
        with serving(*start, "--layout", "roundabouts") as (_, ready):
            assert run_json("airlane", "--profile", ready["profiles"][0], "sites")["sites"]
    crossroads(streets, 11)
    refused = run("airlane-node", *start, "--layout", "roundabouts", code=2)
    assert "holds a different network" in refused.stderr


def test_a_federation_is_founded_on_named_sites_and_says_what_it_assumes(tmp_path):
    (sites := tmp_path / "sites.csv").write_text("name,lat,lon\nHarbour,50,9.992\nClinic,50,10.008")
    options = "--streets", crossroads(tmp_path / "streets.json", 10), "--sites", sites
    result = run("airlane-node", "federation", "create", tmp_path / "city", *options)
    assert "assumed to be flat" in result.stderr
    stored = (tmp_path / "city" / "authority" / "authority.db").read_bytes()
    assert b"Harbour" in stored and b"Clinic" in stored


@pytest.mark.slow
def test_a_sandbox_of_the_first_release_keeps_its_network(tmp_path):
    streets, box, grid = crossroads(tmp_path / "streets.json", 10), tmp_path / "box", grid_network()
    parts = grid.junctions.values(), grid.lanes.values(), grid.sites.values(), grid.rules
    Sandbox(box).found(Network(*parts, read_streets(streets, Selection()).origin))
    (box / "sandbox.json").write_text('{"format": "airlane.sandbox/1", "privacy": "open"}')
    start = "sandbox", "--operators", 1, "--dir", box, "--streets", streets
    with serving(*start) as (_, ready):
        assert run_json("airlane", "--profile", ready["profiles"][0], "reserve", *ASKED)["legs"]
    crossroads(streets, 11)
    assert "holds a different network" in run("airlane-node", *start, code=2).stderr


def test_the_command_line_starts_without_the_heavy_libraries():
    code = "import sys, airlane_client.cli.main; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"grpc", "numpy", "plotly", "pyproj", "cryptography"} & set(loaded)
