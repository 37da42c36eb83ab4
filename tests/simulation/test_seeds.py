"""The simulation is clean, replays exactly, and finds the faults that it was built for."""

import os
import subprocess
import sys
from collections import Counter
from contextlib import contextmanager
from dataclasses import replace
from unittest.mock import patch

import pytest

from airlane_core.model.clock import Clock
from airlane_node.authority.operations import at_risk, reissuing
from airlane_node.authority.operations.holding import Hold
from airlane_node.authority.state.member_clocks import MemberClocks
from airlane_node.authority.writing import proposals
from airlane_node.ledger.requests import MAX_HOLD_US
from airlane_node.uss.flights import states
from airlane_node.uss.flights.store import FlightStore
from simulation.__main__ import require_every_kind, simulate
from support.federation import S
from support.shared import ROOT


def test_every_network_and_every_privacy_mode():
    # At its usual rate, so short a run may have no rollback by chance.
    runs = (simulate(seed, 1_250, roll_back=1.5) for seed in range(8))
    require_every_kind(sum((run.done for run in runs), Counter()))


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


_SITES_COME_AND_GO = {"remove_site": 15, "add_lanes_at_a_pad": 15, "restore": 15}
_DIVERSIONS = {"divert": 40, "reserve_in_the_way": 80, "change_weather": 10}


@pytest.mark.parametrize(
    ("without_fix", "steps", "weights"),
    [(_sites_go_at_once, 800, _SITES_COME_AND_GO), (_old_routes_are_freed, 1_500, _DIVERSIONS)],
)
def test_it_finds_two_aircraft_too_close_when_a_fix_is_taken_out(without_fix, steps, weights):
    with without_fix(), pytest.raises(AssertionError, match=r"come \S+ m apart") as found:
        for seed in range(6):
            simulate(seed, steps, **weights)
    assert "scripts/simulate --seed" in found.value.__notes__[0]


_RESTORES = {"back_up_node": 5, "restore_node": 10, "declare_contingent": 10}


@contextmanager
def _one_reading_is_believed():
    with (
        patch.object(
            Clock, "forgettable_us", lambda it, _, kept_s: it._wall_us() - round(kept_s * S)
        ),
        patch.object(MemberClocks, "agreed_us", lambda it: it.clock._wall_us()),
    ):
        yield


def _holds_are_not_checked():
    return patch.object(Hold, "longest_us", lambda *_: MAX_HOLD_US)


def _a_fork_is_not_rechecked():
    return patch.object(reissuing, "take_late", lambda *_: None)


def _warnings_wait_for_the_disk():
    return patch.object(FlightStore, "keep", FlightStore.save)


def _contingency_is_forgotten():
    honest = states.after_statement

    def next_state(state, stated):
        stated.ClearField("contingent")
        return honest(state, stated)

    return patch.object(states, "after_statement", next_state)


@pytest.mark.parametrize(
    ("without_fix", "weights", "complaint"),
    [
        (_one_reading_is_believed, {"step_clock": 10}, "was lost|snapshot .* differs"),
        (_holds_are_not_checked, {"stop_and_divert": 40, "follow": 30}, "m apart"),
        (_a_fork_is_not_rechecked, {"roll_back": 5}, "was not told|was lost"),
        (_warnings_wait_for_the_disk, {"fill_disk": 10}, "readonly database|nobody was told"),
        (_contingency_is_forgotten, _RESTORES, "contingent .* is nonconforming"),
    ],
)
def test_it_finds_each_fault_of_a_host_when_its_fix_is_taken_out(without_fix, weights, complaint):
    with without_fix(), pytest.raises(AssertionError, match=complaint):
        for seed in range(6):
            simulate(seed, 800, **weights)
