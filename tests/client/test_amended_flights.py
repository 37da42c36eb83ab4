"""Exports, audits and the fleet's rota, for a flight that has been amended in each way."""

import math

import pytest

from airlane_client import InvalidInputError, Reservation
from airlane_client.console.chart import Chart
from airlane_core.model.times import to_us
from airlane_lab.audit import audit_schedule
from airlane_lab.results import BookedFlight
from airlane_node.layout.city.chart_page import chart_figure
from airlane_node.layout.city.sites import with_emergency_spots
from airlane_node.ledger.network_wire import network_message
from airlane_node.survey.record import survey_document
from airlane_node.survey.sites import Place
from simulation.world import SimulatedFederation
from support.amending import FAR, announce_helicopter, cleared, cruising, fly, latest, place
from support.city import square_round
from support.deliveries import DEPOT, NETWORK, SURVEY, degrees, hover
from support.federation import S
from support.flying import land_us, launch_us, position, report

LOITER = 19


@pytest.fixture(scope="module")
def sim(tmp_path_factory):
    folder = tmp_path_factory.mktemp("amended") / "box"
    with SimulatedFederation(folder, NETWORK, 1, survey=survey_document(SURVEY)) as federation:
        yield federation


def drifted(sim, flight):
    cruising(sim, flight)
    for drift_m in (30, 33, 36):
        seen = position(sim, flight)
        list(sim.clients[0].telemetry([seen._replace(east_m=seen.east_m + drift_m)]))
        sim.wait(1)


def rejoins(sim, flight):
    drifted(sim, flight)
    return sim.clients[0].amend(flight.id)


def rejoins_and_lands(sim, flight):
    fly(sim, [rejoins(sim, flight)], 8)
    return sim.clients[0].land(flight.id, range_m=150)


def comes_back_down(sim, flight):
    sim.advance_to(launch_us(flight) + 8 * S)
    report(sim, sim.clients[0], flight)
    return sim.clients[0].land(flight.id, range_m=50)


def waits_for_a_helicopter(sim, flight):
    sim.advance_to(launch_us(flight) + 10 * S)
    report(sim, sim.clients[0], flight)
    meets_us = sim.now() + 30 * S
    announce_helicopter(sim, place(flight, meets_us), meets_us, (30, 30, 0))
    (held,) = fly(sim, [flight], 1)
    assert min(it.speed_mps for it in held.legs) < 0.2
    return held


def leaves_its_hover(sim, flight):
    sim.advance_to(flight.door_us + 5 * S)
    fly(sim, [flight], 1)
    return sim.clients[0].land(flight.id)


def turns_back(sim, flight):
    cruising(sim, flight)
    closed = [square_round(flight.legs[-1].end, 150)]
    sim.admin.close_lanes(between=(sim.now(), sim.now() + 600 * S), polygons=closed)
    sim.wait(0.5)
    return latest(sim, flight)


@pytest.mark.parametrize(
    ("scene", "begins_aloft"),
    [
        (rejoins, True),
        (rejoins_and_lands, True),
        (comes_back_down, False),
        (waits_for_a_helicopter, False),
        (leaves_its_hover, False),
        (turns_back, False),
    ],
)
def test_everything_that_reads_a_flight_can_read_it(sim, tmp_path, scene, begins_aloft):
    client, name = sim.clients[0], scene.__name__
    ends, stops = ((DEPOT, ""), [hover()]) if scene is leaves_its_hover else (FAR, [])
    client.set_aircraft(name, at=ends[0])
    before = cleared(sim, *ends, stops=stops, aircraft=name, auto_amend=True)
    flight = scene(sim, before)
    try:
        assert (flight.amendment.begins_aloft, flight.launch_us) == (
            begins_aloft,
            launch_us(before),
        )
        check_exports(client, flight, begins_aloft)
        flight.reservation.save(path := tmp_path / "reservation.json")
        assert Reservation.load(path, sim.box.profiles[0]).amendment == flight.amendment
        booked = BookedFlight(flight.id, "", 0, flight.legs)
        assert audit_schedule(NETWORK, [booked], {flight.id: flight.amendment}).faults == ()
        assert sim.admin.audit().faults == ()
    finally:
        sim.advance_to(land_us(flight) + S)
        client.set_state(flight.id, "ended")
        for block in sim.admin.status().blocks:
            sim.admin.reopen(block.id)
        sim.advance_to(sim.now() + 60 * S)
    assert {it.name: it.site_now for it in client.aircraft()}[name] == flight.to_site
    assert sim.admin.audit().faults == ()


def check_exports(client, flight, begins_aloft):
    legs, rows = flight.legs, client.export(flight.id, "setpoints", rate_hz=0.5)["setpoints"]
    assert len(client.export(flight.id, "geojson")["features"]) == len(legs)
    assert math.hypot(*rows[0]["velocity_mps"]) == pytest.approx(begins_aloft * legs[0].speed_mps)
    assert [rows[-1][it] for it in ("east_m", "north_m", "up_m")] == pytest.approx(legs[-1].end)
    first = client.export(flight.id, "f3548", ground_height_m=0)[0]
    starts_us = to_us(first["time_start"]["value"])
    assert (starts_us > legs[0].entry_us - S) == begins_aloft
    if begins_aloft:
        with pytest.raises(InvalidInputError, match="begin in the air"):
            client.export(flight.id, "qgc")
        return
    items = client.export(flight.id, "qgc")["mission"]["items"]
    waits_s = [(it.exit_us - it.entry_us) / S for it in legs if it.speed_mps < 0.2]
    assert [it["params"][0] for it in items if it["command"] == LOITER] == waits_s


def test_both_maps_mark_the_emergency_spots():
    meadow = degrees(-300, 600)
    network = with_emergency_spots(NETWORK, SURVEY, [Place("Meadow", *meadow)], print)
    (spot,) = Chart(network_message(network)).map()["chart"]["spots"]
    assert (spot["name"], spot["place"]) == ("Meadow", pytest.approx(meadow, abs=2e-4))
    marks = {it["name"]: it for it in chart_figure(network, SURVEY)["data"]}["emergency spots"]
    assert marks["hovertext"] == ["Emergency spot Meadow"]
