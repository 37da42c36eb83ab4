"""The simulation is clean, replays exactly, and finds the faults that it was built for."""

import os
import subprocess
import sys
from collections import Counter
from contextlib import contextmanager, nullcontext
from copy import copy
from dataclasses import replace
from unittest.mock import Mock, patch

import pytest

from airlane_client import RefusedError
from airlane_core.model.clock import Clock
from airlane_core.model.legs import sorties_of
from airlane_node.airspace import prediction
from airlane_node.authority.operations import at_risk, reissuing
from airlane_node.authority.operations.amendment_search import AmendmentSearch
from airlane_node.authority.operations.holding import Hold
from airlane_node.authority.state import entry_draft
from airlane_node.authority.state.booking_store import BookingStore
from airlane_node.authority.state.estates import Estates
from airlane_node.authority.state.member_clocks import MemberClocks
from airlane_node.authority.writing import proposals
from airlane_node.authority.writing.committer import Authority
from airlane_node.ledger.network_wire import with_owned_sites
from airlane_node.ledger.requests import MAX_HOLD_US
from airlane_node.scheduling import schedule, stays
from airlane_node.scheduling.plan import Plan
from airlane_node.scheduling.sky import Sky
from airlane_node.uss.flights import states
from airlane_node.uss.flights.store import FlightStore
from airlane_node.uss.operations.amending import Amender
from airlane_node.uss.operations.fleet import Fleet
from airlane_node.uss.operations.landing import Lander
from airlane_node.uss.operations.timetables import Timetables
from simulation.__main__ import require_every_kind, simulate
from simulation.run import WEIGHTS, kinds_on
from support.federation import S

# At their usual rates, so short a run may have none of these by chance.
_RARE = {"roll_back": 1.2, "back_up_node": 10, "restore_node": 5, "remove_lane": 2, "trade": 15}
_RARE |= {"close_launch_pad": 4, "set_aircraft": 8, "stop_timetable": 3, "fly_to_a_stop": 3}
_RARE |= {"lose_link": 6, "regain_link": 4, "fly_helicopter": 1.5, "land": 5, "stall_storage": 3}
_RARE_IN_A_CITY = {"restore_authority": 1.2, "close_lane": 4, "remove_own_site": 3, "trespass": 12}
_RARE_IN_A_CITY |= {"divert_an_off_plan_aircraft": 15, "declare_recovered": 20, "remove_site": 2}
_RARE_IN_A_CITY |= {"add_site": 2, "remove_lane": 4}
# What brings about an outcome that is no kind of step.
_CALM = dict.fromkeys(["step_clock", "crash", "change_weather", "roll_back"], 0)
_CAUSES = {
    "stray_followed": _CALM | {"stop_in_the_air": 20},
    "deviate_at_stop": _CALM | {"deliver_now": 40, "fly_to_a_stop": 15},
    "delivery_flown": _CALM | {"deliver_now": 40, "fly_to_a_stop": 15, "publish_edition": 0},
    "lost_link_landing": {"lose_link": 30},
    "warned_of_helicopter": {"fly_helicopter": 10},
    "unreserved_landing": {"land": 25, "crash": 6},
}


def _play_every_kind(network, seeds, weights):
    """Any change to the product redraws a run, so a kind that is missed gets more, shorter ones."""
    done = sum((simulate(seed, 800, network, **weights).done for seed in range(seeds)), Counter())
    for seed in range(seeds, seeds + 8):
        if missed := [kind for kind in kinds_on(network) if not done[kind]]:
            more = {k: 5 * it for k, it in (WEIGHTS[network] | weights).items() if k in missed}
            for kind in missed:
                more |= _CAUSES.get(kind, {})
            done += simulate(seed, 500, network, **weights | more).done
    require_every_kind(done, network)


def test_a_city_in_every_privacy_mode():
    _play_every_kind("city", 4, _RARE | _RARE_IN_A_CITY)


def test_each_older_network():
    _play_every_kind("older", 3, _RARE)


@pytest.mark.slow
def test_a_seed_replays_in_another_process():
    script = "from simulation.__main__ import *; print(simulate(3, 250).trace.hexdigest())"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONHASHSEED": "1"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert printed.strip() == simulate(3, 250).trace.hexdigest()


