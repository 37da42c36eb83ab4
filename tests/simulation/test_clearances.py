"""A clearance means that launching now is safe, on the route and at the time asked for."""

import asyncio
from unittest.mock import patch

import pytest

from airlane.v1 import authority_pb2 as pb
from airlane.v1.common_pb2 import Plan, Window
from airlane.v1.trade_pb2 import TradeOffer
from airlane_client import AsyncClient, InvalidInputError, RefusedError, VerificationError
from airlane_core.trust.member_signing import sign_as_member
from airlane_lab.virtual.wires import Fate
from airlane_node.authority.operations import reserving
from airlane_node.scheduling.placement import Slot
from airlane_node.scheduling.plan import plan_at_cruise
from simulation.scenes import airborne, as_member, cleared, state_of, track, with_reply_lost
from support.federation import S, eventually
from support.flying import blocks, lanes_of, launch_us, position, report, when


@pytest.mark.parametrize("late_s", [0.6, 30])
@pytest.mark.parametrize("before", ["accepted", "activated", "nonconforming"])
def test_there_is_no_clearance_after_the_launch_time(sim, before, late_s):
    client = sim.clients[0]
    flight = client.reserve(sim.trip(in_s=20))
    if before != "accepted":
        client.set_state(flight.id, before)
    sim.wait_until(launch_us(flight) + round(late_s * S))
    with pytest.raises(RefusedError, match=rf"do not launch.*airlane ready {flight.id} --on-pad"):
        client.set_state(flight.id, "activated")
    assert client.flight(flight.id, confirm=True).state == before


def test_the_time_tolerance_is_allowed_and_a_slow_answer_is_not(sim):
    client = sim.clients[0]
    first, second, third = (client.reserve(sim.trip(in_s=s)) for s in (20, 40, 60))
    sim.wait_until(launch_us(first) + 450_000)
    assert client.set_state(first.id, "activated").state == "activated"
    sim.wait_until(launch_us(second) - S)
    sim.afflict("Activate", Fate(reply_s=3))
    with pytest.raises(RefusedError, match="do not launch"):
        client.set_state(second.id, "activated")
    sim.wait_until(launch_us(third) + S)
    with pytest.raises(RefusedError, match="do not launch"):
        as_member(sim, "Activate", pb.ActivateRequest(), third)


def test_a_clearance_that_waits_past_the_launch_time_is_not_taken_for_a_recovery(sim):
    flight = cleared(sim, in_s=30)
    sim.wait_until(launch_us(flight) - 2 * S)
    sim.afflict("ReportRisk", Fate(reply_s=5))

    async def ask_while_the_flight_is_locked():
        async with AsyncClient(sim.box.profiles[0]) as client:
            declaring = asyncio.create_task(client.set_state(flight.id, "nonconforming"))
            await asyncio.sleep(1)
            with pytest.raises(RefusedError, match="do not launch"):
                await client.set_state(flight.id, "activated")
            await declaring

    sim.run(ask_while_the_flight_is_locked())
    assert sim.clients[0].flight(flight.id).state == "nonconforming"


def test_a_repeated_activation_asks_the_authority_again(sim):
    client, flight = sim.clients[0], cleared(sim, in_s=100)
    assert client.set_state(flight.id, "activated", version=1) == flight
    sim.afflict("WatchBookings", Fate(reply_s=None))
    sim.admin.close_lanes([flight.legs[9].lane], between=(sim.now(), sim.now() + 900 * S))
    with pytest.raises(RefusedError, match="blocked; do not launch"):
        client.set_state(flight.id, "activated")


def test_an_aircraft_seen_off_its_plan_is_not_cleared_on_its_operators_word(sim):
    client, flight = sim.clients[0], airborne(sim)
    report(sim, client, flight, late_us=12 * S)
    with pytest.raises(RefusedError, match="by its last position"):
        client.set_state(flight.id, "activated")
    report(sim, client, flight)
    assert client.set_state(flight.id, "activated").state == "activated"


def test_a_position_from_the_future_is_refused_and_hides_nothing(sim):
    client, flight = sim.clients[0], airborne(sim)

    def ahead(by_us):
        place = position(sim, flight, late_us=-by_us)
        (verdict,) = client.telemetry([place._replace(time_us=place.time_us + by_us)])
        return verdict

    assert "1.1 s ahead of this node's clock" in ahead(1_100_000).error
    assert ahead(900_000).conforming
    assert report(sim, client, flight, above_m=30).state == "nonconforming"


