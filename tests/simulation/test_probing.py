"""The budget of probes, and the grid on which members are answered."""

import random
from dataclasses import replace

import pytest

from airlane.v1.authority_pb2 import (
    AuthorityServiceGetWindowsRequest,
    AuthorityServiceRescheduleRequest,
    WithdrawRequest,
)
from airlane_client import InvalidInputError, LimitError, NotFoundError, RefusedError
from airlane_node.authority.operations.diverting import ASSURED_DIVERSIONS
from airlane_node.authority.state import budgets
from airlane_node.disclosure import Privacy, privacy
from airlane_node.ledger.network_wire import plan_message
from airlane_node.scheduling.placement import slot_of
from simulation.scenes import airborne, as_member, cleared, state_of, with_reply_lost
from support.federation import S
from support.flying import exactly, launch_us

ALLOWANCE, HOUR_US = 4, 3_600 * S
PRIVATE_MODES = [it for it in Privacy if it is not Privacy.OPEN]


@pytest.fixture
def private(simulated, monkeypatch, request):
    monkeypatch.setattr(privacy, "PROBES_AT_FIRST", ALLOWANCE)
    monkeypatch.setattr(privacy, "PROBES_PER_HOUR", 1e-6)
    return simulated(privacy=getattr(request, "param", Privacy.PRIVATE))


def budget(sim, index=0):
    return sim.admin.status().budgets[index]


def probe(sim, in_s=600):
    sim.clients[0].cancel(sim.clients[0].reserve(sim.trip(in_s=in_s)).id)


def refused(sim, flight, **options):
    with pytest.raises(RefusedError):
        sim.clients[0].reserve(exactly(sim, launch_us(flight) + S), **options)


@pytest.mark.parametrize("private", PRIVATE_MODES, indirect=True)
@pytest.mark.parametrize("way", ["refusal", "cancellation", "move", "refused move"])
def test_each_way_of_probing_runs_out_and_the_administrator_sees_who(private, way):
    sim, (one, two) = private, private.clients
    theirs, own = two.reserve(sim.trip()), one.reserve(sim.trip(in_s=3_000))

    def move(number):
        at_us = launch_us(theirs) + (number if way == "refused move" else 9_000 * S)
        one.reschedule(own.id, between=(at_us, at_us))

    for number in range(ALLOWANCE):
        if way == "cancellation":
            probe(sim)
        elif way == "refusal":
            refused(sim, theirs)
        elif way == "move":
            move(number)
        else:
            with pytest.raises(RefusedError):
                move(number)
    for more in (lambda: probe(sim), lambda: move(99)):
        with pytest.raises(LimitError, match="uss-1 has used up its budget"):
            more()
    assert [(it.probes, it.turned_away) for it in sim.admin.status().budgets] == [(4, 2), (0, 0)]
    assert one.cancel(own.id).state == "cancelled"  # airspace can always be given back
    assert two.reserve(sim.trip()).legs
    assert [sim.admin.grant_probes("uss-1", 2).left for _ in range(2)] == [2, 2]
    probe(sim)


def test_an_operator_that_changes_a_fifth_of_its_flights_never_meets_it(private):
    sim, client, rng = private, private.clients[0], random.Random(1)
    flights = []
    for number in range(150):  # all booked before any is flown
        flights.append(client.reserve(sim.trip(in_s=200 + 20 * number, span_s=20)))
        if number % 5 == 4 and rng.random() < 0.5:
            client.cancel(flights.pop().id)
        elif number % 5 == 4:
            start_us = launch_us(flights[-1]) + 7 * S
            flights[-1] = client.reschedule(flights[-1].id, between=(start_us, start_us + 5 * S))
    for flight in flights[:60]:
        sim.advance_to(launch_us(flight) - S)
        client.set_state(flight.id, "activated")
        assert budget(sim).left >= 1
    assert budget(sim).flown > 50 and not budget(sim).turned_away