def _sites_go_at_once():
    honest = proposals.in_use
    return patch.object(proposals, "in_use", lambda *it: replace(honest(*it), pads=frozenset()))


def _old_routes_are_freed():
    return patch.object(at_risk, "hold_superseded", lambda *_: None)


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
    return patch.object(reissuing, "_to_displace", lambda *_: [])


def _warnings_wait_for_the_disk():
    return patch.object(FlightStore, "keep", FlightStore.save)


def _contingency_is_forgotten():
    honest = states.after_statement

    def next_state(state, stated):
        stated.ClearField("contingent")
        return honest(state, stated)

    return patch.object(states, "after_statement", next_state)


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


@contextmanager
def _a_block_protects_nothing():
    """It is still there, for whoever only counts blocks."""
    with (
        patch.object(at_risk, "_with_headways", lambda _, __, periods: list(periods)[-1:]),
        patch.object(at_risk, "_expected", lambda *_: []),
    ):
        yield


def _a_helicopter_is_taken_to_hover():
    return patch.object(prediction.Prediction, "at", lambda it, _: it.point)


def _no_node_asks_for_amendments():
    return patch.object(Amender, "review", lambda *_: None)


def _amendments_do_nothing():
    return patch.object(AmendmentSearch, "best", lambda *it: it[-1])


def _amendments_ignore_other_flights():
    return patch.object(AmendmentSearch, "_find_unreserved", lambda _, __, most_us: [(0, most_us)])


def _old_paths_are_freed_at_once():
    return patch.object(at_risk, "hold_old_path", lambda *_: None)


def _an_emergency_warns_nobody():
    return patch.object(at_risk, "give_right_of_way", lambda *_: None)


def _a_landing_needs_the_authority():
    def refuse(*_):
        raise RefusedError("the authority is away")

    return patch.object(Lander, "_unreserved", refuse)


def _blocks_are_not_sealed():
    return patch.object(entry_draft, "sealed", lambda block, _: block)


def _any_site_is_for_anyone():
    return patch.object(
        Estates, "network_for", lambda it, network, _: with_owned_sites(network, it.all_sites())
    )


def _only_the_way_out_is_asked_for():
    return patch.object(stays, "plans_along", lambda _, routes, __: [it[0] for it in routes])


def _a_stay_holds_no_pad():
    return patch.object(schedule.Schedule, "_on_pads", lambda *_: ())


def _a_stay_holds_no_air():
    def blind(network):
        sky = Sky(network)

        def left_free(columns, free):
            plan = Plan(lanes=columns[0], offsets_us=columns[1], speeds_mps=columns[2])
            for part in map(plan.part, sorties_of(plan.speeds_mps)):
                free = free and sky.left_free((part.lanes, part.offsets_us, part.speeds_mps), free)
            return free

        def add(legs):
            sky.add([leg for leg in legs if leg[3]])

        return Mock(wraps=sky, add=add, left_free=left_free)

    return patch.object(schedule, "Sky", blind)


def _clearances_may_race():
    def clearing(fleet, record):
        fleet._require_free(record)
        return nullcontext()

    return patch.object(Fleet, "clearing", clearing)


def _old_flights_stay(*, of_a_stop):
    honest = Timetables._cancel_earlier_editions

    async def cancel(timetables, status):
        return set() if status.is_stopped == of_a_stop else await honest(timetables, status)

    return patch.object(Timetables, "_cancel_earlier_editions", cancel)


def _a_change_cancels_nothing():
    return _old_flights_stay(of_a_stop=False)


def _a_stop_cancels_nothing():
    return _old_flights_stay(of_a_stop=True)


