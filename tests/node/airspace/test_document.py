import copy
import json
import math
from functools import reduce
from operator import getitem

import pytest

from airlane_core.model.errors import InvalidInputError
from airlane_node.airspace.document import network_from_document, network_to_document
from airlane_node.airspace.network import MAX_LANES
from airlane_node.airspace.proof import find_failures
from airlane_node.survey.network_file import read_network

DOCUMENT = {
    "format": "airlane.network/1",
    "version": 3,
    "origin": {"latitude_deg": 40.76, "longitude_deg": -111.89},
    "rules": {"headway_s": 6, "headway_m": 0, "separation_m": 10, "tolerance_s": 0.5},
    "junctions": [
        {"id": "j1", "east_m": 0, "north_m": 0, "up_m": 0},
        {"id": "j2", "east_m": 50, "north_m": 0, "up_m": 90},
    ],
    "lanes": [
        {"id": "l1", "start": "j1", "end": "j2", "min_speed_mps": 5, "max_speed_mps": 25},
    ],
    "sites": [{"id": "s1", "launch": "j1", "land": "j2", "name": "Gare de Liège"}],
}
NESTED = reduce(lambda inner, _: [inner], range(5_000), [])
NEVER_VALID = [math.nan, math.inf, -math.inf, 10**5000, True, [[]], NESTED, "\ud800", "x" * 99_999]


def changed(path, value):
    document = copy.deepcopy(DOCUMENT)
    reduce(getitem, path[:-1], document)[path[-1]] = value
    return document


def paths(value, path=()):
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield (*path, key)
            yield from paths(value[key], (*path, key))


def test_a_document_survives_the_round_trip():
    for document in (DOCUMENT, changed(("lanes", 0, "retiring"), True)):
        assert network_to_document(network_from_document(document)) == document


def test_fields_from_a_later_release_are_passed_over():
    network = network_from_document(changed(("lanes", 0, "colour"), "red"))
    assert network_to_document(network) == DOCUMENT


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_a_file_reads_the_same_in_any_unicode_encoding(encoding, tmp_path):
    path = tmp_path / "network.json"
    path.write_text(json.dumps(DOCUMENT, ensure_ascii=False, indent=1), encoding, newline="\r\n")
    assert network_to_document(read_network(path)) == DOCUMENT


@pytest.mark.parametrize("path", list(paths(DOCUMENT)), ids=lambda path: ".".join(map(str, path)))
def test_nonsense_in_any_field_gets_one_short_printable_sentence(path):
    for value in NEVER_VALID:
        with pytest.raises(InvalidInputError) as caught:
            network_from_document(changed(path, value))
        assert len(str(caught.value)) < 200
        assert str(caught.value).isprintable()


@pytest.mark.parametrize(
    ("path", "value", "cause"),
    [
        (("format",), "airlane.network/4", "this release reads airlane.network/1"),
        (("version",), 0, "version must be"),
        (("rules",), None, "has no 'rules'"),
        (("rules", "separation_m"), 0, "separation_m must be above zero"),
        (("rules", "tolerance_s"), -1, "tolerance_s must be between"),
        (("rules", "headway_s"), "6", "'headway_s' in rules must be a number"),
        (("origin", "latitude_deg"), -111.89, "swapped"),
        (("junctions", 1, "id"), "j1", "two junctions have the id 'j1'"),
        (("junctions", 1, "east_m"), None, r"junctions\[1\] has no 'east_m'"),
        (("lanes",), [], "needs 1 to"),
        (("lanes",), [None] * (MAX_LANES + 1), "500,000 lanes; this has 500,001"),
        (("lanes", 0, "end"), "j9", "unknown junction 'j9'"),
        (("lanes", 0, "end"), "j1", "shorter than"),
        (("lanes", 0, "min_speed_mps"), 0, "min_speed_mps"),
        (("lanes", 0, "min_speed_mps"), 26, "min_speed_mps <= max_speed_mps"),
        (("sites", 0, "land"), "j9", "site 's1' names the unknown junction"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_malformed_document_is_refused_with_its_cause(path, value, cause):
    with pytest.raises(InvalidInputError, match=cause):
        network_from_document(changed(path, value))


def test_a_network_with_no_headway_is_read_but_not_proven():
    network = network_from_document(changed(("rules",), {"separation_m": 10}))
    assert [failure.kind for failure in find_failures(network)] == ["following"]