def test_only_a_flight_that_is_flown_earns(private):
    sim, client = private, private.clients[0]
    flown, ended, _no_show = (
        cleared(sim),
        cleared(sim, in_s=40),
        client.reserve(sim.trip(in_s=60)),
    )
    assert (budget(sim).held, budget(sim).left) == (3, ALLOWANCE)
    client.set_state(ended.id, "ended")
    sim.wait_until(flown.legs[-1].exit_us - S)
    client.set_state(flown.id, "ended")
    sim.wait(90)
    found = budget(sim)
    assert (found.flown, found.probes, found.held, found.left) == (1, 2, 0, ALLOWANCE - 1.5)


def test_bookings_for_next_week_do_not_pay_for_a_look_at_today(private):
    sim = private
    for number in range(20):
        sim.clients[0].reserve(sim.trip(in_s=600_000 + 60 * number))
    for _ in range(ALLOWANCE):
        probe(sim, in_s=30)
    sim.wait(31)
    sim.stop_authority()
    sim.start_authority()
    sim.sync()
    with pytest.raises(LimitError):
        probe(sim, in_s=600_000)


def test_the_allowance_comes_back_with_time_but_no_more(simulated):
    sim = simulated(privacy=Privacy.PRIVATE)
    for _ in range(15):
        probe(sim, in_s=30)
    sim.wait(31)
    cleared(sim)
    for hours, left in ((0.5, 90.5), (0.5, 95.5), (48, 100)):
        sim.advance_to(sim.now() + round(hours * HOUR_US))
        assert budget(sim).left == pytest.approx(left, abs=0.2)
    sim.clients[0].reserve(sim.trip())  # which closes those hours
    assert (budget(sim).left, budget(sim).probes, budget(sim).flown) == (100, 15, 1)


