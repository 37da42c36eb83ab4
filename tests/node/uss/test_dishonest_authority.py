"""Each way of cheating ends in an alarm, and in a file that proves it with no node running."""

import shutil

import pytest

from airlane.v1.authority_pb2 import GetBookingRequest
from airlane.v1.log_pb2 import EVIDENCE_KIND_DROPPED, Evidence, LogEntry
from airlane.v1.reservation_pb2 import Reservation
from airlane_core.model.errors import RefusedError, VerificationError
from airlane_core.trust.evidence import confirm
from airlane_lab.servers import ANY_PORT
from airlane_node.airspace.network import Rules
from airlane_node.authority.operations import recovery
from airlane_node.authority.server import running_authority
from airlane_node.authority.services.authority_service import AuthorityServicer
from airlane_node.authority.settings import AuthoritySettings
from airlane_node.authority.state.booking_store import Booking
from airlane_node.authority.state.entry_draft import EntryDraft
from airlane_node.scheduling.placement import slot_of
from airlane_node.transport.settings import set_setting
from airlane_node.uss.background import missing_flights
from support.callers import ask_authority
from support.commands import run, run_json
from support.federation import Federation, S, eventually
from support.mischief import (
    alarms,
    as_authority,
    book_unchecked,
    compact,
    log_of,
    open_alarm,
    shifted,
)
from support.oracle import make_network

MAX_EVIDENCE_BYTES = 20_000


def proven(fed, index=0):
    """Save the node's evidence, stop the node, and return what `airlane verify` says it proves."""
    alarm = open_alarm(fed.clients[index])
    profile, path = ("--profile", fed.box.profiles[index]), fed.box.folder / "evidence.json"
    run("airlane", *profile, "alarm", alarm.id, "--save", path)
    fed.stop_node(index)
    verdict = run_json("airlane", *profile, "verify", path)
    assert (verdict["kind"], verdict["proves"]) == ("evidence", alarm.message)
    print(f"{path.stat().st_size:,} bytes of evidence")
    assert path.stat().st_size < MAX_EVIDENCE_BYTES
    return verdict["proves"]


def test_a_conflict_in_a_lane_is_proven_by_every_node_and_faulted_by_the_audit(tmp_path):
    with Federation(tmp_path) as fed:
        client, profile = fed.clients[0], ("--profile", fed.box.profiles[1])
        flight = client.reserve(fed.trip())
        client.cancel(client.reserve(fed.trip(in_s=2_000)).id)
        fed.sync()
        report = run_json("airlane", *profile, "audit")
        assert (report["sound"], report["records"]) == (True, 2 * len(flight.legs))
        book_unchecked(fed, shifted(flight.legs, 6 * S - 1))
        fed.sync()
        assert "conflicts with" in run("airlane", *profile, "audit", code=1).stdout
        assert alarms(fed.clients[1])[0].has_evidence
        assert "in conflict with" in proven(fed)


def test_a_conflict_at_a_crossing_is_proven(tmp_path):
    points = {"w": (-300, 0), "e": (300, 0), "s": (0, -300), "n": (0, 300), "x": (0, 0)}
    rules = Rules(headway_s=6, headway_m=0, separation_m=10, tolerance_s=0.5)
    crossroads = make_network(points, ["wx", "xe", "sx", "xn"], "wesn", rules)
    with Federation(tmp_path, crossroads, operators=1) as fed:
        client = fed.clients[0]
        flight = client.reserve(fed.trip("w", "e"))
        legs = zip(flight.legs, ["sx", "xn"], strict=True)
        across = [leg._replace(lane=lane) for leg, lane in legs]
        book_unchecked(fed, shifted(across, -6 * S), "just-clear")
        fed.sync()
        assert not alarms(client)
        assert not client.audit().faults
        book_unchecked(fed, shifted(across, 2 * S))
        fed.sync()
        assert client.audit().faults
        assert "lane sx" in proven(fed)


def test_a_conflict_with_a_record_of_the_snapshot_is_proven(tmp_path):
    with Federation(tmp_path, operators=1, retention_s=1) as fed:
        flight = fed.clients[0].reserve(fed.trip(in_s=9_000))
        compact(fed)
        eventually(lambda: fed.nodes[0].node.replica.snapshot_revision)
        report = fed.clients[0].audit()
        assert (report.faults, report.entries, report.records) == ((), 0, len(flight.legs))
        book_unchecked(fed, flight.legs)
        fed.sync()
        assert fed.clients[0].audit().faults
        assert "in conflict with" in proven(fed)


