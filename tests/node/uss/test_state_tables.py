"""A flight's states and its conformance, as tables."""

import pytest

from airlane.v1 import flight_pb2
from airlane.v1.reservation_pb2 import BookingState, Reservation
from airlane_client import RefusedError
from airlane_core.encoding.wire import STATE_WORDS
from airlane_node.legacy.flights import with_reason
from airlane_node.uss.flights import conformance_states as conformance
from airlane_node.uss.flights import notices, states

STATES = {word: number for number, word in STATE_WORDS.items()}


@pytest.mark.parametrize(
    ("before", "said", "flags", "after"),
    [
        ("queued", "BOOKED", {}, "accepted"),
        ("accepted", "REVOKED", {}, "queued"),
        ("accepted", "REVOKED", {"was_cleared": True}, "nonconforming"),
        ("queued", "REVOKED", {"off_plan": True}, "nonconforming"),
        ("activated", "REVOKED", {}, "nonconforming"),
        ("nonconforming", "ACTIVE", {}, "nonconforming"),
        ("nonconforming", "AT_RISK", {"contingent": True}, "contingent"),
        ("contingent", "BOOKED", {}, "contingent"),
        ("contingent", "ENDED", {"contingent": True}, "ended"),
        ("cancelled", "BOOKED", {}, "cancelled"),
        ("ended", "AT_RISK", {"contingent": True}, "ended"),
    ],
)
def test_what_the_authority_signs(before, said, flags, after):
    stated = Reservation(state=BookingState.Value(f"BOOKING_STATE_{said}"), **flags)
    assert STATE_WORDS[states.after_statement(STATES[before], stated)] == after


def test_a_flight_is_cleared_or_gives_up_a_slot_only_on_the_authoritys_word():
    for (before, event), (_, action) in states.TABLE.items():
        is_request = event in (states.Event.ACTIVATE, states.Event.CANCEL, states.Event.END)
        if is_request and before in states.MAY_FLY:
            assert action in (states.Action.ASK_AUTHORITY, states.Action.CONFIRM_WITH_AUTHORITY)
    with pytest.raises(RefusedError, match="f1 is contingent, so it cannot become activated"):
        states.step(flight_pb2.Flight(id="f1", state=states.CONTINGENT), states.Event.ACTIVATE)


def test_only_a_recovery_makes_an_aircraft_conform_again_and_contingency_is_final():
    for (before, _), (after, actions) in conformance.TABLE.items():
        if after is conformance.State.CONFORMING and before is not after:
            assert actions == (conformance.Action.RECOVER,)
        if before is conformance.State.CONTINGENT:
            assert after is before


@pytest.mark.parametrize(
    ("events", "is_reported"),
    [
        ("IN_TOLERANCE", False),
        ("SILENT_ON_GROUND", False),
        ("SLIGHT_DEVIATION SLIGHT_DEVIATION IN_TOLERANCE", False),
        ("SLIGHT_DEVIATION DEVIATION", True),
        ("SLIGHT_DEVIATION SILENT_ON_GROUND", True),
        ("SLIGHT_DEVIATION OFF_PLAN_FOR_TOO_LONG", True),
        ("DEVIATION SLIGHT_DEVIATION IN_TOLERANCE", True),
        ("SILENT_ALOFT", True),
        ("DECLARED_NONCONFORMING", True),
        ("DIVERSION_UNANSWERED", True),
    ],
)
def test_when_others_are_warned(events, is_reported):
    state = conformance.State.CONFORMING
    for name in events.split():
        state = conformance.step(state, conformance.Event[name]).state
    actions = conformance.step(state, conformance.Event.REVIEWED).actions
    assert (conformance.Action.REPORT_RISK in actions) == is_reported


def test_a_flight_that_an_earlier_release_stored_as_not_to_be_flown_stays_so():
    stored = flight_pb2.Flight(notice=notices.NOT_AS_ASKED.text)
    assert notices.Notice.of(with_reason(stored)) == notices.NOT_AS_ASKED
    assert not with_reason(flight_pb2.Flight(notice="booked from the queue")).reason
