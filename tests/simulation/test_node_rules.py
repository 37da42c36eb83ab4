"""What a node says to the authority about an aircraft, and when."""

from dataclasses import replace

import pytest

from airlane.v1.authority_pb2 import SlotRequest
from airlane.v1.common_pb2 import POLICY_EXACT, Plan, Window
from airlane.v1.flight_pb2 import Trip
from airlane_client import (
    InvalidInputError,
    Position,
    RefusedError,
    SeaLevelPosition,
    StaleVersionError,
    UnavailableError,
)
from airlane_core.encoding.wire import records_from
from airlane_core.rpc.methods import method_for
from airlane_lab.virtual.wires import LOST_REQUEST, Fate
from airlane_node.scheduling.plan import plan_at_speeds
from airlane_node.uss.flights import asked
from simulation.road import on_road, road
from simulation.scenes import state_of, stated
from support.federation import S
from support.flying import blocks, land_us, lanes_of, launch_us, when


def flying(sim, at_s, *, is_cleared=True):
    flight = on_road(sim, in_s=5)
    if is_cleared:
        sim.clients[0].set_state(flight.id, "activated")
    sim.advance_to(launch_us(flight) + round(at_s * S))
    return flight


def seen_at(sim, flight, east_m=None, north_m=0, *, then_s=0.1):
    """By default, where it should be."""
    due_m = min(max((sim.now() - launch_us(flight)) / S * 10, 0), 800)
    position = Position(flight.id, sim.now(), due_m if east_m is None else east_m, north_m, 0)
    (verdict,) = sim.clients[0].telemetry([position])
    sim.wait(then_s)
    return verdict


def overhear(sim, method="ReportRisk"):
    heard, link = [], sim.nodes[0].node.authority
    call = link.call
    link.call = lambda request, kind, *rest: (
        heard.extend([request] * (method_for(type(request), kind).name == method))
        or call(request, kind, *rest)
    )
    return heard


@pytest.mark.parametrize(
    ("east_m", "north_m", "from_leg", "late_s", "nearby"),
    [
        (450, 0, 1, 5, ["cd"]),
        (429, 0, 1, 7.1, ["cd", "bc", "cx"]),
        (100, 0, 0, 40, ["ab"]),
        (700, 0, 1, -20, ["de"]),
        (100, 71, 0, 40, ["pq"]),
        (100, 69, 0, 40, []),
    ],
)
def test_a_report_says_where_on_its_route_it_is(street, east_m, north_m, from_leg, late_s, nearby):
    flight, heard = flying(street, 50), overhear(street)
    seen_us = street.now()
    seen_at(street, flight, east_m, north_m)
    (report,) = heard
    assert (report.from_leg, report.nearby_lanes, report.seen_us) == (from_leg, nearby, seen_us)
    assert (report.late_us / S, report.contingent) == (pytest.approx(late_s), False)

    street.stop_node(0)
    street.start_node(0)
    heard = overhear(street)
    street.clients[0].set_state(flight.id, "contingent")
    report.contingent = True
    report.booking.CopyFrom(heard[-1].booking)
    assert heard[-1] == report


def test_it_reports_again_only_for_news_or_every_10_s(street):
    flight, heard = flying(street, 21), overhear(street)
    for _ in range(8):
        seen_at(street, flight, north_m=40, then_s=1)
    assert len(heard) == 1
    for _ in range(3):
        seen_at(street, flight, north_m=40, then_s=1)
    assert len(heard) == 2
    for count, east_m, north_m in (
        (2, 305, 40),
        (3, 299, 40),
        (4, 299, 0),
        (5, 190, 0),
        (5, 190, 0),
    ):
        seen_at(street, flight, east_m, north_m)
        assert len(heard) == count, (east_m, north_m)


