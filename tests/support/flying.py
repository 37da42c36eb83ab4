"""Flying a booked flight in a test federation."""

from airlane_client import Position
from airlane_lab.audit import audit_schedule
from airlane_lab.results import BookedFlight
from support.commands import run, run_json
from support.federation import eventually


def launch_us(flight):
    return flight.legs[0].entry_us


def land_us(flight):
    return flight.legs[-1].exit_us


def lanes_of(flight):
    return [leg.lane for leg in flight.legs]


def exactly(federation, time_us, from_site="s1", to_site="s9", **options):
    return federation.trip(from_site, to_site, between=(time_us, time_us), **options)


def position(federation, flight, *, late_us=0, above_m=0):
    """Where the reservation puts the aircraft now, unless it is late or too high."""
    now_us = federation.now()
    time_us = min(max(now_us - late_us, launch_us(flight)), land_us(flight))
    leg = next(leg for leg in flight.legs if time_us <= leg.exit_us)
    part = (time_us - leg.entry_us) / (leg.exit_us - leg.entry_us)
    ends = zip(*federation.network.ends(leg.lane), strict=True)
    east_m, north_m, up_m = (start + part * (end - start) for start, end in ends)
    return Position(flight.id, now_us, east_m, north_m, up_m + above_m)


def report(federation, client, flight, **error):
    (verdict,) = client.telemetry([position(federation, flight, **error)])
    return verdict


def when(client, flight, check):
    """The flight, once the check holds for it."""
    return eventually(lambda: check(found := client.flight(flight.id)) and found)


def told(updates, flight, check):
    """The first version of the flight on a watch stream for which the check holds."""
    return next(
        it for update in updates for it in update.flights if it.id == flight.id and check(it)
    )


def blocks(federation):
    return list(federation.admin.status().blocks)


def assert_sound(federation):
    """The nodes come to hold just what the authority issued, with no conflict and no alarm."""

    def issued():
        bookings = federation.authority.authority.bookings.all()
        return {it.stated.id: it.signed.SerializeToString() for it in bookings}

    def settled():
        found = [
            it for client in federation.clients for it in client.flights(include_cancelled=True)
        ]
        held = {flight.id: flight.reservation.signed for flight in found}
        is_idle = all(it.state != "queued" or it.reason == "waiting_for_slot" for it in found)
        return is_idle and held == federation.call(issued) and [found]

    (flights,) = eventually(settled)
    booked = [BookedFlight(it.id, "", it.desired_us, it.legs) for it in flights if it.legs]
    amendments = {it.id: it.amendment for it in flights if it.amendment}
    assert audit_schedule(federation.network, booked, amendments).faults == ()
    federation.sync()
    assert [list(client.status().alarms) for client in federation.clients] == [
        [] for _ in federation.clients
    ]
    return flights


def airlane(federation, *arguments, operator=0, as_json=True, **options):
    profile = federation.box.admin_profile if arguments[0] == "admin" else None
    profile = profile or federation.box.profiles[operator]
    return (run_json if as_json else run)("airlane", "--profile", profile, *arguments, **options)
