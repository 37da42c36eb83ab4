"""The simulation is clean, replays exactly, and finds the faults that it was built for."""

import os
import subprocess
import sys
from collections import Counter
from dataclasses import replace
from unittest.mock import patch

import pytest

from airlane_node.authority.operations import at_risk
from airlane_node.authority.writing import proposals
from simulation.__main__ import require_every_kind, simulate
from support.shared import ROOT


def test_every_network_and_every_privacy_mode():
    require_every_kind(sum((simulate(seed, 1_250).done for seed in range(8)), Counter()))


def test_a_seed_replays_in_another_process():
    script = "from simulation.__main__ import *; print(simulate(3, 600).trace.hexdigest())"
    environment = os.environ | {"PYTHONPATH": str(ROOT / "tests"), "PYTHONHASHSEED": "1"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert printed.strip() == simulate(3, 600).trace.hexdigest()


def _sites_go_at_once():
    honest = proposals.in_use
    return patch.object(proposals, "in_use", lambda *it: replace(honest(*it), pads=frozenset()))


def _old_routes_are_freed():
    return patch.object(at_risk, "hold_superseded", lambda *_: None)


@pytest.mark.parametrize("without_fix", [_sites_go_at_once, _old_routes_are_freed])
def test_it_finds_two_aircraft_too_close_when_a_fix_is_taken_out(without_fix):
    with without_fix(), pytest.raises(AssertionError, match=r"come \S+ m apart") as found:
        for seed in range(18):
            simulate(seed)
    assert "scripts/simulate --seed" in found.value.__notes__[0]