def test_a_position_is_judged_or_says_why_not(street):
    client, flight = street.clients[0], flying(street, 10)
    assert (seen_at(street, flight, north_m=1.9).conforming, state_of(street, flight)) == (
        True,
        "activated",
    )
    verdict = seen_at(street, flight, north_m=2.1)
    assert verdict == (flight.id, False, pytest.approx(2.1), "nonconforming", "")
    now_us, far, gone = street.now(), on_road(street, in_s=600), on_road(street, in_s=700)
    client.cancel(gone.id)
    verdicts = client.telemetry(
        [
            Position(flight.id, now_us - 59 * S, 0, 0, 0),
            Position(flight.id, now_us - 61 * S, 0, 0, 0),
            Position(flight.id, now_us, 0, 2e6, 0),
            SeaLevelPosition(flight.id, now_us, 0, 0, 0),
            Position(gone.id, now_us, 0, 0, 0),
            Position(far.id, now_us, 50, 0, 0),
        ]
    )
    causes = "", "last minute", "near the network", "no terrain", "is cancelled", "two minutes"
    for verdict, cause in zip(verdicts, causes, strict=True):
        assert cause in verdict.error and bool(cause) == bool(verdict.error)


def test_a_node_may_keep_a_tighter_tolerance(street):
    node, flight = street.nodes[0].node, flying(street, 10)
    node.telemetry.tolerance_m = 1
    assert not seen_at(street, flight, north_m=1.5).conforming and not blocks(street)
    seen_at(street, flight, north_m=6.1)
    assert blocks(street)


@pytest.mark.parametrize(
    ("seen_s", "is_cleared", "state"),
    [
        (-2, True, "nonconforming"),
        (-2, False, "accepted"),
        (1, False, "nonconforming"),
        (79, True, "nonconforming"),
        (81, True, "activated"),
    ],
)
def test_silence_counts_only_while_it_may_be_aloft(street, seen_s, is_cleared, state):
    flight = flying(street, seen_s, is_cleared=is_cleared)
    seen_at(street, flight, then_s=11)
    assert state_of(street, flight) == state
    rows = street.nodes[0].node.store.database.rows("SELECT id FROM watches")
    assert len(rows) == (state == "nonconforming")


def test_its_progress_is_stored_every_few_seconds(street):
    flight = flying(street, 38)
    for _ in range(8):
        seen_at(street, flight, then_s=1)
    street.stop_node(0)
    street.start_node(0)
    heard = overhear(street)
    street.wait(11)
    assert (heard[0].from_leg, heard[0].nearby_lanes) == (1, [])
    assert heard[0].seen_us > launch_us(flight) + 40 * S


@pytest.mark.parametrize(("north_m", "state"), [(3, "activated"), (30, "nonconforming")])
def test_after_its_landing_time_only_an_off_plan_aircraft_that_nobody_heard_of_recovers(
    street, north_m, state
):
    flight = flying(street, 79)
    seen_at(street, flight, north_m=north_m, then_s=1)
    for _ in range(5):
        seen_at(street, flight, then_s=1)
    assert (state_of(street, flight), bool(blocks(street))) == (state, state != "activated")


def test_one_that_deviates_while_its_recovery_is_answered_stays_blocked(street):
    flight = flying(street, 10)
    seen_at(street, flight, north_m=30)
    street.afflict("Activate", Fate(reply_s=2))
    for _ in range(4):
        seen_at(street, flight, then_s=1)
    assert not blocks(street)
    seen_at(street, flight, north_m=30, then_s=2)
    assert state_of(street, flight) == "nonconforming" and blocks(street)


def test_a_second_deviation_has_a_minute_and_a_benefit_of_doubt_of_its_own(street):
    flight = flying(street, 1)
    seen_at(street, flight, north_m=30)
    for _ in range(5):
        seen_at(street, flight, then_s=1)
    street.advance_to(street.now() + 8 * S)
    seen_at(street, flight, north_m=3, then_s=1)
    assert not blocks(street)
    street.advance_to(street.now() + 55 * S)
    street.wait(1)
    assert state_of(street, flight) == "nonconforming"
    street.advance_to(street.now() + 3 * S)
    assert (
        "over a minute"
        in when(street.clients[0], flight, lambda it: it.state == "contingent").notice
    )


