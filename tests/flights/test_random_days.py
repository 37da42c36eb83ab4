"""Random sequences of every operation find no conflict, lose no flight and raise no alarm."""

from contextlib import suppress

import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    rule,
    run_state_machine_as_test,
)

from airlane.v1.log_pb2 import BLOCK_KIND_CLOSURE
from airlane_client import RefusedError, StaleVersionError
from airlane_node.layout.grid import grid_network
from airlane_node.survey.network_file import read_network
from support.federation import Federation, S
from support.flying import assert_sound, blocks, land_us, launch_us, report
from support.shared import ROOT

picks = st.integers(0, 1_000)
operators = st.integers(0, 1)
IN_HAND = ("accepted", "activated", "nonconforming", "contingent")
CLEARED = ("activated", "nonconforming", "contingent")


def warehouse():
    return read_network(ROOT / "examples" / "warehouse" / "network.json")


def may_be_refused():
    """The nodes work in the background, so a flight may also change under a request."""
    return suppress(RefusedError, StaleVersionError)


class Day(RuleBasedStateMachine):
    def __init__(self, fed, notices):
        super().__init__()
        self.notices = notices
        self.fed, self.sites = fed, list(fed.network.sites)
        self.top_mps = max(lane.max_speed_mps for lane in fed.network.lanes.values())
        self.known = {flight.id: flight for flight in assert_sound(fed)}
        self.owners, self.given_up, self.diverted, self.pairs = {}, set(), set(), []

    def trip(self, pick, in_s, **options):
        start, step = pick % 3, 1 + pick // 3 % (len(self.sites) - 1)
        ends = self.sites[start], self.sites[(start + step) % len(self.sites)]
        speed_mps = self.top_mps * (0.5 + pick % 4 / 10)
        return self.fed.trip(*ends, in_s=in_s, span_s=400, speed_mps=speed_mps, **options)

    def book(self, operator, *trips):
        with suppress(RefusedError):
            flights = self.fed.clients[operator].reserve_all(trips)
            self.owners.update((it.id, self.fed.clients[operator]) for it in flights)
            self.known.update((it.id, it) for it in flights)
            return flights

    def some(self, pick, *states, aloft=False):
        """At most one of today's flights, with its client."""
        now_us = self.fed.now()
        found = [
            (client, flight)
            for name, client in self.owners.items()
            if (flight := self.known[name]).state in states
            and (not aloft or launch_us(flight) <= now_us <= land_us(flight))
        ]
        return [found[pick % len(found)]] if found else []

    @initialize(chosen=st.lists(picks, min_size=8, max_size=8))
    def morning(self, chosen):
        for number, pick in enumerate(chosen):
            self.book(number % 2, self.trip(pick + number, 10 + 5 * number))
        self.fed.advance_to(self.fed.now() + 20 * S)

    @rule(operator=operators, pick=picks, in_s=st.integers(8, 60), search=st.booleans())
    def reserve(self, operator, pick, in_s, search):
        air = {"airspeed_mps": (0, self.top_mps), "wind_mps": (self.top_mps / 10, 0)}
        self.book(operator, self.trip(pick, in_s, alternatives=search, **air))

    @rule(pick=picks)
    def priority(self, pick):
        for _, victim in self.some(pick, "accepted"):
            time_us = max(launch_us(victim), self.fed.now())
            ends = victim.from_site, victim.to_site
            self.book(0, self.fed.trip(*ends, between=(time_us, time_us + 9 * S), priority=True))

    @rule(operator=operators, pick=picks)
    def out_and_back(self, operator, pick):
        out = self.trip(pick, 20)
        back = self.fed.trip(out.to_site, out.from_site, in_s=20, turnaround_s=30)
        if flights := self.book(operator, out, back):
            self.pairs.append([flight.id for flight in flights])

    @rule(pick=picks, in_s=st.integers(8, 60), span_s=st.sampled_from([0, 100]))
    def reschedule(self, pick, in_s, span_s):
        for client, flight in self.some(pick, "accepted"):
            start_us = self.fed.now() + in_s * S
            with may_be_refused():
                client.reschedule(flight.id, between=(start_us, start_us + span_s * S))

    @rule(pick=picks)
    def cancel(self, pick):
        for client, flight in self.some(pick, *IN_HAND):
            with may_be_refused():
                self.given_up.add(client.cancel(flight.id).id)

    @rule(pick=picks, state=st.sampled_from([*CLEARED, "activated", "ended"]))
    def set_state(self, pick, state):
        for client, flight in self.some(pick, *IN_HAND):
            with may_be_refused():
                client.set_state(flight.id, state)

    @rule(pick=picks, late_s=st.sampled_from([0, 0, 5]))
    def telemetry(self, pick, late_s):
        for client, flight in self.some(pick, *IN_HAND, aloft=True):
            verdict = report(self.fed, client, flight, late_us=late_s * S)
            assert not verdict.error
            assert verdict.conforming or (late_s and verdict.state in CLEARED[1:])

    @rule(pick=picks, range_m=st.sampled_from([None, None, 1]))
    def emergency(self, pick, range_m):
        for client, flight in self.some(pick, *IN_HAND, aloft=True):
            self.diverted.add(flight.id)
            with may_be_refused():
                client.divert(flight.id, range_m=range_m)

    @rule(pick=picks, for_s=st.integers(20, 200))
    def close(self, pick, for_s):
        for _, flight in self.some(pick, *IN_HAND):
            lane, now_us = flight.legs[pick % len(flight.legs)].lane, self.fed.now()
            self.fed.admin.close_lanes([lane], between=(now_us, now_us + for_s * S))

    @rule()
    def reopen(self):
        for block in blocks(self.fed):
            if block.kind == BLOCK_KIND_CLOSURE:
                self.fed.admin.reopen(block.id)

    @rule(seconds=st.integers(1, 20))
    def wait(self, seconds):
        self.fed.advance_to(self.fed.now() + seconds * S)

    @invariant()
    def no_conflict_and_nothing_lost(self):
        before, self.known = self.known, {it.id: it for it in assert_sound(self.fed)}
        assert self.known.keys() == before.keys()
        for name in self.owners:
            was, flight = before[name], self.known[name]
            self.notices.add(flight.notice)
            if flight.state == "cancelled" and name not in self.given_up:
                assert "could not be replanned" in flight.notice
            if was.state in CLEARED:  # never revoked or moved
                assert flight.state in (*CLEARED, "ended")
                assert flight.legs == was.legs[: len(flight.legs)] or name in self.diverted
        for out, back in ([self.known[name] for name in pair] for pair in self.pairs):
            if out.state == back.state == "accepted":
                assert launch_us(back) >= land_us(out) + 30 * S

    def teardown(self):
        self.fed.advance_to(self.fed.now() + 1_000 * S)
        for flight in assert_sound(self.fed):
            if flight.id in self.owners and flight.state in IN_HAND:
                self.fed.advance_to(launch_us(flight))
                with may_be_refused():
                    self.owners[flight.id].set_state(flight.id, "ended")


@pytest.mark.parametrize("network", [lambda: grid_network(2, 3), warehouse], ids=["grid", "floor"])
def test_random_days(tmp_path, network):
    with Federation(tmp_path, network()) as fed:
        fed.admin.set_priority("uss-1", granted=True)
        # The servers' clocks run on, so a sequence cannot be replayed exactly to shrink it.
        limits = settings(max_examples=3, stateful_step_count=30, phases=[Phase.generate])
        notices = set()
        run_state_machine_as_test(lambda: Day(fed, notices), settings=limits)
    for happening in ("and replanned", "warning", "emergency"):
        assert any(happening in notice for notice in notices)
