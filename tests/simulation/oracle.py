"""What must hold after every step, and once the faults have stopped."""

from itertools import combinations

import numpy as np

from airlane.v1.log_pb2 import BLOCK_KIND_AT_RISK
from airlane.v1.reservation_pb2 import (
    BOOKING_STATE_BOOKED,
    BOOKING_STATE_ENDED,
    CAUSE_EDITION,
    CAUSE_ROLLBACK,
)
from airlane_client.reports.period import report_on
from airlane_core.encoding.wire import STATE_WORDS
from airlane_core.model.legs import Window
from airlane_core.trust.reservation import HOLDING_STATES
from airlane_node.authority.operations import at_risk
from simulation.aircraft import OFF_PLAN, OVER
from simulation.amendments import Amendments
from simulation.homecoming import Homecoming
from simulation.sky import closest_m, seconds, standing, stays_of
from simulation.threats import Threats
from simulation.world import EPOCH_US
from support.callers import regulator
from support.federation import S
from support.invariants import check_history

# What a flight may have become, once its operator has been told that it is so.
_LATER = {
    "ended": {"ended"},
    "cancelled": {"cancelled"},
    "contingent": {"contingent", *OVER},
}


class Oracle:
    def __init__(self, run):
        self._run, self._fed = run, run.fed
        self._booked, self._revision, self._fresh = {}, 0, []
        self._sequences, self._servers = {}, {}
        self.closed, self._holds, self._stands = {}, [], []
        self.homecoming, self._cleared = Homecoming(run), []
        # While the authority knows less than a member that is away.
        self.is_paused = False
        self.threats, self.amendments, self._bookings = Threats(run), Amendments(run), {}
        self._fed.wires.tap = self._overhear

    def _overhear(self, caller, service, method, message, *, is_reply):
        self.amendments.overhear(message)

    def is_protected(self, craft):
        return craft.is_conforming and not craft.is_warned

    def booked(self):
        return dict(self._booked)

    def took_off(self, craft):
        self._fresh.append(craft)

    def cleared(self, craft, asked_us):
        self._cleared.append((craft, craft.path))
        self._run.done["delivery_cleared"] += bool(stays_of(craft.path.legs))
        self._run.fleets.check_cleared(craft, asked_us)

    def holds(self, craft, place, until_s):
        if (now_s := seconds(self._fed.now())) < until_s:
            self.check()  # its block may have revoked a flight in this very step
            path = standing(place, now_s, until_s)
            self._holds.append((craft, path))
            self._check_apart(craft.flight.id, path)

    def landed(self, craft):
        """Though its flight is ended, it stands on its pad for the rest of the dwell."""
        if self.is_protected(craft) and craft.path.times_s[-2] <= seconds(self._fed.now()):
            self._stands.append((craft.flight.id, craft.path))
            self._run.done["delivery_flown"] += bool(stays_of(craft.path.legs))

    def check_both_told(self):
        """Of two cleared aircraft that a rollback has put too close."""
        run, now_s = self._run, seconds(self._fed.now())
        flying = [it for it in run.operators.aircraft.values() if it.is_conforming]
        for pair in combinations(flying, 2):
            if closest_m(pair[0].path, pair[1].path, now_s) < run.rules.spacing_m - 1e-3:
                for craft in pair:
                    flight = self._fed.clients[craft.member].flight(craft.flight.id)
                    assert flight.state in OFF_PLAN or flight.hazards, (
                        f"{flight.id} shares its slot, and was not told"
                    )
                    craft.is_warned = True

    def resume(self, threats):
        """`threats` are those that were in the authority's backup."""
        self._booked, self._revision, self._servers, self.is_paused = {}, 0, {}, False
        self._stands.clear()
        self._bookings.clear()
        self.threats.forget(but=threats)
        self.closed.clear()  # revisions of the two branches cannot be compared

    def check(self):
        self._fed.check_no_crash()
        for network in self._run.networks:
            self.homecoming.note_network(network)
        if self.is_paused:
            return
        if self._run.is_authority_sound():
            self._check_separation(self._fed.authority.authority)
            self._check_ways_home(self._fed.authority.authority)
            if self._fed.clock_errors_us["authority"]:
                self.threats.forget()
            self.threats.check(self._booked, self._bookings)
            self.amendments.check_old_paths(self._fed.authority.authority.ledger, self._bookings)
            self.amendments.check_due(self._bookings)
        for member, running in enumerate(self._fed.nodes):
            if self._run.is_sound(f"node {member}"):
                self._check_node(member, running.node)

    def _check_separation(self, authority):
        """Of all that is still to be flown, which is stricter than of this instant alone."""
        aircraft, changed = self._run.operators.aircraft, []
        if self._servers.get("authority") != (authority, authority.snapshot_revision):
            self._servers["authority"] = authority, authority.snapshot_revision
            self._check_nothing_lost(authority)
        if authority.ledger.tip.revision != self._revision:
            bookings = list(authority.bookings.skim_since(self._revision))
            self._run.timetables.note_bookings([it.stated for it in bookings])
            for booking in bookings:
                name, known = booking.stated.id, self._booked.pop(booking.stated.id, None)
                before = self._bookings.pop(name, None)
                self.amendments.note(booking)
                self._note_edition(booking)
                if booking.stated.state in HOLDING_STATES:
                    self._bookings[name] = booking
                    is_same = known and known.legs == tuple(booking.legs)
                    self._booked[name] = known if is_same else self._run.path_of(booking.legs)
                    if (craft := aircraft.get(name)) and craft.path:
                        self._cleared.append((craft, craft.path))
                    if not is_same:
                        changed.append((name, self._booked[name]))
                        self._check_new_legs(booking, self._booked[name])
                        if booking.stated.amendment.kind:
                            self.amendments.check_new(booking, self._booked[name], before, known)
                elif craft := aircraft.get(name):
                    is_blocked = at_risk.block_id(booking) in authority.ledger.blocks
                    was_lost = booking.stated.cause == CAUSE_ROLLBACK and is_blocked
                    craft.is_warned |= was_lost
                    assert not craft.path or was_lost, f"{name} is flying, and its slot was freed"
            self._revision = authority.ledger.tip.revision
        for name, path in changed:
            self.threats.check_new(self._bookings[name], path, self._bookings)
        changed += [(it.flight.id, it.path) for it in self._fresh if self.is_protected(it)]
        self._fresh.clear()
        for name, path in changed:
            self._check_apart(name, path)

    def _note_edition(self, booking):
        done, is_held = self._run.done, booking.stated.state in HOLDING_STATES
        if booking.stated.cause == CAUSE_EDITION:
            done["carried_over" if is_held else "revoked_for_edition"] += 1
        done["editions_share_the_air"] += is_held and any(
            it.edition != booking.edition
            and max(it.launch_us, booking.launch_us) < min(it.land_us, booking.land_us)
            for it in self._bookings.values()
        )

    def _check_ways_home(self, authority):
        """At each clearance, and at each later change of the booking."""
        while self._cleared:
            craft, path = self._cleared.pop()
            if craft.path is path and not craft.is_warned:
                booking = authority.bookings.get(craft.flight.reservation.uss, craft.flight.id)
                self.homecoming.check(craft, booking)

    def _check_apart(self, name, path):
        now_s, spacing_m = seconds(self._fed.now()), self._run.rules.spacing_m
        self._holds = [it for it in self._holds if it[0].path and it[1].times_s[-1] > now_s]
        flown = [
            (it, it.path) for it in self._run.operators.aircraft.values() if self.is_protected(it)
        ]
        others = [(craft.flight.id, theirs) for craft, theirs in (*flown, *self._holds)]
        self._stands = [it for it in self._stands if it[1].times_s[-1] > now_s]
        for other, theirs in [*self._booked.items(), *others, *self._stands]:
            if other != name:
                apart_m = closest_m(path, theirs, now_s)
                assert apart_m > spacing_m - 1e-3 or self.amendments.is_giving_way(
                    name, path, other, theirs
                ), f"{name} and {other} come {apart_m:.1f} m apart"

    def _check_new_legs(self, booking, path):
        stated = booking.stated
        for closed, middle, half_m in self.closed.values():
            if stated.state == BOOKING_STATE_BOOKED and stated.booked_revision > closed.revision:
                period = closed.block.period
                times_s = np.arange(seconds(period.start_us), seconds(period.end_us), 0.5)
                times_s = times_s[(times_s > path.times_s[1]) & (times_s < path.times_s[-2])]
                is_inside = (abs(path.at(times_s)[:2].T - middle) < half_m).all(axis=1)
                assert not is_inside.any(), f"{stated.id} was booked through a closed area"

    def _check_nothing_lost(self, authority):
        for name, craft in self._run.operators.aircraft.items():
            if (told := craft.flight.reservation) and craft.path:
                booking = authority.bookings.get(told.uss, name)
                assert booking and booking.stated.version >= told.version, f"{name} was lost"

    def _check_node(self, member, node):
        aircraft, store = self._run.operators.aircraft, node.store
        if self._servers.get(member) is not node:
            self._servers[member] = node
            names = [name for name, it in aircraft.items() if it.member == member]
            records = list(map(store.find, names))
            assert all(records), f"a flight was lost by node {member}"
        elif store.sequence != self._sequences[member]:
            records = store.changed_after(self._sequences[member])
        else:
            records = []
        self._sequences[member] = store.sequence
        assert not node.alarms.open, f"an honest authority raised {node.alarms.open}"
        self._run.timetables.check(member, store)
        for flight in (it.flight for it in records if it.flight.id in aircraft):
            craft, state = aircraft[flight.id], STATE_WORDS[flight.state]
            told = craft.flight
            if flight.version > told.version or flight.HasField("amendment_offer"):
                craft.news_us = self._fed.now()
            assert flight.version >= told.version, f"{flight.id} has gone back a version"
            is_on_pad = told.state == "contingent" and craft.held_version >= max(told.version, 1)
            assert is_on_pad or state in _LATER.get(told.state, {state}), (
                f"{told.state} {flight.id} is {state}"
            )
            if craft.path:
                assert state in ("activated", *OFF_PLAN), f"{flight.id} is flying, and is {state}"

    def check_settled(self):
        """The nodes hold just what the authority issued, and each lost aircraft has its block."""
        authority = self._fed.authority.authority
        contingent = 0
        for client, running in zip(self._fed.clients, self._fed.nodes, strict=True):
            assert running.node.replica.revision > authority.ledger.tip.revision - 20
            for flight in client.flights():
                if flight.state not in OVER and flight.reservation:
                    booking = authority.bookings.get(flight.reservation.uss, flight.id)
                    assert booking is None or booking.legs == list(flight.reservation.legs)
                    # A restored node may bring back a flight that was ended, and then forgotten.
                    is_real = booking or flight.id in self._run.operators.aircraft
                    contingent += bool(is_real) and flight.state == "contingent"
        for it in authority.bookings.skim(self._fed.now() + 10 * S, 2**62, only_holding=True):
            is_waiting = it.stated.state == BOOKING_STATE_BOOKED and it.launch_us > self._fed.now()
            assert not is_waiting or authority.ledger.at(it.launch_us).edition == it.edition, (
                f"{it.stated.id} is left in the wrong edition"
            )
        assert len(self.at_risk_blocks()) >= contingent, "a contingent flight has no block"

    def check_audits(self):
        assert self._fed.clients[0].audit().faults == ()
        for client in self._fed.clients:
            check_history(client, client.flights(include_cancelled=True))
        # Whatever has happened, a regulator can read it.
        report = report_on(regulator(self._fed), Window(EPOCH_US, self._fed.now() + 86_400 * S))
        assert not report.figures["members_unheard"]
        ended = [it for it in self._run.operators.aircraft.values() if it.flight.state == "ended"]
        assert bool(report.figures["all"]["booked"]) >= bool(ended), "the record is empty"

    def has_ended(self, name):
        """Asks the authority, as an ending may add nothing to the log."""
        booking = self._fed.authority.authority.bookings.get(*self._bookings[name].name)
        return booking is not None and booking.stated.state == BOOKING_STATE_ENDED

    def at_risk_blocks(self):
        blocks = self._fed.admin.status().blocks
        return [it for it in blocks if it.kind == BLOCK_KIND_AT_RISK and not it.superseded]
