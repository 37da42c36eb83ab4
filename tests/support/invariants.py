"""What must be true of a federation's databases, whatever has happened to it."""

import time
from collections import Counter
from contextlib import closing

from airlane_client import Profile
from airlane_lab.audit import audit_schedule
from airlane_lab.results import BookedFlight
from airlane_node.authority.settings import AuthoritySettings
from airlane_node.authority.state.booking_store import BookingStore
from airlane_node.ledger.log_store import LogStore
from airlane_node.storage.schema import connect
from airlane_node.survey.network_file import read_network


def _ledger(database, trust):
    with database.consistent_view():
        return LogStore(database).replay(trust)


def check_settled(box, flights):
    """`flights` are all that the nodes list. Each slot has one owner, and every copy agrees."""
    trust = Profile.load(box.admin_profile).trust
    location = AuthoritySettings.load(box.authority.config).database_location
    with closing(connect(location)) as database:
        ledger = _ledger(database, trust)
        booked = {it.stated.id: it.held_legs for it in BookingStore(database, trust).all()}
    held = {flight.id: list(flight.legs) for flight in flights if flight.legs}
    assert {name: legs for name, legs in booked.items() if legs} == held
    legs = Counter(leg for each in held.values() for leg in each)
    if ledger.disclosure.publishes_legs:
        assert Counter(ledger.schedule.all_legs()) == legs
    for node in box.nodes:
        with closing(connect(node.config.with_name("replica.db"))) as database:
            assert _ledger(database, trust).tip == ledger.tip
        with closing(connect(node.config.with_name("flights.db"))) as database:
            assert database.rows("SELECT alarm FROM alarms") == []
    scheduled = [BookedFlight(name, "", 0, tuple(legs)) for name, legs in held.items()]
    assert audit_schedule(read_network(box.network_path), scheduled).faults == ()


def check_promises(load, flights):
    """Every acknowledgement still holds, and no key has booked twice."""
    by_key = {flight.purpose: flight for flight in flights}
    assert len(by_key) == len(flights)
    assert by_key.keys() <= load.acknowledged.keys() | load.abandoned
    for key, told in load.acknowledged.items():
        assert by_key[key].id == told.id
        assert by_key[key].legs == (() if key in load.cancelled else told.legs)


def in_the_end(check, timeout_s=60):
    """Repeat a check until it passes, or raise its last failure."""
    deadline_s = time.monotonic() + timeout_s
    while True:
        try:
            return check()
        except AssertionError:
            if time.monotonic() > deadline_s:
                raise
            time.sleep(0.3)


def check_history(client, flights):
    """Each flight's record ends with the reservation that it has."""
    found = client.history(between=(0, 2**55), with_reservations=True).flights
    recorded = {it.id: it.reservations[-1].SerializeToString() for it in found if it.reservations}
    for flight in flights:
        if flight.reservation:
            assert recorded.get(flight.id) == flight.reservation.signed, (
                f"{flight.id}'s history lags"
            )
