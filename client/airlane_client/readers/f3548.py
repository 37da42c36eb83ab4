"""ASTM F3548 operational intents and constraints, as JSON in the types of `uas-standards`."""

import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from airlane.v1.admin_pb2 import Corner, Polygon
from airlane.v1.traffic_pb2 import TimedVolume
from airlane_core.encoding.files import MIB, json_documents, read_text
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.geography import check_degrees
from airlane_core.model.times import is_relative, to_us

_MOST_BYTES = 32 * MIB
_KINDS = "operational_intent", "constraint"
_VOLUME_LISTS = "volumes", "off_nominal_volumes"


class Entity(NamedTuple):
    """An operational intent or a constraint. One with no volumes has been deleted."""

    id: str
    volumes: list[TimedVolume]
    version: int | None = None


def read_entities(path: Path, given_id: str = "") -> list[Entity]:
    """Bare volumes have no id, so they get `given_id`, or else a digest of themselves."""
    documents = json_documents(read_text(path, _MOST_BYTES), path)
    try:
        entities = [it for document in documents for it in _entities_in(document)]
    except InvalidInputError as error:
        raise InvalidInputError(f"{path}: {error}") from None
    if not entities:
        raise InvalidInputError(f"{path} holds no operational intent, constraint or volume")
    if given_id and len(entities) > 1:
        raise InvalidInputError(f"{path} holds {len(entities)} things, so one id cannot name them")
    return [it._replace(id=given_id or it.id) for it in entities]


def _entities_in(document: Any) -> Iterator[Entity]:
    items = document if isinstance(document, list) else [document]
    if any(isinstance(it, dict) and "volume" in it for it in items):
        yield _entity({"volumes": items}, {})
        return
    for item in items:
        values = _object(item, "each item")
        if values.get("type") in ("Feature", "FeatureCollection"):
            raise InvalidInputError("this is GeoJSON, not F3548 volumes")
        kind = next((it for it in _KINDS if it in values or f"{it}_id" in values), "")
        if kind and values.get(kind) is None:  # how a notification says that it was deleted
            if "subscriptions" not in values:
                raise InvalidInputError(f"an item has no {kind}, and is not a notice of deletion")
            yield Entity(_id_in(values, f"{kind}_id"), [])
            continue
        values = _object(values[kind], kind) if kind else values
        if "details" in values:
            reference = _object(values.get("reference"), "reference")
            yield _entity(_object(values["details"], "details"), reference)
        else:
            yield _entity(values, {})


def _entity(details: dict[str, Any], reference: dict[str, Any]) -> Entity:
    name = _id_in(reference, "id") if reference else ""
    volumes = []
    for field in _VOLUME_LISTS:
        if not isinstance(given := details.get(field) or [], list):
            raise InvalidInputError(f"{field} must be a list")
        for index, values in enumerate(given):
            try:
                volumes.append(_volume(_object(values, "it"), reference))
            except InvalidInputError as error:
                where = f"{field}[{index}] of {name!r:.60}" if name else f"{field}[{index}]"
                raise InvalidInputError(f"in {where}, {error}") from None
    if not volumes:
        raise InvalidInputError(
            f"{f'{name!r:.60}' if name else 'an item'} has no volumes; a reference without its "
            "details does not say where it is"
        )
    version = reference.get("version")
    if version is not None and not (0 <= _number(reference, "version") == int(version)):
        raise InvalidInputError(f"the version of {name!r:.60} must be a whole number")
    digest = hashlib.sha256(json.dumps(details, sort_keys=True).encode()).hexdigest()[:12]
    return Entity(name or digest, volumes, None if version is None else int(version))


def _volume(values: dict[str, Any], reference: dict[str, Any]) -> TimedVolume:
    shape = _object(values.get("volume"), "volume")
    start_us, end_us = (
        _time_us(values.get(it) or reference.get(it), it) for it in ("time_start", "time_end")
    )
    return TimedVolume(
        outline=_outline(shape),
        lower_m=_altitude_m(shape, "altitude_lower"),
        upper_m=_altitude_m(shape, "altitude_upper"),
        start_us=start_us,
        end_us=end_us,
    )


def _outline(shape: dict[str, Any]) -> Polygon:
    circle, polygon = shape.get("outline_circle"), shape.get("outline_polygon")
    if (circle is None) == (polygon is None):
        raise InvalidInputError("there must be one of outline_circle and outline_polygon")
    if circle is not None:
        radius = _object(_object(circle, "outline_circle").get("radius"), "radius")
        _require(radius, "units", "M")
        return Polygon(corners=[_corner(circle.get("center"))], radius_m=_number(radius, "value"))
    vertices = _object(polygon, "outline_polygon").get("vertices")
    if not isinstance(vertices, list) or len(vertices) < 3:
        raise InvalidInputError("a polygon needs a list of 3 or more vertices")
    return Polygon(corners=map(_corner, vertices))


def _corner(point: Any) -> Corner:
    values = _object(point, "a point")
    check_degrees(latitude_deg := _number(values, "lat"), longitude_deg := _number(values, "lng"))
    return Corner(latitude_deg=latitude_deg, longitude_deg=longitude_deg)


def _altitude_m(shape: dict[str, Any], name: str) -> float | None:
    if shape.get(name) is None:
        return None
    altitude = _object(shape[name], name)
    _require(altitude, "reference", "W84")
    _require(altitude, "units", "M")
    return _number(altitude, "value")


def _time_us(time: Any, name: str) -> int | None:
    if time is None:
        return None
    text = _object(time, name).get("value")
    if not isinstance(text, str) or is_relative(text):
        raise InvalidInputError(f"the value of {name} must be a time in RFC 3339")
    return to_us(text)


def _object(value: Any, name: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InvalidInputError(f"{name} must be a JSON object")
    return value


def _id_in(values: dict[str, Any], name: str) -> str:
    if not isinstance(found := values.get(name), str) or not found or not found.isprintable():
        raise InvalidInputError(f"{name} is missing, or is not printable text")
    return found


def _number(values: dict[str, Any], name: str) -> float:
    value = values.get(name)
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e15:
        raise InvalidInputError(f"{name} must be a number, not {value!r:.40}")
    return float(value)


def _require(values: dict[str, Any], name: str, only: str) -> None:
    """F3548 allows one value for each, and `uas-standards` takes that for one that is left out."""
    if (found := values.get(name, only)) != only:
        raise InvalidInputError(f"{name} must be {only}, not {found!r:.40}")