def test_a_slight_deviation_is_reported_once_its_operator_declares_it(street):
    client, flight = street.clients[0], flying(street, 10)
    seen_at(street, flight, north_m=3)
    assert client.set_state(flight.id, "nonconforming").notice == "declared by its operator"
    assert blocks(street)
    street.admin.close_lanes(["de"], between=(street.now(), street.now() + 900 * S))
    seen_at(street, flight)
    assert client.set_state(flight.id, "activated").notice.endswith("which is blocked")


def test_one_seen_on_its_reservation_in_the_air_recovers_though_it_was_never_cleared(street):
    flight = flying(street, 10, is_cleared=False)
    seen_at(street, flight, north_m=3)
    seen_at(street, flight)
    assert street.clients[0].set_state(flight.id, "activated").reservation.state == "active"


@pytest.mark.parametrize(("north_m", "late_s"), [(0, 5), (30, 8), (390, 35)])
@pytest.mark.parametrize("restart", [False, True])
def test_a_landing_route_allows_for_getting_back_to_the_route(street, north_m, late_s, restart):
    flight = flying(street, 15)
    seen_at(street, flight, 100, north_m)
    if restart:  # which forgets how far off the route it was
        street.stop_node(0)
        street.start_node(0)
    heard = overhear(street, "Divert")
    street.afflict("Divert", LOST_REQUEST)
    with pytest.raises(UnavailableError):
        street.clients[0].divert(flight.id)
    delay = heard[0].diversions[0].delay
    assert (delay.start_us / S, delay.end_us - delay.start_us) == (
        pytest.approx(5 if restart else late_s),
        30 * S,
    )


def test_a_change_must_name_the_current_version(street):
    client, flight = street.clients[0], on_road(street, in_s=600)
    with pytest.raises(InvalidInputError, match="must name the version"):
        client.cancel(flight.id, version=0)
    with pytest.raises(StaleVersionError, match="at version 1, not 2"):
        client.cancel(flight.id, version=2)
    street.afflict("WatchBookings", Fate(reply_s=None))
    street.admin.close_lanes(["ab"], between=(street.now(), street.now() + 900 * S))
    with pytest.raises(StaleVersionError, match="just been changed"):
        client.cancel(flight.id, version=1)
    queued = client.flight(flight.id)
    with pytest.raises(RefusedError, match="only an accepted one"):
        client.reschedule(flight.id, between=(street.now(), street.now() + S))
    cancelled = client.cancel(flight.id, version=2)
    assert (queued.state, cancelled.version, cancelled.notice) == (
        "queued",
        3,
        "cancelled while it held no slot",
    )
    when(client, flight, lambda it: it.reservation.state == "cancelled")


def test_flights_queued_together_are_cancelled_together(street):
    client = street.clients[0]
    street.stop_authority()
    first, second = client.reserve_all([street.trip("a", "e"), street.trip("p", "q")], queue=True)
    other = client.reserve(street.trip("r", "s"), queue=True)
    client.cancel(first.id)
    assert client.flight(second.id).notice == f"cancelled with {first.id}"
    assert [it.id for it in client.flights()] == [other.id]


def test_a_reschedule_takes_the_new_times_policy_and_speed_and_no_old_ones(street):
    client, t = street.clients[0], street.now() // S * S
    trip = street.trip(
        "a", "e", between=(t + 600 * S, t + 700 * S), desired=t + 650 * S, arrive_by=t + 800 * S
    )
    flight = client.reserve(replace(trip, speed_mps=None, speeds_mps=[10] * 4))
    between = t + 1_000 * S, t + 1_200 * S
    for options, launch_s, land_s in (
        ({}, 1_000, 1_080),
        ({"desired": t + 1_100 * S}, 1_100, 1_180),
        ({"desired": t + 1_100 * S, "policy": "earliest"}, 1_000, 1_080),
        ({"desired": t + 1_100 * S, "arrive_by": t + 1_150 * S}, 1_070, 1_150),
        ({"speed_mps": 20}, 1_000, 1_040),
        ({}, 1_000, 1_040),
    ):
        moved = client.reschedule(flight.id, between=between, **options)
        assert (launch_us(moved), land_us(moved)) == (t + launch_s * S, t + land_s * S)


