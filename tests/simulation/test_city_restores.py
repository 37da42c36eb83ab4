"""A city's authority goes back in time. Its log never had the connectors, or the owned sites."""

import math
from unittest.mock import patch

import pytest

from airlane.v1.common_pb2 import Signed
from airlane_client import NotFoundError, UnavailableError
from airlane_lab.virtual.wires import LOST_REPLY, LOST_REQUEST
from airlane_node.authority.operations import owned_sites
from airlane_node.authority.writing.committer import Job
from airlane_node.disclosure import Privacy
from airlane_node.survey.record import survey_document
from simulation.city_actors import along, new_site
from simulation.scenes import apart_m, booked_or_none, change_network
from simulation.town import LOTS, crowded_town, degrees
from support.city import square_round
from support.federation import S
from support.flying import blocks, launch_us

NO_LANE, BY_AIRWAY = ("Depot", "Market"), ("Depot", "Clinic")
SPACING_M = crowded_town().network.rules.spacing_m


@pytest.fixture
def city(simulated, request):
    town, privacy = crowded_town(), getattr(request, "param", Privacy.OPEN)
    return simulated(town.network, 2, privacy, survey_document(town.survey))


def has_lanes(flight):
    return not all(leg.start for leg in flight.legs)


def same_slot(flight):
    return along(flight.legs, (launch_us(flight),) * 2)


def restore(sim, *, without=None):
    """With a member's number, the authority goes on before that one is back."""
    sim.wait(1)
    if without is not None:
        sim.stop_node(without)
    sim.restore_authority()
    sim.mend()
    sim.start_authority()
    sim.wait(8)
    if without is not None:
        sim.admin.resume()
        sim.wait(3)


def assert_sound(sim):
    sim.wait(3)
    assert not sim.admin.audit().faults
    assert not any(it.status().alarms for it in sim.clients)


def names(client):
    return {it.name for it in client.sites()}


@pytest.mark.parametrize(
    ("city", "sites"),
    [(Privacy.OPEN, NO_LANE), (Privacy.OPEN, BY_AIRWAY), (Privacy.BLURRED, BY_AIRWAY)],
    indirect=["city"],
)
def test_a_revocation_that_its_holder_never_heard_outlives_a_restore(city, sites):
    flight = city.clients[1].reserve(city.trip(*sites, in_s=400))
    assert has_lanes(flight) == (sites == BY_AIRWAY)
    city.back_up_authority()
    city.stop_node(1)
    city.admin.set_priority("uss-1", granted=True)
    rival = city.clients[0].reserve(along(flight.legs, (launch_us(flight),) * 2, priority=True))
    restore(city)
    city.start_node(1)
    assert_sound(city)
    assert city.clients[0].flight(rival.id, confirm=True).legs == flight.legs
    assert apart_m(city, rival, city.clients[1].flight(flight.id, confirm=True)) >= SPACING_M
    assert not booked_or_none(city.clients[1], same_slot(rival))


def test_an_absent_members_flight_that_had_moved_onto_the_airways_keeps_its_slot(city):
    client = city.clients[1]
    flight = client.reserve(city.trip("Market", "Farm", in_s=400, speed_mps=10))
    city.back_up_authority()
    period, in_the_way = (city.now(), city.now() + 2_000 * S), square_round((-330, -150), 70)
    city.admin.close_lanes(between=period, polygons=[in_the_way])
    city.wait(3)
    moved = client.flight(flight.id)
    assert (has_lanes(flight), has_lanes(moved)) == (False, True)
    restore(city, without=1)
    city.start_node(1)
    assert_sound(city)
    now = city.clients[1].flight(flight.id, confirm=True)
    assert (now.legs, now.times_moved) == (moved.legs, moved.times_moved)
    assert not booked_or_none(city.clients[0], same_slot(moved))


@pytest.mark.parametrize("is_taken", [False, True])
def test_a_move_whose_entry_reached_nobody_leaves_no_lanes_behind(city, is_taken):
    flight = city.clients[0].reserve(city.trip(*BY_AIRWAY))
    city.sync()
    city.back_up_authority()
    city.afflict("Follow", LOST_REPLY)
    later_us = launch_us(flight) + (300 if is_taken else 1) * S
    city.clients[0].reschedule(flight.id, between=(later_us, later_us))
    if is_taken:
        city.clients[1].reserve(same_slot(flight))
    restore(city)
    city.wait(10)
    assert_sound(city)


@pytest.mark.parametrize("how", ["logged", "entry lost", "member away"])
def test_the_route_that_a_diversion_gave_up_stays_held(city, how):
    client = city.clients[1]
    flight = client.reserve(city.trip(*BY_AIRWAY, in_s=10))
    client.set_state(flight.id, "activated")
    city.wait_until(launch_us(flight))
    city.back_up_authority()
    if how != "logged":
        city.afflict("Follow", LOST_REPLY)
    assert client.divert(flight.id).to_site != flight.to_site
    restore(city, without=1 if how == "member away" else None)
    if how == "member away":
        city.start_node(1)
    city.wait(3)
    # The aircraft may never have heard, and this one would land on its pad with it.
    at_us = flight.legs[-1].exit_us
    probe = city.clients[0].reserve(city.trip("Mill", "Clinic", in_s=3_000))
    at_us -= probe.legs[-1].exit_us - launch_us(probe)
    assert at_us > city.now()
    assert not booked_or_none(city.clients[0], along(probe.legs, (at_us, at_us)))


