"""What a regulator can learn from the authority, and what members learn of that."""

from dataclasses import replace

import pytest

from airlane.v1 import regulator_pb2 as pb
from airlane.v1.admin_pb2 import ReadReservationsResponse
from airlane.v1.record_pb2 import LOOKUP_KIND_AUDIT, LOOKUP_KIND_TRACKING, LOOKUP_KIND_WHO
from airlane_client import InvalidInputError, RefusedError, UnavailableError
from airlane_client.reports.history_files import statistics_of
from airlane_client.reports.period import report_on
from airlane_core.model.legs import Window
from airlane_lab.trial.oversight import mismatches
from airlane_node.authority.services.oversight import Oversight
from airlane_node.authority.state import archive
from airlane_node.disclosure import Privacy
from airlane_node.survey.record import survey_document
from simulation.scenes import airborne, cleared, track
from support import amending
from support.callers import regulator
from support.city import square_round
from support.deliveries import NETWORK, SURVEY
from support.federation import S
from support.flying import exactly, land_us, launch_us, position, report
from support.mischief import as_authority, book_unchecked, shifted

DAY_US = 86_400 * S
SECRETS = {"aircraft": "Secret Kite", "purpose": "secret blood"}


@pytest.fixture
def city(simulated):
    return simulated(NETWORK, 2, Privacy.PRIVATE, survey_document(SURVEY))


def who(sim, place, time_us, **options):
    between = time_us - 2 * S, time_us + 2 * S
    found = regulator(sim).who(
        place[:2], between=between, metres=True, **{"radius_m": 20} | options
    )
    return [(it.uss, it.reference, it.basis) for it in found.sightings]


def lookups(sim, member):
    return list(sim.clients[member].lookups(between=(0, sim.now() + S)).lookups)


def report_of(sim, days=1):
    return report_on(regulator(sim), Window(sim.now() - days * DAY_US, sim.now() + DAY_US))


def assert_counts_match(sim, days=1):
    between = sim.now() - days * DAY_US, sim.now() + DAY_US
    histories = {
        f"uss-{number}": statistics_of(client.history(between=between).flights)[0]
        for number, client in enumerate(sim.clients, 1)
    }
    figures = report_of(sim, days).figures
    assert not list(mismatches(figures["members"], histories))
    return figures


def test_who_was_there_is_a_uss_and_a_reference_and_only_that_uss_is_told(city):
    flight = amending.cleared(city, operator=1, **SECRETS)
    for time_us in (launch_us(flight) + 8 * S, launch_us(flight) + 100 * S):  # off and on an airway
        place = amending.place(flight, time_us)
        assert who(city, place, time_us, reason="noise") == [
            ("uss-2", flight.id, pb.SIGHTING_BASIS_CLEARED)
        ]
    assert not who(city, place, time_us + 30 * S)
    assert not who(city, (place[0] + 200, place[1] + 200), time_us)
    assert city.clients[1].history(flight.id).flights[0].aircraft == SECRETS["aircraft"]
    assert not lookups(city, 0)
    assert [(it.regulator, it.kind, it.reason, it.flight_ids) for it in lookups(city, 1)] == [
        ("inspector", LOOKUP_KIND_WHO, "noise", [flight.id])
    ] * 2


def test_an_aircraft_is_found_where_it_flew_before_an_amendment_and_where_it_strayed(city):
    (flight,) = amending.cruising(city, amending.cleared(city))
    flown_us, strayed = launch_us(flight) + 40 * S, position(city, flight)
    strayed = strayed._replace(east_m=strayed.east_m + 150, north_m=strayed.north_m + 150)
    for _ in range(3):
        list(city.clients[0].telemetry([strayed._replace(time_us=city.now())]))
        city.wait(1)
    landing = city.clients[0].land(flight.id)
    assert launch_us(landing) > flown_us
    assert [it[1] for it in who(city, amending.place(flight, flown_us), flown_us)] == [flight.id]
    assert who(city, strayed[2:], strayed.time_us, radius_m=5)[0][2] == pb.SIGHTING_BASIS_REPORTED
    never_us = land_us(flight) - 40 * S
    assert not who(city, amending.place(flight, never_us), never_us)
    (incident,) = assert_counts_match(city)["incidents"]
    assert [it["what"] for it in incident["steps"]] == ["nonconforming", "emergency landing"]


def test_no_answer_goes_out_before_the_lookup_is_on_the_disk(sim):
    flight = cleared(sim)
    sim.fill_disk("authority")
    for ask in (
        lambda: who(sim, position(sim, flight)[2:], launch_us(flight)),
        regulator(sim).audit,
    ):
        with pytest.raises(UnavailableError):
            ask()
    with pytest.raises(UnavailableError):
        report_of(sim)
    sim.fill_disk("authority", is_full=False)
    sim.wait(5)
    sim.fill_disk("node 0")
    figures = report_of(sim).figures
    assert (list(figures["members_unheard"]), figures["all"]["tracked_s"]) == (["uss-1"], None)
    sim.fill_disk("node 0", is_full=False)
    assert LOOKUP_KIND_TRACKING in [it.kind for it in lookups(sim, 1)]


