"""While the authority is away, answers say how old they are and nothing is called reserved."""

import pytest

from airlane_core.model.errors import UnavailableError
from support.commands import run, run_json
from support.federation import Federation, S, eventually
from support.mischief import alarms

TRIP = "--from", "s1", "--to", "s9", "--between", "now+1h", "now+2h", "--speed", 15


def test_windows_are_still_answered_with_the_age_of_their_data(tmp_path):
    with Federation(tmp_path) as fed:
        trip, profile = fed.trip(), ("--profile", fed.box.profiles[1])
        fed.clients[0].reserve(trip)
        fed.sync()
        before = fed.clients[1].windows(trip)
        fed.stop_authority()
        fed.advance_to(fed.now() + 300 * S)
        after = fed.clients[1].windows(trip)
        assert after.windows == before.windows != (trip.between,)
        assert before.age_s < 300 <= after.age_s
        assert "cut off from the authority" in run("airlane", *profile, "windows", *TRIP).stderr
        with pytest.raises(UnavailableError):
            fed.clients[1].reserve(trip)
        assert fed.clients[1].flights() == []


def test_queued_flights_are_booked_on_its_return_or_cancelled_with_a_reason(tmp_path):
    with Federation(tmp_path) as fed:
        taken = fed.trip("s2", "s8", policy="exact")
        fed.clients[1].reserve(taken)
        fed.stop_authority()
        queued = run_json("airlane", "--profile", fed.box.profiles[0], "reserve", *TRIP, "--queue")
        assert (queued["state"], queued["legs"]) == ("queued", [])
        assert "not reserved" in queued["notice"]
        client = fed.clients[0]
        clash, late, unwanted = (
            client.reserve(trip, queue=True)
            for trip in (taken, fed.trip(in_s=60, span_s=60), taken)
        )
        assert clash.reservation is None
        assert client.cancel(unwanted.id).state == "cancelled"
        fed.stop_node(0)
        fed.advance_to(fed.now() + 200 * S)
        fed.start_node(0)
        fed.start_authority()
        client = fed.clients[0]
        eventually(lambda: all(it.state != "queued" for it in client.flights()))
        (booked,) = client.flights()
        assert (booked.id, booked.state) == (queued["id"], "accepted")
        assert client.stands(booked.reservation)
        assert "no safe launch time" in client.flight(clash.id).notice
        assert "its time has passed" in client.flight(late.id).notice
        assert not alarms(client)