def next_hour_us(sim, later=0):
    return (sim.now() // HOUR_US + 1 + later) * HOUR_US


def book_hour(sim, start_us, count, member=0, sites=("s1", "s2")):
    step_us = 3_000 * S // count
    times_us = range(start_us, start_us + count * step_us, step_us)
    return [sim.clients[member].reserve(exactly(sim, it, *sites)) for it in times_us]


def probes_allowed(sim, at_us):
    for count in range(1_000):
        try:
            sim.clients[0].cancel(sim.clients[0].reserve(exactly(sim, at_us, "s8", "s9")).id)
        except LimitError:
            return count
    pytest.fail("it was never stopped")


@pytest.mark.parametrize("is_activated", [False, True])
def test_padding_buys_no_more_than_the_cap(private, monkeypatch, is_activated):
    monkeypatch.setattr(budgets, "CREDIT_CAP", 5)
    sim, start_us = private, next_hour_us(private)
    for minute in (51, 52, 53):
        sim.clients[1].reserve(exactly(sim, start_us + minute * 60 * S, "s4", "s5"))
    padding = book_hour(sim, start_us, 60)
    for flight in padding[:40] if is_activated else ():
        sim.advance_to(launch_us(flight) - S)
        sim.clients[0].set_state(flight.id, "activated")
    assert probes_allowed(sim, start_us + 3_300 * S) == ALLOWANCE + 5 + 3


def test_false_flights_save_nothing_up(private):
    sim, start_us = private, next_hour_us(private)
    for flight in book_hour(sim, start_us, 40):
        sim.advance_to(launch_us(flight) - S)
        sim.clients[0].set_state(flight.id, "activated")
    sim.advance_to(start_us + 5 * HOUR_US)
    assert probes_allowed(sim, sim.now() + 600 * S) == ALLOWANCE
    assert budget(sim).flown == 40


@pytest.mark.parametrize("rival_flights", [0, 20])
def test_tomorrows_timetable_is_booked_and_a_fifth_of_it_changed(
    private, monkeypatch, rival_flights
):
    monkeypatch.setattr(budgets, "CREDIT_CAP", 5)
    sim = private
    for hour in (24, 25):
        start_us = next_hour_us(sim, hour)
        if rival_flights:
            book_hour(sim, start_us, rival_flights, member=1, sites=("s4", "s5"))
        for flight in book_hour(sim, start_us, 100)[::5]:
            sim.clients[0].cancel(flight.id)
    assert (budget(sim).left, budget(sim).probes, budget(sim).held) == (ALLOWANCE, 40, 160)


def test_a_refusal_of_several_flights_is_paid_for_in_each_of_their_hours(private):
    sim, quiet_us, busy_us = private, next_hour_us(private), next_hour_us(private, 5)
    book_hour(sim, quiet_us, 20)
    sim.clients[1].reserve(exactly(sim, busy_us))
    with pytest.raises(RefusedError):
        sim.clients[0].reserve_all([exactly(sim, quiet_us, "s8", "s9"), exactly(sim, busy_us + S)])
    assert budget(sim).left == ALLOWANCE - 1


def test_a_lost_reply_is_paid_for_once(private):
    sim, client = private, private.clients[0]
    trip = exactly(sim, launch_us(sim.clients[1].reserve(sim.trip())) + S)
    with_reply_lost(sim, "Reserve", lambda: client.reserve(trip, key="k"))
    with pytest.raises(RefusedError):
        client.reserve(trip, key="k")
    own = client.reserve(sim.trip(in_s=3_000))
    with_reply_lost(sim, "Cancel", lambda: client.cancel(own.id))
    client.cancel(own.id)
    assert budget(sim).probes == 2


def test_a_closure_costs_a_flight_one_probe_however_long_it_waits(private):
    sim, client = private, private.clients[0]
    flight = client.reserve(sim.trip())
    period = sim.now(), sim.now() + 9_000 * S
    closure = sim.admin.close_lanes([flight.legs[0].lane], between=period).block
    sim.wait(120)
    assert (state_of(sim, flight), budget(sim).probes) == ("queued", 1)
    sim.admin.reopen(closure.id)
    sim.wait(2)
    assert (state_of(sim, flight), budget(sim).probes) == ("accepted", 1)


def test_a_revoked_flight_waits_for_a_budget_that_has_run_out(private):
    sim, client = private, private.clients[0]
    flight = client.reserve(sim.trip())
    for _ in range(ALLOWANCE):
        probe(sim, in_s=3_000)
    sim.admin.close_lanes([flight.legs[0].lane], between=(sim.now(), launch_us(flight) + 30 * S))
    sim.wait(25)
    assert "used up its budget" in client.flight(flight.id).notice
    assert budget(sim).turned_away == 3
    sim.admin.grant_probes("uss-1", 10)
    sim.wait(11)
    assert state_of(sim, flight) == "accepted"


def test_an_aircraft_is_diverted_whatever_its_uss_owes(private):
    sim, client = private, private.clients[0]
    flight = airborne(sim)
    for _ in range(ALLOWANCE):
        probe(sim, in_s=3_000)
    assert budget(sim).left < 1
    assert client.divert(flight.id).legs != flight.legs
    assert budget(sim).probes == ALLOWANCE + 1


def test_diversions_are_no_way_round_the_budget(private, monkeypatch):
    sim, asked = private, []
    flight = airborne(sim)
    with monkeypatch.context() as patch:
        patch.setattr(sim.nodes[0].node.authority, "call", lambda it, *_: asked.append(it) or 1 / 0)
        with pytest.raises(Exception, match="the server failed"):
            sim.clients[0].divert(flight.id)
    sim.wires.crashes.clear()
    sim.wait_until(flight.legs[-1].entry_us)  # so that each of its ways down is now too late
    for _ in range(ASSURED_DIVERSIONS):
        with pytest.raises(RefusedError):
            as_member(sim, "Divert", asked[0], flight)
    with pytest.raises(LimitError):
        as_member(sim, "Divert", asked[0], flight)


@pytest.mark.parametrize("privacy", PRIVATE_MODES)
def test_a_time_is_the_one_desired_or_on_the_members_own_grid(simulated, privacy):
    sim, phases = simulated(privacy=privacy), []
    step_us = sim.admin.status().charter.probing.grid_us
    for number, client in enumerate(sim.clients):
        trip = sim.trip(in_s=600.123 + 900 * number)
        assert launch_us(client.reserve(replace(trip, policy="exact"))) == trip.between[0]
        moved = [client.reserve(replace(trip, policy=it)) for it in ("closest", "earliest") * 2]
        (phase_us,) = {launch_us(it) % step_us for it in moved}
        phases.append(phase_us)
    sim.stop_authority()
    sim.start_authority()
    sim.sync()
    assert launch_us(sim.clients[1].reserve(trip)) % step_us == phases[1] != phases[0]


def test_a_trade_leaves_both_flights_on_their_grids(simulated):
    sim = simulated(privacy=Privacy.PRIVATE)
    grid_of, trip = sim.authority.authority.budgets.grid_of, sim.trip()
    held = sim.clients[0].reserve(replace(trip, flexible=True))
    urgent = replace(trip, between=(trip.between[0], trip.between[0] + S))
    assert launch_us(sim.clients[1].reserve(urgent, trade=True)) == trip.between[0]
    step_us, phase_us = grid_of("uss-1")
    assert launch_us(sim.clients[0].flight(held.id, confirm=True)) % step_us == phase_us


def test_private_windows_show_closures_and_no_flight(private):
    sim, trip = private, private.trip()
    flight = sim.clients[1].reserve(trip)
    found = sim.clients[0].windows(trip, explain=True, traffic=True)
    assert (found.windows, found.obstacles, found.traffic) == ((trip.between,), (), ())
    assert found.ignores_traffic
    sim.admin.close_lanes([flight.legs[0].lane], between=(trip.between[1], trip.between[1] + S))
    sim.sync()
    assert sim.clients[0].windows(trip).windows[0].end_us < trip.between[1]
    with pytest.raises(RefusedError, match="shows no windows"):
        as_member(sim, "GetWindows", AuthorityServiceGetWindowsRequest())


def test_a_grant_needs_a_member_and_a_count(private):
    with pytest.raises(NotFoundError):
        private.admin.grant_probes("nobody", 5)
    with pytest.raises(InvalidInputError, match="1 to 10,000,000"):
        private.admin.grant_probes("uss-1", 2**62)


def test_an_open_federation_keeps_no_budget(sim):
    for _ in range(privacy.PROBES_AT_FIRST + 1):
        probe(sim)
    assert not sim.admin.status().budgets
    with pytest.raises(RefusedError, match="keeps no budget"):
        sim.admin.grant_probes("uss-1", 5)


def test_probes_about_next_week_come_back_today_and_save_nothing_up(simulated):
    sim = simulated(privacy=Privacy.PRIVATE)
    next_week_us = next_hour_us(sim, 150)
    assert probes_allowed(sim, next_week_us) == 100
    sim.advance_to(sim.now() + 3 * HOUR_US)
    assert probes_allowed(sim, next_week_us) == 30
    sim.advance_to(sim.now() + 48 * HOUR_US)
    book_hour(sim, next_week_us, 60)
    assert (budget(sim).left, budget(sim).probes) == (100, 130)


def test_a_revoked_booking_is_no_way_round_the_budget(private):
    sim, (one, two) = private, private.clients
    theirs, own = two.reserve(sim.trip()), one.reserve(sim.trip(in_s=3_000))
    sim.stop_node(0)  # or it would ask for a new slot itself
    as_member(sim, "Withdraw", WithdrawRequest(), own)
    plan = plan_message(slot_of(own.legs).plan)
    for number, refusal in enumerate([RefusedError] * (ALLOWANCE - 1) + [LimitError]):
        window = dict.fromkeys(["start_us", "end_us"], launch_us(theirs) + number)
        request = AuthorityServiceRescheduleRequest(slot={"plans": [plan], "window": window})
        with pytest.raises(refusal):
            as_member(sim, "Reschedule", request, own)