def never_own_up(monkeypatch):
    monkeypatch.setattr(recovery, "hold", lambda *_: None)
    monkeypatch.setattr(recovery, "_note_fork", lambda *_: False)
    monkeypatch.setattr(recovery, "_note_if_lost", lambda *_: None)


def copy_of_authority(fed):
    fed.stop_authority()
    folder = shutil.copytree(fed.box.authority.config.parent, fed.box.folder / "twin")
    fed.start_authority()
    fed.sync()
    return folder


@pytest.mark.parametrize("new_entries", [1, 2, 3], ids=["shorter", "as long", "longer"])
def test_a_rewritten_history_is_proven(tmp_path, monkeypatch, new_entries):
    with Federation(tmp_path, operators=1) as fed:
        earlier = copy_of_authority(fed)
        flight, _ = (fed.clients[0].reserve(fed.trip()) for _ in range(2))
        fed.sync()
        fed.stop_node(0)
        fed.stop_authority()
        shutil.copytree(earlier, fed.box.authority.config.parent, dirs_exist_ok=True)
        never_own_up(monkeypatch)
        fed.start_authority()
        fed.admin.resume()
        for number in range(new_entries):
            book_unchecked(fed, shifted(flight.legs, number * 60 * S), f"rewritten-{number}")
        fed.start_node(0)
        assert "two different histories" in proven(fed)
        if new_entries == 3:  # going on with the authority's version shows what it dropped
            for path in fed.box.nodes[0].config.parent.glob("replica.db*"):
                path.unlink()
            fed.start_node(0)
            fed.sync()
            _fork, *lost = (it.message for it in alarms(fed.clients[0]))
            assert "as another booking's" in lost[0] and "left it out of the log" in lost[1]
            for alarm in alarms(fed.clients[0]):
                fed.clients[0].acknowledge(alarm.id)
            assert fed.clients[0].reserve(fed.trip()).legs


def test_two_histories_shown_to_two_nodes_are_proven_by_both(tmp_path):
    with Federation(tmp_path) as fed:
        config = copy_of_authority(fed) / fed.box.authority.config.name
        set_setting(config, "listen", ANY_PORT)
        first = fed.authority
        twin = fed._start("a twin", config, running_authority(AuthoritySettings.load(config)))
        trip, booked = fed.trip(), []
        fed.stop_node(1)
        booked.append(fed.clients[0].reserve(trip))
        fed.sync()
        fed.stop_node(0)
        fed.authority = twin
        fed.start_node(1)
        booked.append(fed.clients[1].reserve(trip))
        fed.sync()
        assert booked[0].legs == booked[1].legs
        assert not alarms(fed.clients[1])
        fed.authority = first
        fed.start_node(0)
        assert open_alarm(fed.clients[1]).has_evidence
        assert "two different histories" in proven(fed)


def test_a_reservation_whose_entry_lacks_its_legs_is_proven(tmp_path, monkeypatch):
    with Federation(tmp_path, operators=1) as fed:
        monkeypatch.setattr(EntryDraft, "publish", lambda *_: None)
        flight = fed.clients[0].reserve(fed.trip())
        assert f"signed reservation {flight.id}" in proven(fed)


def test_a_reservation_whose_entry_never_comes_is_proven_across_a_restart(tmp_path, monkeypatch):
    with Federation(tmp_path, operators=1) as fed:
        monkeypatch.setattr(EntryDraft, "seal", lambda _: None)
        never_own_up(monkeypatch)
        flight = fed.clients[0].reserve(fed.trip())
        fed.stop_node(0)
        fed.start_node(0)
        fed.advance_to(fed.now() + 61 * S)
        assert f"signed reservation {flight.id}" in proven(fed)


def rob(fed, monkeypatch, in_s):
    """Take one flight's last leg out of the log, between honest changes."""
    client = fed.clients[0]
    kept, cancelled, robbed = (client.reserve(fed.trip(in_s=in_s)) for _ in range(3))
    as_authority(fed, lambda transaction: transaction.entry.publish(0, [robbed.legs[-1]], []))
    client.cancel(cancelled.id)
    monkeypatch.setattr(missing_flights, "_PERIOD_S", 0)
    return kept, robbed


@pytest.mark.parametrize("in_s", [300, 500_000])
def test_legs_taken_out_of_the_log_with_no_word_are_proven(tmp_path, monkeypatch, in_s):
    with Federation(tmp_path, operators=1) as fed:
        kept, robbed = rob(fed, monkeypatch, in_s)
        assert fed.clients[0].stands(kept.reservation)
        assert f"took legs of reservation {robbed.id} out of the log" in proven(fed)