def test_nothing_that_a_regulator_is_sent_names_an_operator_an_aircraft_or_a_purpose(city):
    flight = city.clients[0].reserve(
        city.trip(*amending.FAR, in_s=12, operator="secret", **SECRETS)
    )
    amending.cruising(city, city.clients[0].set_state(flight.id, "activated"))
    report(city, city.clients[0], flight, above_m=30)
    with pytest.raises(RefusedError):
        city.clients[0].reserve(city.trip(*amending.FAR, range_m=1, **SECRETS))
    city.wait(2)
    heard = []

    def tap(caller, service, method, message, *, is_reply):
        heard.extend([message.SerializeToString()] * (caller.member == "inspector"))

    city.wires.tap = tap
    who(city, amending.place(flight, city.now()), city.now(), radius_m=5_000)
    regulator(city).audit()
    report_of(city)
    assert flight.id.encode() in (data := b"".join(heard))
    assert b"secret" not in data.lower()


@pytest.mark.parametrize("privacy", list(Privacy))
def test_the_audit_opens_every_commitment_and_finds_a_conflict(simulated, privacy):
    sim = simulated(privacy=privacy)
    flight, moved = (sim.clients[it].reserve(sim.trip()) for it in (0, 1))
    sim.clients[1].reschedule(moved.id, between=(sim.now() + 2_000 * S, sim.now() + 2_100 * S))
    sim.clients[0].cancel(sim.clients[0].reserve(sim.trip()).id)
    sim.clients[0].set_state(airborne(sim).id, "ended")
    found = regulator(sim).audit(reason="yearly")
    assert (found.faults, found.flights, found.commitments_unopened) == ((), 3, 0)
    assert found.commitments == (0 if privacy is Privacy.OPEN else 2)
    assert [[(it.kind, it.reason) for it in lookups(sim, at)] for at in (0, 1)] == [
        [(LOOKUP_KIND_AUDIT, "yearly")]
    ] * 2
    book_unchecked(sim, shifted(flight.legs, S // 10))
    assert any("smuggled" in it and "m apart" in it for it in regulator(sim).audit().faults)


def test_a_private_authority_can_neither_hide_a_flight_nor_swap_its_route(city):
    flight, hidden = (city.clients[it].reserve(city.trip(*amending.FAR)) for it in (0, 1))
    assert regulator(city).audit().connectors > 0

    def hide(transaction):
        transaction.database.rows("DELETE FROM bookings WHERE id = ?", [hidden.id])

    def swap(transaction):
        booking = transaction.bookings.get("uss-1", flight.id)
        at = next(at for at, it in enumerate(flight.legs) if not it.start)
        booking.stated.legs.lane[at] = next(
            it for it in NETWORK.lanes if it != flight.legs[at].lane
        )
        transaction.bookings.save(replace(booking, signed=transaction.entry.sign(booking.stated)))

    as_authority(city, hide)
    assert regulator(city).audit().commitments_unopened == 1
    as_authority(city, swap)
    assert any(flight.id in it and "commit" in it for it in regulator(city).audit().faults)


def test_commitments_are_checked_after_their_entries_have_left_the_log(simulated):
    sim = simulated(privacy=Privacy.PRIVATE, retention_s=60, snapshot_every_s=60)
    sim.clients[0].reserve(sim.trip(in_s=9_000))
    revision = sim.admin.status().revision
    sim.wait(200)
    assert sim.authority.authority.snapshot_revision >= revision
    found = regulator(sim).audit()
    assert (found.faults, found.commitments, found.commitments_compacted) == ((), 1, 0)


def busy_day(sim):
    one, two = sim.clients
    flight = airborne(sim, 1)
    track(sim, flight, 6)
    track(sim, flight, 3, above_m=30)
    one.set_state(flight.id, "ended")
    held = two.reserve(sim.trip())
    two.cancel(two.reserve(sim.trip()).id)
    with pytest.raises(RefusedError):
        one.reserve(exactly(sim, launch_us(held)))
    period = sim.now(), launch_us(held) + 100 * S
    sim.admin.close_lanes([held.legs[0].lane], between=period, reason="fire")
    sim.wait(5)
    return flight


def counts(figures):
    names = "booked", "flown", "cancelled", "late", "incidents", "refused"
    return {uss: [it[name] for name in names] for uss, it in figures["members"].items()}


@pytest.mark.parametrize("how", ["at once", "restart", "restore", "forgotten"])
def test_the_report_matches_the_members_histories(simulated, how):
    sim = simulated(privacy=Privacy.PRIVATE)
    flight = busy_day(sim)
    if how in ("restart", "restore"):
        sim.back_up_authority()
        sim.restore_authority() if how == "restore" else sim.stop_authority()
        sim.start_authority()
        sim.wait(10)
    elif how == "forgotten":
        sim.advance_to(sim.now() + 5 * DAY_US)
        sim.wait(10)
        assert not sim.authority.authority.bookings.has("uss-1", flight.id)
    figures = assert_counts_match(sim, days=6)
    assert counts(figures) == {"uss-1": [1, 1, 0, 0, 1, 1], "uss-2": [2, 0, 1, 1, 0, 0]}
    assert [it["reason"] for it in figures["closures"]] == ["fire"]
    assert [(it["reference"], it["outcome"]) for it in figures["incidents"]] == [
        (flight.id, "ended off its plan")
    ]
    assert figures["members"]["uss-1"]["conforming_share"] == pytest.approx(6 / 9, abs=0.01)
    assert figures["collisions"]["measured_s"] == pytest.approx(9, abs=0.5)


def test_the_record_goes_with_its_retention_and_the_report_says_so(simulated):
    sim = simulated(record_retention_s=2 * 86_400)
    busy_day(sim)
    sim.advance_to(sim.now() + 5 * DAY_US)
    sim.wait(610)
    figures = report_of(sim, days=6).figures
    assert figures["all"]["booked"] == figures["all"]["refused"] == 0 and not figures["closures"]
    assert figures["kept_since_us"] > figures["period"]["start_us"]


def test_a_closure_is_recorded_for_as_long_as_it_stood(city):
    began_us, ring = city.now(), square_round((0, 0), 50)
    closure = city.admin.close_lanes(between=(began_us, began_us + DAY_US), polygons=[ring])
    never = city.admin.close_lanes(between=(began_us + 900 * S, began_us + DAY_US), polygons=[ring])
    city.wait(30)
    for it in (closure, never):
        city.admin.reopen(it.block.id)
    (found,) = report_of(city).figures["closures"]
    assert found["end_us"] - found["start_us"] == pytest.approx(30 * S, abs=S)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"radius_m": 5_001}, "5,000 m at most"),
        ({"radius_m": float("nan")}, "radius"),
        ({"between": (0, 3_601 * S)}, "an hour at most"),
        ({"reason": "x" * 501}, "500 characters"),
    ],
)
def test_a_lookup_past_a_limit_is_refused(sim, options, cause):
    with pytest.raises(InvalidInputError, match=cause):
        regulator(sim).who((0, 0), **{"between": (0, S), "metres": True} | options)