# Every other kind of step is left out, so that a short run meets the fault.
_ALWAYS = {"reserve": 20, "activate": 60, "read": 10, "end": 20, "restart": 20}
_CROWDED = {"reserve_in_the_way": 60, "activate": 150}
_HOLDS = _CROWDED | {"stop_and_divert": 30, "follow": 40}
_SITES_COME_AND_GO = _CROWDED | {"remove_site": 15, "add_lanes_at_a_pad": 15, "restore": 15}
_DIVERSIONS = {"reserve": 40, "divert": 60, "change_weather": 20}
_RESTORES = {"back_up_node": 5, "restore_node": 10, "declare_contingent": 20, "end": 2}
_TRESPASSES = {"set_site": 20, "trespass": 40, "reserve": 60, "cancel": 30}
_FULL_DISKS = {"fill_disk": 2, "deviate": 20}
_FOLLOWERS = {"deliver": 60, "follow": 60}
_RACES = {"set_aircraft": 20, "reserve": 0, "activate": 0, "cancel": 30}
_TIMETABLES = {"set_timetable": 20, "stop_timetable": 10}
_STRAYS = _CROWDED | {"stop_in_the_air": 6, "follow": 40}
_CIRCLES = {"close_circle": 8, "follow": 30}
_LANDINGS = _CROWDED | {"land": 15, "follow": 40}
# Each fix that is taken out, the network, the weights, and what the simulation must then say.
_CASES = [
    (_sites_go_at_once, "older", _SITES_COME_AND_GO, "m apart"),
    (_old_routes_are_freed, "older", _DIVERSIONS | {"lose_link": 30}, "m apart|old path"),
    (_one_reading_is_believed, "older", {"step_clock": 10}, "was lost|snapshot .* differs"),
    (_holds_are_not_checked, "older", _HOLDS, "m apart"),
    (_a_fork_is_not_rechecked, "older", {"roll_back": 5}, "was not told|was lost|m apart"),
    (_warnings_wait_for_the_disk, "older", _FULL_DISKS, "readonly database|nobody was told"),
    (_contingency_is_forgotten, "older", _RESTORES, "contingent .* is nonconforming"),
    (_a_block_protects_nothing, "city", _STRAYS, "warned of the stray|into the way of"),
    (_a_block_protects_nothing, "older", _STRAYS, "warned of the stray|into the way of"),
    (_a_helicopter_is_taken_to_hover, "city", {"fly_helicopter": 5}, "of (the helicopter )?heli"),
    (_no_node_asks_for_amendments, "city", _CIRCLES, "its node has not asked"),
    (_amendments_do_nothing, "city", _CIRCLES, "is left unamended, like"),
    (_amendments_ignore_other_flights, "city", _CROWDED | _CIRCLES, "m apart"),
    (
        _old_paths_are_freed_at_once,
        "city",
        _DIVERSIONS | {"lose_link": 30, "land": 30},
        "m apart|old path",
    ),
    (_an_emergency_warns_nobody, "city", _LANDINGS, "m apart"),
    (_a_landing_needs_the_authority, "city", {"land": 20, "crash": 5}, "was refused a landing"),
    (_only_lanes_are_kept_apart, "city", _CROWDED, "m apart"),
    (_nobody_stands_on_a_pad, "city", {"follow": 30}, "m apart"),
    (_a_restart_forgets_the_connectors, "city", _CROWDED | {"crash": 10}, "m apart|and free"),
    (_blocks_are_not_sealed, "city", {"declare_contingent": 20}, "was published"),
    (_any_site_is_for_anyone, "city", _TRESPASSES, "at another's site"),
    (_only_the_way_out_is_asked_for, "city", {"deliver_now": 40}, "no way home"),
    (_a_stay_holds_no_pad, "older", _FOLLOWERS, "m apart"),
    (_a_stay_holds_no_air, "city", _FOLLOWERS, "m apart|and free"),
    (_clearances_may_race, "city", _RACES, "Kite .* is cleared for"),
    (_a_change_cancels_nothing, "older", _TIMETABLES, "one launch of a timetable"),
    (_a_stop_cancels_nothing, "older", _TIMETABLES, "outlived its timetable"),
]


@pytest.mark.parametrize(
    ("without_fix", "network", "weights", "complaint"),
    [
        pytest.param(*it, marks=[pytest.mark.slow] * (it[0] is _amendments_do_nothing))
        for it in _CASES
    ],
    ids=[f"{case[0].__name__.strip('_')}-{case[1]}" for case in _CASES],
)
def test_it_finds_a_fault_when_its_fix_is_taken_out(without_fix, network, weights, complaint):
    weights = dict.fromkeys(WEIGHTS[network], 0) | _ALWAYS | weights
    with without_fix(), pytest.raises(AssertionError, match=complaint) as found:
        for seed in range(12):
            simulate(seed, 500, network, **weights)
    assert "scripts/simulate --seed" in found.value.__notes__[0]