def test_an_authority_that_signs_no_standing_is_proven_by_its_clearance(tmp_path, monkeypatch):
    honest = AuthorityServicer.get_booking

    async def evasive(self, request, caller):
        request.wants_standing = False
        return await honest(self, request, caller)

    monkeypatch.setattr(AuthorityServicer, "get_booking", evasive)
    monkeypatch.setattr(missing_flights, "_PATIENCE_S", 0.1)
    with Federation(tmp_path, operators=1) as fed:
        client, (_, robbed) = fed.clients[0], rob(fed, monkeypatch, 60)
        alarm = open_alarm(client)
        assert f"{robbed.id} is no longer in the log" in alarm.message and not alarm.has_evidence
        client.acknowledge(alarm.id)
        client.set_state(robbed.id, "activated")
        assert f"took legs of reservation {robbed.id} out of the log" in proven(fed)


def test_an_honest_removal_cannot_be_passed_off_as_a_dropped_one(tmp_path):
    with Federation(tmp_path, operators=1) as fed:
        client, trip = fed.clients[0], fed.trip()

        def word_on(flight):
            request = GetBookingRequest(id=flight.id, wants_standing=True)
            answer = ask_authority(fed, "GetBooking", request)
            return answer.reservation, answer.standing

        first = client.reserve(trip)
        booked, stood = word_on(first)
        client.cancel(first.id)
        removal = log_of(fed)[fed.admin.status().revision]
        cancelled, stands_cancelled = word_on(first)
        again, stands_again = word_on(client.reserve(trip))  # the very same legs
        charter = LogEntry.FromString(log_of(fed)[1].payload).charter
        for statements, why in [
            ([booked, removal], "may have been changed before"),
            ([booked, removal, stood], "may have been changed before"),
            ([booked, removal, stands_cancelled], "the standing is another's"),
            ([cancelled, removal, stands_cancelled], "holds no slot"),
            ([again, removal, stands_again], "came before the booking"),
        ]:
            framing = Evidence(kind=EVIDENCE_KIND_DROPPED, statements=statements, charter=charter)
            with pytest.raises(VerificationError, match=why):
                confirm(framing, client.profile.trust)


@pytest.mark.parametrize("hides_holders", [False, True])
def test_the_same_legs_given_twice_and_logged_once_are_proven(tmp_path, hides_holders):
    def twice(transaction):
        first, second = (Reservation(id=f"f{n}", uss=f"uss-{n}") for n in (1, 2))
        transaction.book(first, slot, 0, b"")
        second.MergeFrom(first)
        second.id, second.uss = "f2", "uss-2"
        transaction.bookings.save(Booking(second, transaction.entry.sign(second)))
        if hides_holders:
            transaction.entry._holders = [b""] * len(slot.plan.lanes)

    with Federation(tmp_path) as fed:
        slot = slot_of(fed.clients[0].windows(fed.trip()).legs)
        as_authority(fed, twice)
        assert (
            eventually(fed.clients[0].flights)[0].legs == eventually(fed.clients[1].flights)[0].legs
        )
        fed.sync()
        assert bool(alarms(fed.clients[0])) == hides_holders
        assert "reservation f2, but at revision 4 logged its legs as another" in proven(fed, 1)


def test_a_proven_alarm_stops_bookings_until_it_is_acknowledged(tmp_path):
    with Federation(tmp_path, operators=1) as fed:
        book_unchecked(fed, fed.clients[0].reserve(fed.trip()).legs)
        alarm, profile = open_alarm(fed.clients[0]), ("--profile", fed.box.profiles[0])
        fed.stop_node(0)
        fed.start_node(0)
        with pytest.raises(RefusedError, match=f"until alarm {alarm.id} is acknowledged"):
            fed.clients[0].reserve(fed.trip())
        assert alarm.id in run("airlane", *profile, "status", code=1).stdout
        run("airlane", *profile, "alarm", alarm.id, "--acknowledge")
        assert fed.clients[0].reserve(fed.trip()).state == "accepted"


def test_a_signed_entry_that_cannot_be_read_is_not_kept(tmp_path):
    def ragged(transaction):
        transaction.entry.publish(0, [], [])
        transaction.entry._entry.added.lane.append("a lane with no times")

    with Federation(tmp_path, operators=1) as fed:
        revision = fed.clients[0].status().revision
        as_authority(fed, ragged)
        assert "the authority sent a false log" in open_alarm(fed.clients[0]).message
        fed.stop_authority()
        fed.stop_node(0)
        fed.start_node(0)
        assert fed.clients[0].status().revision == revision