def test_a_diversion_is_an_incident_and_going_round_a_closure_is_not(city):
    diverted, detoured = amending.cruising(
        city, amending.cleared(city), amending.cleared(city, operator=1, auto_amend=True)
    )
    city.clients[0].divert(diverted.id)
    ring = square_round(amending.place(detoured, city.now() + 70 * S), 60)
    city.admin.close_lanes(between=(city.now(), city.now() + 900 * S), polygons=[ring])
    city.wait(2)
    figures = assert_counts_match(city)
    assert [(it["reference"], it["outcome"]) for it in figures["incidents"]] == [
        (diverted.id, "diverted")
    ]
    assert figures["gave_way"] == 1


def test_a_flight_cannot_be_passed_off_as_an_earlier_version(simulated, monkeypatch):
    sim, honest = simulated(privacy=Privacy.PRIVATE), Oversight.reservations
    sim.clients[0].reserve(sim.trip())

    def lying(self):
        return (ReadReservationsResponse(earlier=it.reservations) for it in honest(self))

    monkeypatch.setattr(Oversight, "reservations", lying)
    assert regulator(sim).audit().commitments_unopened == 1


def test_a_move_is_still_accounted_for_after_the_first_snapshot(simulated):
    sim = simulated(privacy=Privacy.PRIVATE)
    flight = sim.clients[0].reserve(sim.trip(in_s=9_000))
    sim.clients[0].reschedule(flight.id, between=(sim.now() + DAY_US, sim.now() + 2 * DAY_US))
    sim.advance_to(sim.now() + 7_300 * S)
    sim.wait(5)
    assert sim.authority.authority.snapshot_revision
    assert regulator(sim).audit().commitments_unopened == 0


def test_one_members_refusals_cannot_fill_the_disk(sim, monkeypatch):
    monkeypatch.setattr(archive, "MAX_REFUSALS", 3)
    taken = exactly(sim, launch_us(sim.clients[0].reserve(sim.trip())))
    for member in (0,) * 5 + (1,):
        with pytest.raises(RefusedError):
            sim.clients[member].reserve(taken)
    assert [it["refused"] for it in report_of(sim).figures["members"].values()] == [3, 1]


def test_a_member_whose_flights_lose_their_slots_shows_in_the_report(sim):
    flight = sim.clients[1].reserve(sim.trip(span_s=0))
    sim.admin.set_priority("uss-1", granted=True)
    sim.clients[0].reserve(exactly(sim, launch_us(flight), priority=True))
    sim.wait(2)
    assert [it["displaced"] for it in assert_counts_match(sim)["members"].values()] == [0, 1]
