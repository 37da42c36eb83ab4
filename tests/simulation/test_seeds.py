"""The simulation is clean, replays exactly, and finds the faults that it was built for."""

import os
import secrets
import subprocess
import sys
from collections import Counter
from contextlib import contextmanager, nullcontext
from copy import copy
from dataclasses import replace
from unittest.mock import AsyncMock, Mock, patch

import pytest

from airlane_core.model.clock import Clock
from airlane_node.authority.operations import at_risk, reissuing
from airlane_node.authority.operations.holding import CityHold, Hold
from airlane_node.authority.state import entry_draft
from airlane_node.authority.state.booking_store import BookingStore
from airlane_node.authority.state.estates import Estates
from airlane_node.authority.state.member_clocks import MemberClocks
from airlane_node.authority.writing import proposals
from airlane_node.authority.writing.committer import Authority
from airlane_node.ledger.network_wire import with_owned_sites
from airlane_node.ledger.requests import MAX_HOLD_US
from airlane_node.scheduling import schedule, stays
from airlane_node.scheduling.sky import Sky
from airlane_node.uss.flights import states
from airlane_node.uss.flights.store import FlightStore
from airlane_node.uss.operations import timetables
from airlane_node.uss.operations.fleet import Fleet
from simulation.__main__ import require_every_kind, simulate
from simulation.disasters import Disasters
from simulation.run import FAULTS
from support.federation import S

# At their usual rates, so short a run may have none of these by chance.
_RARE = {"roll_back": 1.2, "back_up_node": 10, "restore_node": 5, "remove_lane": 2, "trade": 15}
_RARE |= {"close_launch_pad": 4, "set_aircraft": 8, "stop_timetable": 3, "fly_to_a_stop": 3}
_RARE |= {"deviate_at_stop": 10, "divert_at_stop": 10, "queue": 12}
_RARE_IN_A_CITY = {"restore_authority": 1.2, "close_lane": 4, "remove_own_site": 3, "trespass": 12}
_RARE_IN_A_CITY |= {"divert_an_off_plan_aircraft": 15, "declare_recovered": 20, "remove_site": 2}
_RARE_IN_A_CITY |= {"add_site": 2, "remove_lane": 4}


def test_a_city_in_every_privacy_mode():
    runs = (simulate(seed, 800, **_RARE | _RARE_IN_A_CITY) for seed in range(4))
    require_every_kind(sum((run.done for run in runs), Counter()), "city")


def test_each_older_network():
    runs = (simulate(seed, 800, "older", **_RARE) for seed in range(3))
    require_every_kind(sum((run.done for run in runs), Counter()), "older")


def test_a_seed_replays_in_another_process():
    script = "from simulation.__main__ import *; print(simulate(3, 400).trace.hexdigest())"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONHASHSEED": "1"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert printed.strip() == simulate(3, 400).trace.hexdigest()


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
            simulate(seed, steps, "older", **weights)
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
            simulate(seed, 800, "older", **weights)


def _only_lanes_are_kept_apart():
    def blind(network):
        return Mock(wraps=Sky(network), left_free=lambda _, free: free)

    return patch.object(schedule, "Sky", blind)


def _nobody_stands_on_a_pad():
    def with_no_dwell(network):
        other = copy(network)
        other.rules = replace(network.rules, pad_dwell_s=0)
        return other

    def hasty(network):
        sky = Sky(with_no_dwell(network))
        return Mock(wraps=sky, use_network=lambda it: sky.use_network(with_no_dwell(it)))

    return patch.object(schedule, "Sky", hasty)


def _a_restart_forgets_the_connectors():
    honest = Authority._reload

    def reload(authority):
        with patch.object(BookingStore, "all", lambda _: ()):
            honest(authority)

    return patch.object(Authority, "_reload", reload)


def _hovers_are_not_checked():
    return patch.object(CityHold, "longest_us", lambda *_: MAX_HOLD_US)


