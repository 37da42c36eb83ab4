"""F3548 files, made with the types of `uas-standards`."""

import json

import pytest
from implicitdict import ImplicitDict
from uas_standards.astm.f3548.v21 import api

from airlane_client import InvalidInputError
from airlane_client.readers.f3548 import read_entities
from airlane_core.model.times import to_us

ID = "2f8343be-6482-4d1b-a474-16847e01af1e"
START, END = "2030-05-17T09:30:00.25Z", "2030-05-17T09:40:00Z"
TIMES = {"time_start": {"value": START}, "time_end": {"value": END}}
CIRCLE = {"outline_circle": {"center": {"lat": 48.2, "lng": 16.4}, "radius": {"value": 80}}}
TRIANGLE = {
    "outline_polygon": {
        "vertices": [{"lat": 1, "lng": 2}, {"lat": 1, "lng": 3}, {"lat": 2, "lng": 2}]
    },
    "altitude_lower": {"value": 0, "reference": "W84", "units": "M"},
    "altitude_upper": {"value": 310.5, "reference": "W84", "units": "M"},
}
REFERENCE = TIMES | {
    "id": ID,
    "manager": "other",
    "uss_availability": "Normal",
    "version": 3,
    "uss_base_url": "https://uss.example",
}


@pytest.fixture
def read(tmp_path):
    def read(document, *arguments):
        (path := tmp_path / "volumes.json").write_text(json.dumps(document))
        return read_entities(path, *arguments)

    return read


def test_an_intent_keeps_its_off_nominal_volumes(read):
    intent = {
        "reference": REFERENCE | {"state": "Nonconforming", "subscription_id": ID},
        "details": {
            "volumes": [{"volume": TRIANGLE} | TIMES],
            "off_nominal_volumes": [{"volume": CIRCLE}],
        },
    }
    typed = ImplicitDict.parse(
        {"operational_intent": intent}, api.GetOperationalIntentDetailsResponse
    )
    ((name, (triangle, circle), version),) = read(typed)
    assert (name, version) == (ID, 3)
    assert triangle.HasField("lower_m") and triangle.upper_m == 310.5
    assert [it.longitude_deg for it in triangle.outline.corners] == [2, 3, 2]
    assert circle.outline.radius_m == 80 and not circle.HasField("upper_m")
    assert {(it.start_us, it.end_us) for it in (triangle, circle)} == {(to_us(START), to_us(END))}


def test_a_notification_sets_or_deletes(read):
    constraint = {"reference": REFERENCE, "details": {"volumes": [{"volume": CIRCLE}]}}
    deleted = {"constraint_id": ID, "subscriptions": []}
    notices = [deleted | {"constraint": constraint}, deleted]
    found = read([ImplicitDict.parse(it, api.PutConstraintDetailsParameters) for it in notices])
    assert [(it.id, len(it.volumes)) for it in found] == [(ID, 1), (ID, 0)]


def test_bare_volumes_replace_each_other_only_when_told_to(read):
    assert read([{"volume": CIRCLE}])[0].id != read([{"volume": TRIANGLE}])[0].id
    assert read({"volume": CIRCLE}, "crane")[0].id == "crane"


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ([], "holds no operational intent"),
        ({"operational_intent_id": ID, "telemetry": {}}, "not a notice of deletion"),
        (REFERENCE, "has no volumes"),
        ({"reference": REFERENCE, "details": {}}, "has no volumes"),
        ([{"volume": CIRCLE | TRIANGLE}], r"volumes\[0\], there must be one of"),
        ([{"volume": CIRCLE | {"altitude_upper": {"value": 9, "units": "FT"}}}], "must be M"),
        ([{"volume": CIRCLE | {"altitude_upper": {"value": 9, "reference": "SFC"}}}], "W84"),
        ([{"volume": CIRCLE, "time_end": {"value": "2030-05-17T09:30:00"}}], "has no zone"),
        ([{"volume": {"outline_circle": {"radius": {"value": 1}}}}], "a point must be"),
        ({"type": "FeatureCollection", "features": []}, "this is GeoJSON"),
    ],
)
def test_a_file_that_is_unclear_is_refused(read, document, message):
    with pytest.raises(InvalidInputError, match=message):
        read(document)
