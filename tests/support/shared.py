"""The folder beside the checkout that holds real streets and the independent judge."""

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


def assert_judge_accepts(network_path, flights_path):
    command = [sys.executable, shared_file("check_separation.py"), network_path, flights_path]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return json.loads(result.stdout)
