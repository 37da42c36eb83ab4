"""Deliveries on the older networks, whose stops are sites."""

import pytest

from airlane_client import Stop
from airlane_core.model import errors
from airlane_node.disclosure import Privacy
from support.deliveries import stays_of
from support.federation import Federation, S
from support.flying import assert_sound, land_us, launch_us, position, report


def visit(fed, stay_s=300, **options):
    return fed.trip("s1", "", stops=[Stop("s9", stay_s=stay_s)], **options)


def landing_at_the_stop(fed, flight):
    """A rival's trip that would land in the middle of the stay, if it could."""
    time_us = flight.door_us + 30 * S
    return fed.trip("s8", "s9", between=(time_us, time_us + 900 * S))


def test_both_pads_are_held_for_the_whole_stay(fed):
    flight = fed.clients[0].deliver(visit(fed))
    (stop,), rival = flight.stops, fed.clients[1]
    assert (stop.place, stop.leave_us - stop.arrive_us, flight.to_site) == ("s9", 300 * S, "s1")
    fed.sync()
    trip = landing_at_the_stop(fed, flight)
    free_us = rival.windows(trip).windows[0].start_us
    arriving = rival.reserve(trip)
    assert land_us(arriving) > stop.leave_us and launch_us(arriving) == free_us
    leaving = rival.reserve(fed.trip("s9", "s2", between=(stop.arrive_us, stop.leave_us + 99 * S)))
    assert launch_us(leaving) > stop.leave_us
    assert not fed.clients[1].audit().faults


@pytest.mark.parametrize("change", ["cancel", "move", "end"])
def test_giving_up_the_slot_frees_the_pads(fed, change):
    client = fed.clients[0]
    flight = client.deliver(visit(fed, in_s=30))
    if change == "cancel":
        client.cancel(flight.id)
    elif change == "move":
        client.ready(flight.id, land_us(flight) + 900 * S)
    else:
        client.set_state(flight.id, "activated")
        fed.advance_to(launch_us(flight) + S)
        client.set_state(flight.id, "ended")
    assert (
        land_us(fed.clients[1].reserve(landing_at_the_stop(fed, flight))) < flight.stops[0].leave_us
    )


def test_it_may_move_by_less_than_its_own_stay(fed):
    flight = fed.clients[0].deliver(visit(fed))
    time_us = launch_us(flight) + 5 * S
    assert launch_us(fed.clients[0].reschedule(flight.id, between=(time_us, time_us))) == time_us


def test_it_conforms_on_either_pad_during_the_stay(fed):
    client = fed.clients[0]
    flight = client.set_state(client.deliver(visit(fed, in_s=30)).id, "activated")
    fed.advance_to(flight.door_us + 100 * S)
    (stay,) = stays_of(flight)
    for east_m, north_m, up_m in (stay.start, stay.end):
        here = position(fed, flight)._replace(east_m=east_m, north_m=north_m, up_m=up_m)
        assert next(client.telemetry([here])).conforming
    assert not report(fed, client, flight, above_m=30).conforming
    assert client.divert(flight.id).legs
    assert client.export(flight.id, "geojson")


def test_what_needs_a_city_network_says_so(fed):
    client, site = fed.clients[0], fed.clients[0].sites()[4]
    for stop, message in (
        (
            Stop((site.latitude_deg or site.east_m, site.longitude_deg or site.north_m)),
            "the nearest is",
        ),
        (Stop("s9", hover_s=30), "needs a city network"),
        (Stop("s9", stay_s=2), r"needs a stay of at least \d+ s"),
    ):
        with pytest.raises(errors.RefusedError, match=message):
            client.deliver(fed.trip("s1", "", stops=[stop]))


@pytest.mark.parametrize("privacy", list(Privacy))
def test_a_restart_keeps_the_pads_held(tmp_path, privacy):
    with Federation(tmp_path, privacy=privacy) as fed:
        flight = fed.clients[0].deliver(visit(fed))
        fed.stop_authority()
        fed.start_authority()
        fed.sync()
        assert fed.clients[0].quote(visit(fed)).legs
        rival = fed.clients[1].reserve(landing_at_the_stop(fed, flight))
        assert land_us(rival) > flight.stops[0].leave_us
        assert_sound(fed)
