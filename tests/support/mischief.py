"""Ways to make a test federation's authority cheat, and to look at what its nodes make of it."""

from airlane.v1.common_pb2 import Signed
from airlane.v1.reservation_pb2 import BOOKING_STATE_BOOKED, Reservation
from airlane_node.authority.state.booking_store import Booking
from support.federation import eventually


def as_authority(fed, job):
    """Run `job(transaction)` with the authority's key and database, and none of its rules."""
    return fed.run(fed.authority.writer.submit("", job))


def book_unchecked(fed, legs, booking_id="smuggled"):
    booking = Booking(Reservation(id=booking_id, uss="accomplice"), Signed())
    return as_authority(
        fed, lambda transaction: transaction.restate(booking, BOOKING_STATE_BOOKED, legs=legs)
    )


def shifted(legs, by_us):
    return [it._replace(entry_us=it.entry_us + by_us, exit_us=it.exit_us + by_us) for it in legs]


def log_of(fed):
    """The authority's signed entries, by revision."""
    log = fed.authority.authority.log
    query = "SELECT revision, entry FROM log ORDER BY 1"
    return {at: Signed.FromString(data) for at, data in fed.call(log.database.rows, query)}


def compact(fed):
    """Move the clock past `snapshot_every_s`, and wait until the log is only a snapshot."""
    revision = fed.admin.status().revision
    fed.advance_to(fed.now() + 3_700_000_000)
    authority = fed.authority.authority
    eventually(lambda: authority.snapshot_revision == revision)
    assert not log_of(fed), "set a short retention_s"


def alarms(client):
    return list(client.status().alarms)


def open_alarm(client):
    return eventually(lambda: [it for it in alarms(client) if not it.acknowledged])[0]
