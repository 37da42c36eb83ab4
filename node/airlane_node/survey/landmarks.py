"""Places in OpenStreetMap that a city's flights keep clear of, or that its airways keep off."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from airlane_core.model.geography import Origin
from airlane_node.airspace.areas import shadows_of
from airlane_node.airspace.network import Network
from airlane_node.survey import crs
from airlane_node.survey.formats.detect import is_osm, read_features
from airlane_node.survey.formats.layer import FeatureQuery, street_name


class Kind(NamedTuple):
    tags: tuple[str, ...]
    # Of one that is drawn as a point.
    radius_m: float
    is_no_fly: bool = False
    # Round an outline. A heliport's is little more than its pads.
    margin_m: float = 0.0


# The first match counts. A lone helipad is seldom used, and most are at hospitals, which drones
# serve. So it turns airways aside but shuts nothing.
KINDS = {
    "heliport": Kind(("aeroway=heliport",), 150, is_no_fly=True, margin_m=50),
    "aerodrome": Kind(("aeroway=aerodrome", "military=airfield"), 1_000, is_no_fly=True),
    "prison": Kind(("amenity=prison", "building=prison"), 100, is_no_fly=True),
    "helipad": Kind(("aeroway=helipad",), 50),
    "stadium": Kind(("leisure=stadium", "building=stadium"), 120),
    "hospital": Kind(("amenity=hospital", "building=hospital"), 80),
    "school": Kind(("amenity=school", "amenity=kindergarten", "building=school"), 50),
}
_KEYS = tuple(dict.fromkeys(tag.partition("=")[0] for it in KINDS.values() for tag in it.tags))
# Many a heliport is tagged only as a helipad, and is known by its name or its airport code.
_HELIPORT_NAME = re.compile("h?[eé]lip(o|ue)rt", re.IGNORECASE)
_CODES = "icao", "iata"


class Landmark(NamedTuple):
    kind: str
    # Empty if the map gives none.
    name: str
    shape: BaseGeometry

    @property
    def is_no_fly(self) -> bool:
        return KINDS[self.kind].is_no_fly

    @property
    def label(self) -> str:
        return f"{self.name or 'unnamed'} ({self.kind})"


def _kind_of(tags: Mapping[str, str]) -> str | None:
    given = {f"{key}={tags[key]}" for key in _KEYS if key in tags}
    is_port = _HELIPORT_NAME.search(tags.get("name", "")) or any(map(tags.get, _CODES))
    if "aeroway=helipad" in given and is_port:
        return "heliport"
    return next((name for name, kind in KINDS.items() if not given.isdisjoint(kind.tags)), None)


def read_landmarks(paths: Iterable[Path], origin: Origin) -> list[Landmark]:
    """From those of the files that are OpenStreetMap's."""
    query = FeatureQuery(
        "landmark", {*_KEYS, *_CODES, "name"}.__contains__, _KEYS, lambda tags: bool(_kind_of(tags))
    )
    found = []
    for path in filter(is_osm, dict.fromkeys(paths)):
        (layer,) = read_features(path, query)
        shapes = shapely.transform(layer.geometries, lambda it: crs.to_metres(origin, it))
        for tags, shape in zip(layer.values, shapes, strict=True):
            if (kind := _kind_of(tags)) and not shape.is_empty:
                whole = _as_area(shape, KINDS[kind])
                found.append(Landmark(kind, street_name(tags.get("name")), whole))
    return _without_parts(found)


def avoided_and_crossed(
    landmarks: Iterable[Landmark], network: Network
) -> tuple[list[Landmark], list[Landmark]]:
    """Those that no lane passes over, and the rest."""
    lanes = shapely.STRtree(shadows_of(network, network.lanes))
    parts: tuple[list[Landmark], list[Landmark]] = [], []
    for it in landmarks:
        parts[bool(len(lanes.query(it.shape, "intersects")))].append(it)
    return parts


def _as_area(shape: BaseGeometry, kind: Kind) -> BaseGeometry:
    if shapely.get_dimensions(shape) == 1:  # an outline that is also tagged as its wall or fence
        shape = shape.convex_hull
    area = shapely.make_valid(shape, method="structure", keep_collapsed=False)
    return area.buffer(kind.margin_m) if area.area else shape.buffer(kind.radius_m)


def _without_parts(found: list[Landmark]) -> list[Landmark]:
    """A school's unnamed buildings are not more schools, nor a heliport's pads more places."""
    shapes = np.array([it.shape for it in found], object)
    parts = set()
    for whole, part in shapely.STRtree(shapes).query(shapes, "contains_properly").T:
        a, b = found[whole], found[part]
        if (a.kind == b.kind and b.name in ("", a.name)) or (a.is_no_fly and b.kind == "helipad"):
            parts.add(part)
    return [it for number, it in enumerate(found) if number not in parts]
