"""That amendments come when they are due, and that an aircraft can fly them."""

import math
from collections import defaultdict

import numpy as np

from airlane.v1 import common_pb2 as kinds
from airlane.v1.authority_pb2 import AuthorityServiceAmendRequest
from airlane.v1.flight_pb2 import FLIGHT_STATE_ACTIVATED
from airlane.v1.reservation_pb2 import BOOKING_STATE_ACTIVE
from airlane_client import RefusedError
from airlane_core.trust.reservation import amendment_of
from airlane_lab import audit
from airlane_node.authority.operations import at_risk
from simulation.sky import seconds, stays_of
from support.federation import S

# A hazard this far ahead leaves room to act, and a node has this long to do so.
_ROOM_US, _PATIENCE_US = 20 * S, 5 * S
# A flight may have no better way than its own, but not so many in a row.
_MOST_LEFT_IN_A_ROW = 6
_KEEPING_DESTINATION = range(kinds.AMENDMENT_KIND_SLOW_DOWN, kinds.AMENDMENT_KIND_REJOIN + 1)


class Amendments:
    def __init__(self, run):
        self._run, self._fed = run, run.fed
        # By flight: when its node last asked for an amendment, and the blocks that have met it.
        self._asked_us, self._told = {}, defaultdict(set)
        self._emergency_ids, self._awaited, self._left_in_a_row = {}, {}, 0
        self._judged = set()

    def overhear(self, message):
        if isinstance(message, AuthorityServiceAmendRequest):
            self._asked_us[message.booking.id] = self._fed.now()

    def note(self, booking):
        stated = booking.stated
        self._told[stated.id].update(it.id for it in stated.hazards if it.HasField("meets"))
        if stated.amendment.is_emergency:
            self._emergency_ids[stated.id] = at_risk.block_id(booking, "emergency")

    def is_giving_way(self, name, path, other, theirs):
        """One has landed or is landing in an emergency, and the other was told if it could be."""
        for first, second, seconds_path in ((name, other, theirs), (other, name, path)):
            if block_id := self._emergency_ids.get(first):
                booked = self._run.oracle.booked().get(second)
                # The authority warns reservations, not the paths that they have given up.
                is_given_up = booked is None or booked.legs != seconds_path.legs
                if (
                    is_given_up
                    or self._run.oracle.has_ended(second)
                    or block_id in self._told[second]
                ):
                    return True
        return False

    def check_new(self, booking, path, before, old):
        """`before` is the booking that this one follows, and `old` is its path."""
        stated, run = booking.stated, self._run
        name, amendment = stated.id, stated.amendment
        self._check_flyable(name, booking.edition, path, amendment_of(stated))
        run.done["emergency" if amendment.is_emergency else "amendment"] += 1
        if not before or stated.version != before.stated.version + 1:
            return
        if amendment.is_from_position:
            run.done["amendment_from_position"] += 1
            return
        times_s = np.linspace(old.times_s[1], seconds(amendment.leaves_us), 40)
        assert np.allclose(path.at(times_s), old.at(times_s), atol=0.05), (
            f"{name} is amended in legs that it has no time to change"
        )
        if amendment.kind in _KEEPING_DESTINATION and run.is_city:
            stops, old_stops = ([it.start for it in stays_of(p.legs)] for p in (path, old))
            assert stops == old_stops, f"{name} is amended to miss a stop"
            is_same = run.oracle.homecoming.is_same_site(path.points[-1], old.points[-1])
            assert is_same or math.dist(path.points[-1], old.points[-1]) < 0.1, (
                f"{name} is amended to land elsewhere, and not told so"
            )

    def _check_flyable(self, name, edition, path, amendment):
        """By the lab's audit, which has none of the planner's code."""
        network, legs = self._run.fed.authority.authority.ledger.of(edition).network, path.legs
        if all(network.has(it.lane) for it in legs):
            moving = [it for it in legs if it.speed_mps]
            faults = [*audit._speed_faults(network, moving), *audit._breaks(network, legs)]
            if network.aircraft:
                faults += audit._beyond_limits(network, legs, network.aircraft, amendment)
            if path.own_from_s > -math.inf:  # it begins in the air, and not at rest
                faults = [it for it in faults if "from its pad" not in it]
            assert not faults, f"{name} is amended so that it {faults[0]}"

    def check_landing(self, flight):
        if flight.legs and flight.state != "ended":
            end = self._run.path_of(flight.legs).points[-1]
            assert self._run.oracle.homecoming.is_on_ground(end), (
                f"{flight.id} is told to land in the air, at {end}"
            )

    def check_old_paths(self, ledger, bookings):
        """An aircraft that keeps to a path which its reservation has left still has that air."""
        run, now_s = self._run, seconds(self._fed.now())
        for name, booked in run.oracle.booked().items():
            craft = run.operators.aircraft.get(name)
            if craft and run.oracle.is_protected(craft) and craft.path.legs != booked.legs:
                path, booking = craft.path, bookings[name]
                is_on_it = max(path.own_from_s, path.times_s[1]) < now_s < path.times_s[-2] - 1
                if is_on_it and math.dist(path.at(now_s), booked.at(now_s)) > run.rules.spacing_m:
                    run.done["old_path_flown"] += 1
                    assert at_risk.block_id(booking, "superseded") in ledger.blocks, (
                        f"{name} is on its old path, which is free"
                    )

    def check_due(self, bookings):
        """Of each automatic flight on its plan that is warned in good time while messages flow."""
        now_us, awaited = self._fed.now(), {}
        for name, booking in bookings.items():
            stated = booking.stated
            for hazard in stated.hazards if stated.state == BOOKING_STATE_ACTIVE else ():
                key = name, stated.booked_revision, hazard.id
                is_due = key in self._awaited or hazard.meets.start_us > now_us + _ROOM_US
                if is_due and key not in self._judged and (found := self._automatic(booking)):
                    since_us = awaited[key] = self._awaited.get(key, now_us)
                    if now_us - since_us > _PATIENCE_US and hazard.meets.end_us > now_us:
                        self._judged.add(key)
                        self._check_left(*found, since_us)
        for name, revision, _ in self._awaited.keys() - awaited.keys():
            if name in bookings and bookings[name].stated.booked_revision != revision:
                self._left_in_a_row = 0
        self._awaited = awaited

    def _automatic(self, booking):
        craft = self._run.operators.aircraft.get(booking.stated.id)
        if not (craft and craft.is_conforming and self._run.flowing_s(craft.member) > 3):
            return None
        node = self._fed.nodes[craft.member].node
        record = node.store.get(craft.flight.id)
        flight = record.flight
        is_landing = booking.stated.amendment.is_emergency or flight.HasField("unreserved_legs")
        is_automatic = flight.trip.auto_amend and flight.state == FLIGHT_STATE_ACTIVATED
        return (node, record) if is_automatic and not is_landing else None

    def _check_left(self, node, record, since_us):
        """It still has the legs that meet the hazard."""
        name = record.flight.id
        assert record.flight.hazards, f"the node of {name} has not heard of its hazard"
        if self._asked_us.get(name, 0) < since_us - _ROOM_US:
            try:
                has_options = node.amender._past_hazards(node.amender.situation(record)).options
            except RefusedError:
                has_options = False
            assert not has_options, f"{name} is left unamended, and its node has not asked"
        if self._run.is_city:
            self._left_in_a_row += 1
            self._run.done["left_unamended"] += 1
            assert self._left_in_a_row < _MOST_LEFT_IN_A_ROW, (
                f"{name} is left unamended, like the {self._left_in_a_row - 1} before it"
            )
