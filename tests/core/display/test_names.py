"""A street's name goes from its file to the words for a lane."""

import json

import pytest

from airlane.v1.network_pb2 import Junction, Lane, Line, Network, Site
from airlane_core.display.names import Names
from airlane_node.authority.services.overview import _streets_in
from airlane_node.layout.build import build_network
from airlane_node.ledger.network_wire import network_message
from airlane_node.survey.record import survey_document, survey_from
from support.shared import shared_file


@pytest.mark.parametrize(
    ("north_m", "words"),
    [(25, "over Main Street, 400 m east of Depot"), (35, "400 m east of Depot")],
)
def test_a_lane_is_placed_by_the_street_under_it(north_m, words):
    network = Network(
        junctions=[Junction(id=str(it), east_m=it) for it in (0, 300, 500)],
        lanes=[Lane(id="l1", start="300", end="500")],
        sites=[Site(id="s1", name="Depot", launch="0", land="0")],
    )
    street = Line(name="Main Street", east_m=[0, 1_000], north_m=[north_m] * 2)
    assert Names(network, [street]).where(["l1"]) == words


def test_the_names_of_real_streets_reach_the_client():
    built = build_network(shared_file("streets/west-oakland.osm.bz2"))
    document = survey_document(survey_from(json.loads(json.dumps(survey_document(built.survey)))))
    names = Names(network_message(built.network), _streets_in(json.dumps(document)))
    assert any("over 8th Street, " in names.where([lane]) for lane in built.network.lanes)
