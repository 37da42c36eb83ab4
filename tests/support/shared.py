"""The folder beside the checkout that holds real streets and the independent judges."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
SHARED = ROOT.parent / "shared"


def shared_file(name):
    path = SHARED / name
    if not path.exists():
        pytest.skip(f"needs ../shared/{name}, which is outside data and not in this checkout")
    return path


def assert_judges_accept(folder):
    """Of a trial's files: nobody comes too close, and an aircraft can fly each flight."""
    paths = folder / "network.json", folder / "flights.jsonl"
    return assert_judge_accepts(*paths), assert_judge_accepts(*paths, "check_flyable.py")


def assert_judge_accepts(network_path, flights_path, judge="check_separation.py"):
    command = [sys.executable, "-B", shared_file(judge), network_path, flights_path]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return json.loads(result.stdout)