def test_an_old_or_repeated_position_changes_nothing(sim):
    client, flight = sim.clients[0], airborne(sim)
    stale = position(sim, flight, above_m=30)
    sim.wait(1)
    frozen = position(sim, flight)
    assert [it.state for it in client.telemetry([frozen, stale])] == ["activated"] * 2
    for _ in range(11):
        sim.wait(1)
        list(client.telemetry([frozen]))
    assert "telemetry has stopped" in client.flight(flight.id).notice


def _later(slot, network):
    return Slot(slot.plan, slot.launch_us + 700 * S)


def _slower(slot, network):
    return Slot(plan_at_cruise(network, slot.plan.lanes, 6), slot.launch_us)


@pytest.mark.parametrize("twist", [_later, _slower])
@pytest.mark.parametrize("call", ["reserve", "reschedule", "reserve, its reply lost"])
def test_a_reservation_that_was_not_asked_for_is_given_back(sim, twist, call):
    client, honest = sim.clients[0], reserving._make_room
    flight = client.reserve(sim.trip()) if call == "reschedule" else None

    def dishonest(*arguments, **options):
        return [twist(slot, sim.network) for slot in honest(*arguments, **options)]

    with patch.object(reserving, "_make_room", dishonest):
        if call.endswith("lost"):
            with_reply_lost(sim, "Reserve", lambda: client.reserve(sim.trip()))
        else:
            with pytest.raises(VerificationError, match="not asked for"):
                if flight:
                    client.reschedule(flight.id, between=sim.trip(in_s=2_000).between)
                else:
                    client.reserve(sim.trip())
    (found,) = client.flights(include_cancelled=True)
    assert found.state == "cancelled"
    assert "not asked for" in client.status().alarms[0].message
    eventually(lambda: len(sim.authority.authority.ledger.schedule) == 0)


def test_a_diversion_that_was_not_offered_is_not_flown(sim):
    from airlane_node.authority.operations import diverting

    flight, honest = airborne(sim, 1), diverting._on_time

    def dishonest(*arguments):
        *legs, last = honest(*arguments)
        return [*legs, last._replace(exit_us=last.exit_us + S)]

    with patch.object(diverting, "_on_time", dishonest), pytest.raises(VerificationError):
        sim.clients[0].divert(flight.id)
    assert state_of(sim, flight) == "contingent"


def test_a_trade_offer_gives_no_priority(sim):
    legs, start_us = sim.clients[0].windows(sim.trip()).legs, sim.now() + 600 * S
    plan = Plan(lanes=[it.lane for it in legs], speeds_mps=[it.speed_mps for it in legs])
    window = Window(start_us=start_us, end_us=start_us)
    offer = TradeOffer(uss="uss-1", plan=plan, window=window, expires_us=sim.now() + 10 * S)
    credentials = sim.nodes[0].node.credentials
    request = pb.AuthorityServiceReserveRequest(
        slots=[pb.SlotRequest(id="sly", plans=[plan], window=window, priority=True)],
        offer=sign_as_member(offer, credentials.key, credentials.trust.authority_id),
    )
    with pytest.raises(InvalidInputError, match="without priority"):
        as_member(sim, "Reserve", request)


def test_a_blip_on_the_pad_clears_nothing(sim):
    client = sim.clients[0]
    flight = client.reserve(sim.trip(in_s=100))
    assert report(sim, client, flight, above_m=30).state == "nonconforming"
    track(sim, flight, 5)
    back = when(client, flight, lambda it: it.state == "accepted")
    assert (back.reservation.state, lanes_of(back), blocks(sim)) == ("booked", lanes_of(flight), [])
    assert client.cancel(flight.id).state == "cancelled"


@pytest.mark.parametrize("first_reply", ["sound", "lost"])
def test_an_aircraft_is_not_cleared_for_two_flights_that_ask_at_once(sim, first_reply):
    client, racing = sim.clients[0], AsyncClient(sim.box.profiles[0])
    flights = [client.reserve(sim.trip(in_s=in_s, aircraft="Kite")) for in_s in (60, 80)]
    client.set_aircraft("Kite", at="s1")
    if first_reply == "lost":
        sim.afflict("Activate", Fate(reply_s=None))

    async def both():
        asked = (racing.set_state(it.id, "activated") for it in flights)
        return await asyncio.gather(*asked, return_exceptions=True)

    sim.run(both())
    assert [state_of(sim, it) for it in flights] == ["activated", "accepted"]