def test_a_reschedule_keeps_the_turnarounds_with_flights_that_still_have_slots(street):
    client, t = street.clients[0], street.now() // S * S
    out, back = client.reserve_all(
        [
            street.trip("p", "q", between=(t + 600 * S, t + 600 * S), speed_mps=10),
            street.trip(
                "r", "s", between=(t + 700 * S, t + 700 * S), speed_mps=10, turnaround_s=30
            ),
        ]
    )

    def moved_s(flight, first_s, last_s, **options):
        between = t + first_s * S, t + last_s * S
        return (launch_us(client.reschedule(flight.id, between=between, **options)) - t) / S

    assert moved_s(out, 600, 900, desired=t + 900 * S, arrive_by=t + 660 * S) == 640
    assert moved_s(out, 600, 900, desired=t + 900 * S, arrive_by=t + 999 * S) == 650
    assert moved_s(back, 500, 900) == 700
    with pytest.raises(RefusedError, match="must land by"):
        moved_s(out, 670, 900)
    with pytest.raises(RefusedError, match="cannot launch before"):
        moved_s(back, 500, 699)
    client.cancel(out.id)
    assert moved_s(back, 500, 699) == 500


def test_a_flight_recovered_from_the_authority_moves_on_its_own_lanes_and_speeds(street):
    flight = on_road(street, in_s=600, to_site="x")
    street.stop_node(0)
    for path in street.box.nodes[0].config.parent.glob("flights.db*"):
        path.unlink()
    street.start_node(0)
    street.wait(1)
    moved = street.clients[0].reschedule(flight.id, between=(street.now() + 900 * S,) * 2)
    assert (lanes_of(moved), land_us(moved) - launch_us(moved)) == (lanes_of(flight), 60 * S)
    assert stated(street, flight).version == 2


def test_only_legs_of_a_plan_and_time_that_were_asked_for_answer_a_question():
    network = road()
    slot = SlotRequest(
        plans=[Plan(lanes=["pq"], speeds_mps=[speed]) for speed in (10, 20)],
        window=Window(start_us=100 * S, end_us=200 * S),
        desired_us=150 * S,
    )

    def answers(question, launch_s, speed_mps=10):
        legs = plan_at_speeds(network, ["pq"], [float(speed_mps)]).legs(launch_s * S)
        return asked.answered_by([question], records_from(legs)) == question

    plans = [plan_at_speeds(network, ["pq"], [it]) for it in (10.0, 20.0)]
    plain = asked.Asked.of(slot, plans)
    assert [answers(plain, it) for it in (99, 100, 200, 201)] == [False, True, True, False]
    assert answers(plain, 150, 20) and not answers(plain, 150, 15)
    slot.arrive_by_us = 160 * S
    hurried = asked.Asked.of(slot, plans, Trip(purpose="new"))
    assert [answers(hurried, it) for it in (140, 141)] == [True, False]
    slot.policy = POLICY_EXACT
    assert [answers(asked.Asked.of(slot, plans), it, 20) for it in (149, 150)] == [False, True]

    kept = asked.from_text(asked.to_text(asked.with_another([plain], hurried)))
    assert [it.trip for it in kept] == [None, Trip(purpose="new")]
    legs = plan_at_speeds(network, ["pq"], [10.0]).legs(100 * S)
    assert asked.answered_by(kept, records_from(legs)) == hurried
    assert (
        asked.with_another(kept, plain)
        == asked.with_another(kept, replace(plain, start_us=101 * S))
        == kept
    )
    assert len(asked.with_another(kept, replace(plain, start_us=99 * S))) == 3
    assert asked.with_another([plain] * 32, hurried) == [plain] * 31 + [hurried]