# Holds are rare unless much is in the air, and little else goes wrong.
_HOLDS = dict.fromkeys([*FAULTS, *Disasters.KINDS, "divert", "deviate", "cancel", "reschedule"], 0)
_HOLDS |= dict.fromkeys(["declare_contingent", "declare_nonconforming"], 0)
_HOLDS |= dict.fromkeys(["close_area", "close_lane", "close_connector"], 0)
_HOLDS |= {"stop_and_divert": 30, "follow": 40, "reserve_in_the_way": 60, "activate": 200}


def _blocks_are_not_sealed():
    return patch.object(entry_draft, "sealed", lambda block, _: block)


def _any_site_is_for_anyone():
    return patch.object(
        Estates, "network_for", lambda it, network, _: with_owned_sites(network, it.all_sites())
    )


@pytest.mark.parametrize(
    ("without_fix", "steps", "weights", "complaint"),
    [
        (_hovers_are_not_checked, 900, _HOLDS, "m apart"),
        (_only_lanes_are_kept_apart, 200, {}, "m apart"),
        (_nobody_stands_on_a_pad, 200, {"follow": 30}, "m apart"),
        (_a_restart_forgets_the_connectors, 200, {"crash": 10, "restart": 60}, "m apart|and free"),
        (_blocks_are_not_sealed, 200, {"declare_contingent": 20}, "was published"),
        (_any_site_is_for_anyone, 200, {"set_site": 20, "trespass": 40}, "at another's site"),
    ],
)
def test_it_finds_each_fault_of_a_city_without_its_fix(without_fix, steps, weights, complaint):
    with without_fix(), pytest.raises(AssertionError, match=complaint):
        for seed in range(6):
            simulate(seed, steps, **weights | {"roll_back": 0, "restore_authority": 0})


def _only_the_way_out_is_asked_for():
    return patch.object(stays, "plans_along", lambda _, routes, __: [it[0] for it in routes])


def _a_stay_holds_no_pad():
    return patch.object(schedule.Schedule, "_on_pads", lambda *_: ())


def _a_stay_holds_no_air():
    def blind(network):
        sky = Sky(network)
        return Mock(wraps=sky, add=lambda legs: sky.add([leg for leg in legs if leg[3]]))

    return patch.object(schedule, "Sky", blind)


def _clearances_may_race():
    def clearing(fleet, record):
        fleet._require_free(record)
        return nullcontext()

    return patch.object(Fleet, "clearing", clearing)


def _a_launch_has_a_random_id():
    return patch.object(timetables, "_flight_id", lambda *_: secrets.token_hex(10))


def _a_stop_cancels_nothing():
    return patch.object(timetables.Timetables, "_cancel", AsyncMock(return_value=True))


_FOLLOWERS = {"deliver": 60, "follow": 60}
_RESTORED_TIMETABLES = {
    "set_timetable": 3,
    "stop_timetable": 0,
    "back_up_node": 8,
    "restore_node": 8,
}


@pytest.mark.parametrize(
    ("without_fix", "network", "weights", "complaint"),
    [
        (_only_the_way_out_is_asked_for, "city", {"deliver_now": 40}, "no way home"),
        (_a_stay_holds_no_pad, "older", _FOLLOWERS, "m apart"),
        (_a_stay_holds_no_air, "city", _FOLLOWERS, "m apart"),
        (_clearances_may_race, "older", {"set_aircraft": 40}, "Kite .* is cleared for"),
        (_a_launch_has_a_random_id, "older", _RESTORED_TIMETABLES, "one launch of a timetable"),
        (_a_stop_cancels_nothing, "older", {"set_timetable": 20, "stop_timetable": 20}, "outlived"),
    ],
)
def test_it_finds_each_fault_of_a_fleet_without_its_fix(without_fix, network, weights, complaint):
    with without_fix(), pytest.raises(AssertionError, match=complaint):
        for seed in range(6):
            simulate(seed, 400, network, **weights | {"roll_back": 0})
