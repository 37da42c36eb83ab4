"""The SDK and the `airlane` command on a city network."""

import json

import pytest

from airlane_client import AircraftType, InvalidInputError, NotFoundError, Reservation
from airlane_core.model.times import format_time
from airlane_node.layout.city.build import generated_town
from airlane_node.survey.record import survey_document
from support.federation import Federation, S, eventually
from support.flying import airlane, exactly, launch_us
from support.shared import ROOT


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    city = generated_town(2_000, 6)
    folder = tmp_path_factory.mktemp("town")
    with Federation(folder, city.network, survey=survey_document(city.survey)) as federation:
        yield federation


def owned(client):
    return [(it.name, it.pads, it.owner, it.guests) for it in client.sites() if it.owner]


def test_an_owned_site_from_adding_to_removal(town):
    owner, guest = town.clients
    at = "{},{}".format(*town.network.origin.to_degrees(-300, 420))
    added = airlane(town, "site", "add", "North depot", "--at", at, "--pads", 2, "--guest", "uss-2")
    assert (added["pads"], added["owner"], added["guests"]) == (2, "uss-1", ["uss-2"])
    eventually(lambda: owned(guest) == [("North depot", 2, "uss-1", ("uss-2",))])
    flight = guest.reserve(town.trip("North depot", "s2"))
    table = airlane(town, "sites", as_json=False).stdout.splitlines()
    assert next(it for it in table if "North depot" in it).split()[-3:] == ["2", "uss-1", "uss-2"]

    assert owner.set_site("North depot", pads=1).guests == ("uss-2",)
    refused = airlane(town, "site", "share", "North depot", operator=1, code=2, as_json=False)
    assert "uss-2 owns no site" in refused.stderr
    assert airlane(town, "site", "share", "north depot")["guests"] == []
    eventually(lambda: not owned(guest))
    for command, advice in (
        (("site", "add", "S3", "--at", at), "cannot be a name"),
        (("site", "remove", "s3"), "airlane propose"),
        (("propose", "--remove-sites", "North depot"), "airlane site remove"),
    ):
        assert advice in airlane(town, *command, code=2, as_json=False).stderr
    public = owner.sites()[0]
    proposal = airlane(town, "propose", "--remove-sites", public.name.upper())
    assert proposal["change"]["remove_sites"] == [public.id]
    airlane(town, "site", "remove", "North depot")
    assert owned(owner) == []
    assert guest.stands(flight.reservation)
    with pytest.raises(NotFoundError):
        owner.remove_site("North depot")
    with pytest.raises(InvalidInputError, match="list of names"):
        owner.set_site("North depot", guests="uss-2")


def test_a_route_with_connectors_is_booked_again_saved_and_exported(town, tmp_path):
    client = town.clients[0]
    wing = AircraftType.load(ROOT / "examples" / "aircraft" / "vtol-wing.json")
    first = client.reserve(town.trip("s2", "s3", in_s=3_600, speed_mps=None, aircraft_type=wing))
    route = [leg.lane for leg in first.legs]
    again = client.reserve(town.trip("", "", in_s=3_600, lanes=route))
    assert [leg.lane for leg in again.legs] == route
    again.reservation.save(tmp_path / "saved.json")
    assert Reservation.load(tmp_path / "saved.json", client.profile).legs == again.legs
    features = client.export(again.id, "geojson")["features"]
    lanes = [None if leg.start else leg.lane for leg in again.legs]
    assert [it["properties"]["lane"] for it in features] == lanes
    last = client.export(again.id, "setpoints")["setpoints"][-1]
    assert (last["east_m"], last["north_m"], last["up_m"]) == pytest.approx(again.legs[-1].end)


def test_windows_name_no_connector_as_a_lane(town, tmp_path):
    flight = town.clients[1].reserve(town.trip("s3", "s4", in_s=7_200))
    asked = "--from", "s3", "--to", "s5", "--speed", 15, "--between", "now+1h", "now+3h"
    asked += "--desired", format_time(launch_us(flight)), "--plot", tmp_path / "plot.html"
    found = airlane(town, "windows", *asked, "--explain")
    assert found["lanes"] == [it["lane"] for it in found["legs"] if "start" not in it]
    assert [(it["kind"], it["lane"]) for it in found["obstacles"]] == [("connector", "")]
    assert "connector from" not in (tmp_path / "plot.html").read_text("utf-8")


def test_a_closure_that_stops_only_connectors(town, tmp_path):
    flight = town.clients[0].reserve(town.trip("s4", "s5", in_s=10_800))
    east_m, north_m, _ = flight.legs[0].start
    ring = [[east_m + x, north_m + y] for x, y in ((-2, -2), (2, -2), (2, 2), (-2, 2), (-2, -2))]
    limits = {"upper": "10 m AGL"}
    zone = {"type": "Feature", "geometry": {"type": "Polygon", "coordinates": [ring]}}
    (tmp_path / "zone.geojson").write_text(json.dumps(zone | {"properties": limits}))
    closing = "--polygon", tmp_path / "zone.geojson", "--metres", "--between", "now+3h", "now+4h"
    result = airlane(town, "admin", "close", *closing, as_json=False)
    assert "only connectors are stopped" in result.stderr
    assert "Lanes closed: 0; flights revoked: 1" in result.stdout


def test_blocks_and_the_audit_after_an_emergency(town):
    client = town.clients[0]
    flight = client.reserve(exactly(town, town.now() + 30 * S, "s2", "s6"))
    client.set_state(flight.id, "activated")
    town.advance_to(launch_us(flight) + 25 * S)
    client.set_state(flight.id, "contingent")
    town.sync()
    for command in (["status"], ["admin", "status"]):
        blocks = airlane(town, *command)["blocks"]
        assert blocks and not any("sealed" in it for it in blocks)
    assert client.divert(flight.id).legs != flight.legs
    report = town.admin.audit()
    assert report.faults == ()
    assert report.commitments == report.flights > 0