def test_an_aircraft_off_its_plan_has_its_block_as_soon_as_writes_go_on(city):
    flight = city.clients[1].reserve(city.trip(*NO_LANE, in_s=10))
    city.back_up_authority()
    city.afflict("Follow", LOST_REPLY)
    city.clients[1].set_state(flight.id, "contingent")
    city.restore_authority()
    city.mend()
    city.afflict("ReportRisk", LOST_REQUEST)
    city.start_authority()
    assert_sound(city)
    city.sync()
    assert len(blocks(city)) == 1


def test_a_restore_brings_back_no_guest_and_loses_no_site(city):
    owner, guest = city.clients
    owner.set_site("Yard", at=degrees(LOTS[0]), guests=["uss-2"])
    city.back_up_authority()
    owner.set_site("Yard", guests=[])
    owner.set_site("Shed", at=degrees(LOTS[1]))
    restore(city)
    assert {"Yard", "Shed"} & names(guest) == set()
    with pytest.raises(NotFoundError):
        guest.reserve(city.trip("Yard", "Mill"))
    assert owner.reserve(city.trip("Yard", "Depot")) and owner.reserve(city.trip("Shed", "Clinic"))


@pytest.mark.parametrize("change", ["set", "remove"])
def test_an_owner_changes_nothing_until_it_has_given_its_sites_back(city, change):
    owner, guest = city.clients
    owner.set_site("Yard", at=degrees(LOTS[0]), guests=["uss-2"])
    owner.set_site("Shed", at=degrees(LOTS[1]))
    city.copy_authority()
    city.wait(8)
    owner.set_site("Yard", guests=[])
    city.roll_back_authority()
    city.afflict("Join", LOST_REQUEST)
    city.start_authority()
    city.wait(8)

    def ask():
        owner.set_site("Shed", pads=2) if change == "set" else owner.remove_site("Shed")

    with pytest.raises(UnavailableError, match="has lost"):
        ask()
    city.mend()
    city.wait(30)
    ask()
    city.wait(3)
    assert "Yard" in names(owner) - names(guest)


@pytest.mark.parametrize("is_public", [False, True])
def test_a_lost_site_does_not_come_back_on_top_of_one_placed_meanwhile(city, is_public):
    city.back_up_authority()
    city.clients[1].set_site("Yard", at=degrees(LOTS[0]))
    city.clients[1].set_site("Shed", at=degrees(LOTS[1]))
    restore(city, without=1)
    if is_public:
        change_network(city, new_site(city.network, "Stall", LOTS[0]))
    else:
        city.clients[0].set_site("Stall", at=degrees(LOTS[0]))
    city.start_node(1)
    city.wait(5)
    assert {"Yard", "Shed"} & names(city.clients[1]) == {"Shed"}
    again = city.clients[1].set_site("Yard", at=degrees(LOTS[0]))
    (stall,) = (it for it in city.clients[0].sites() if it.name == "Stall")
    assert math.dist(*((it.east_m, it.north_m) for it in (again, stall))) >= SPACING_M


def test_a_site_is_not_given_up_for_one_that_had_gone_before_it_came(city):
    first, second = city.clients
    second.set_site("Stall", at=degrees(LOTS[0]))
    city.back_up_authority()
    second.remove_site("Stall")
    first.set_site("Yard", at=degrees(LOTS[0]))
    restore(city, without=1)
    city.start_node(1)
    city.wait(5)
    assert "Yard" in names(first) and "Stall" not in names(city.clients[1])


def test_sites_that_are_signed_with_a_revoked_key_are_not_taken_back(city):
    city.back_up_authority()
    city.clients[1].set_site("Yard", at=degrees(LOTS[0]))
    estate = city.nodes[1].node.sites.estate
    restore(city, without=1)
    authority = city.authority.authority
    revoked = patch.dict(authority.trust.revoked_keys, {estate.key_id: (10**9, Signed())})

    def give_back(transaction):
        with revoked:
            owned_sites.take_back(transaction, "uss-2", estate)

    assert authority.transact([Job(give_back)]) == [None]
    assert not authority.estates.all_sites()


def test_a_flight_that_came_and_went_in_lost_entries_raises_no_alarm(city):
    city.back_up_authority()
    city.afflict("Follow", LOST_REPLY)
    city.clients[1].reserve(city.trip(*NO_LANE))
    city.clients[1].cancel(city.clients[1].reserve(city.trip(*BY_AIRWAY)).id)
    restore(city)
    city.renew_replica(1)
    for _ in range(3):
        city.clients[0].reserve(city.trip(*NO_LANE))
    assert_sound(city)


@pytest.mark.parametrize("city", [Privacy.OPEN, Privacy.PRIVATE], indirect=True)
def test_a_flight_that_ended_early_does_not_get_its_legs_back_from_a_backup(city):
    client = city.clients[1]
    flight = client.set_state(client.reserve(city.trip(*BY_AIRWAY, in_s=10)).id, "activated")
    city.back_up_authority()
    city.wait_until(launch_us(flight) + S)
    ended = client.set_state(flight.id, "ended")
    assert 0 < len(ended.legs) < len(flight.legs)
    restore(city, without=1)
    city.start_node(1)
    city.wait(5)
    assert city.authority.authority.bookings.get("uss-2", flight.id).legs == list(ended.legs)
    assert not city.admin.audit().faults
