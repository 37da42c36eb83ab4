"""Buildings, masts, cables and other obstacles, from OpenStreetMap or `--buildings`."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from airlane_core.model.errors import InvalidInputError
from airlane_core.model.geography import Origin
from airlane_core.readers.file_checks import check_count, listing
from airlane_core.readers.units import FOOT_M, normalised
from airlane_node.airspace.geometry import Floats, Indexes
from airlane_node.survey import crs, sizes, structures
from airlane_node.survey.formats.detect import is_osm, read_features
from airlane_node.survey.formats.layer import (
    MAX_VERTICES,
    FeatureQuery,
    Features,
    Geometries,
    simple_parts,
)
from airlane_node.survey.sizes import USUAL_FIELDS, HeightField, StatedSizes
from airlane_node.survey.structures import BUILDING, MAST, MAX_HEIGHT_M, Size, Structure

_NEAR_M = 100_000.0
# OpenStreetMap gives the heights of kerbs and bollards, which would leave no street room for a pad.
_LEAST_HEIGHT_M = 2.0
_OSM_HEIGHT_KEYS = (
    "height",
    "est_height",
    "height:hub",
    "building:levels",
    "seamark:landmark:height",
)
_OFTEN_IN_FEET = "heightroof", "heightroo", "agl"  # New York's, and the FAA's
# Where GDAL puts the OpenStreetMap tags that have no field, as "key"=>"value".
_OTHER_TAGS, _OTHER_TAG = "other_tags", re.compile(r'"([^"]+)"=>"((?:[^"\\]|\\.)*)"')
_TAKEN_AS_METRES = "heights that may be in feet are taken as metres; see --height-unit"
_LEFT_OUT = "features have no shape, or neither a height nor a known kind, so lanes ignore them"


@dataclass(frozen=True, slots=True)
class Buildings:
    """Polygons in the network's metres, each with its top's height above its own ground."""

    footprints: Geometries = field(default_factory=lambda: np.empty(0, dtype=object))
    heights_m: Floats = field(default_factory=lambda: np.empty(0))
    # Each thing that was assumed, with how many obstacles it was assumed of.
    assumed: Counter[str] = field(default_factory=Counter)
    # The indexes of those that no pad can stand on, such as masts and cables.
    roofless: tuple[int, ...] = ()

    @classmethod
    def joined(cls, parts: Sequence["Buildings"]) -> "Buildings":
        firsts = accumulate((len(part.footprints) for part in parts), initial=0)
        return cls(
            np.concatenate([part.footprints for part in parts]),
            np.concatenate([part.heights_m for part in parts]),
            sum((part.assumed for part in parts), Counter()),
            tuple(n + it for part, n in zip(parts, firsts, strict=False) for it in part.roofless),
        )

    @property
    def notes(self) -> list[str]:
        return [f"{said} ({count:,} of them)" for said, count in self.assumed.most_common()]


def read_buildings(
    streets: Path | None, files: Sequence[Path], origin: Origin, chosen: HeightField = USUAL_FIELDS
) -> Buildings:
    """Those of `files`, and those of `streets` if that is an OpenStreetMap file."""
    if chosen != USUAL_FIELDS and not files:
        raise InvalidInputError("--height-field and --height-unit describe --buildings; give that")
    found = [Buildings()]
    if streets is not None and is_osm(streets):
        (layer,) = read_features(streets, _feature_query(USUAL_FIELDS))
        stated = [sizes.stated_in(values) for values in layer.values]
        found.append(_buildings(streets, layer, stated, origin))
    tables = {path: read_features(path, _feature_query(chosen)) for path in files}
    every_row = [row for layers in tables.values() for layer in layers for row in layer.values]
    for row in every_row:
        for key, value in _OTHER_TAG.findall(str(row.pop(_OTHER_TAGS, ""))):
            row[key] = row.get(key) or value.replace('\\"', '"')
    if chosen.name is not None and not any(chosen.is_named(it) for row in every_row for it in row):
        raise InvalidInputError(
            "; ".join(f"{it} has no field {chosen.name!r:.60}: {_numeric_in(it)}" for it in files)
        )
    found += [_of_file(path, layers, origin, chosen) for path, layers in tables.items()]
    return Buildings.joined(found)


def _feature_query(chosen: HeightField) -> FeatureQuery:
    def is_wanted(name: str) -> bool:
        tests = sizes.is_size_field, sizes.is_unit_field, structures.is_kind_field, chosen.is_named
        return name == _OTHER_TAGS or any(test(name) for test in tests)

    def stands(tags: Mapping[str, str]) -> bool:
        if structures.structure_of(tags) and not structures.is_buried(tags):
            return True
        stated = sizes.stated_in(tags, chosen)
        return max(stated.top_m, stated.hub_m) >= _LEAST_HEIGHT_M

    keys = *structures.KIND_KEYS, *_OSM_HEIGHT_KEYS, *filter(None, [chosen.name])
    return FeatureQuery("building", is_wanted, keys, stands)


def _numeric_fields(path: Path) -> list[str]:
    layers = read_features(path, _feature_query(USUAL_FIELDS)._replace(is_wanted=lambda _: True))
    names: dict[str, None] = {}
    for row in (row for layer in layers for row in layer.values):
        names |= {it: None for it in row if it not in names and sizes.is_amount(row[it])}
    return list(names)


def _numeric_in(path: Path) -> str:
    names = _numeric_fields(path)
    return f"its numeric fields are {listing(names, 60)}" if names else "it has no numeric field"


def _of_file(path: Path, layers: list[Features], origin: Origin, chosen: HeightField) -> Buildings:
    parts, says_enough, has_heights = [Buildings()], False, is_osm(path)
    for layer in layers:
        stated = [sizes.stated_in(values, chosen) for values in layer.values]
        if chosen.unit_m is None and not is_osm(path):
            _check_not_feet(path, layer, chosen, stated)
            count = sum(normalised(it) in _OFTEN_IN_FEET for row in layer.values for it in row)
            parts.append(Buildings(assumed=+Counter({_TAKEN_AS_METRES: count})))
        has_sizes = any(map(any, stated))
        has_heights |= any(it.height_m or it.hub_m for it in stated)
        usual = _usual_kind(layer, has_sizes)
        if not (usual or any(map(structures.structure_of, layer.values))):
            continue
        # Where no outline has a size, their field has more likely been missed than left empty.
        says_enough |= has_sizes or not _has_outlines(layer) or is_osm(path)
        parts.append(_buildings(path, layer, stated, origin, usual))
    found = Buildings.joined(parts)
    if not (says_enough and len(found.footprints)):
        raise InvalidInputError(
            f"no building in {path} has a shape and a height that can be read; name the field of "
            f"heights above the ground with --height-field: {_numeric_in(path)}"
        )
    if not shapely.dwithin(found.footprints, shapely.Point(0, 0), _NEAR_M).any():
        raise InvalidInputError(
            f"no building in {path} is anywhere near the streets; "
            "are its latitude and longitude swapped?"
        )
    fields = [] if has_heights else _numeric_fields(path)
    if unused := [it for it in fields if not sizes.is_size_field(it)]:
        found.assumed[
            f"if one of {listing(unused, 60)} is the height in {path}, give it as --height-field; "
            "for now, heights come from storeys or are assumed"
        ] = len(found.footprints)
    return found


def _check_not_feet(
    path: Path, layer: Features, chosen: HeightField, stated: list[StatedSizes]
) -> None:
    """One height that can only be in feet puts the unit of all the others in doubt."""
    for values, it in zip(layer.values, stated, strict=True):
        if it.height_m > MAX_HEIGHT_M:
            in_feet_m = sizes.stated_in(values, replace(chosen, unit_m=FOOT_M)).height_m
            if in_feet_m <= MAX_HEIGHT_M:
                raise InvalidInputError(
                    f"{path} gives a height of {it.height_m:,g}, which is too tall for metres; if "
                    "its heights are in feet, add --height-unit ft, and if not, --height-unit m"
                )


def _has_outlines(layer: Features) -> bool:
    return bool((shapely.get_dimensions(layer.geometries) == 2).any())


def _usual_kind(layer: Features, has_sizes: bool) -> Structure | None:
    """Of the layer's features that name none. None for a layer of other things, such as plots."""
    if named := structures.structure_of({"type": normalised(layer.name).removesuffix("s")}):
        return named
    return BUILDING if has_sizes or "building" in layer.name.casefold() else None


def _kinds(layer: Features, usual: Structure | None) -> list[Structure | None]:
    dimensions = shapely.get_dimensions(layer.geometries)
    outlines = shapely.STRtree(layer.geometries[dimensions == 2])

    def kind_of(values: Mapping[str, Any], shape: Any, dimensions: int) -> Structure | None:
        if structures.is_buried(values):
            return None
        if (named := structures.structure_of(values)) or usual is not BUILDING:
            return named or usual
        # A point on an outline is its door or its address, and a line is likely a street.
        if dimensions == 0 and not len(outlines.query(shape, "intersects")):
            return MAST
        return BUILDING if dimensions == 2 else None

    return list(map(kind_of, layer.values, layer.geometries, dimensions))


class _Piece(NamedTuple):
    """A point, line or polygon of a layer's feature."""

    shape: shapely.Point | shapely.LineString | shapely.Polygon
    size: Size
    row: int


def _buildings(
    path: Path,
    layer: Features,
    stated: list[StatedSizes],
    origin: Origin,
    usual: Structure | None = None,
) -> Buildings:
    kinds = _kinds(layer, usual)
    found = list(map(structures.size_of, layer.values, stated, kinds))
    has_shape = shapely.get_num_coordinates(layer.geometries) > 0
    rows = [row for row, size in enumerate(found) if size.height_m and has_shape[row]]
    assumed = +Counter({_LEFT_OUT: len(found) - len(rows)})
    if not rows:
        return Buildings(assumed=assumed)
    shapes = layer.geometries[rows]
    check_count(path, int(shapely.get_num_coordinates(shapes).sum()), MAX_VERTICES, "vertices")
    shapes = shapely.transform(
        shapes,
        lambda points: crs.to_metres(
            origin, crs.to_degrees(path, points, layer.crs, "save it in WGS 84")
        ),
    )
    parts = zip(*_valid_parts(shapes, np.array(rows)), strict=True)
    pieces = list(_in_spans([_Piece(it, found[row], row) for it, row in parts], kinds))
    pieces = list(_on_roofs(pieces, layer, kinds))
    said = dict.fromkeys((it.row, it.size.assumed) for it in pieces if it.size.assumed)
    assumed.update(sentence for _, sentence in said)
    roofless = (n for n, it in enumerate(pieces) if not _has_roof(it, kinds[it.row]))
    heights_m = np.array([it.size.height_m for it in pieces], float)
    return Buildings(_footprints(pieces), heights_m, assumed, tuple(roofless))


def _has_roof(piece: _Piece, kind: Structure | None) -> bool:
    is_outline = isinstance(piece.shape, shapely.Polygon)
    is_spire = kind is not None and kind.outgrows_storeys
    return is_outline and piece.size.reach_m <= structures.POINT_RADIUS_M and not is_spire


def _in_spans(pieces: list[_Piece], kinds: list[Structure | None]) -> Iterator[_Piece]:
    """Each span of a cable is as high as its higher support, and stands on the higher ground."""
    points = sorted(
        (it for it in pieces if isinstance(it.shape, shapely.Point)), key=lambda it: it.size
    )
    supports = {it.shape.coords[0]: it.size for it in points}
    for piece in pieces:
        shape, own, row = piece
        if not (isinstance(shape, shapely.LineString) and (kind := kinds[row]) and kind.is_span):
            yield piece
            continue
        for ends in pairwise(shape.coords):
            held = [supports[it] for it in ends if it in supports]
            highest = max(held if len(held) == 2 and own.assumed else [own, *held])
            size = Size(highest.height_m, own.reach_m, own.assumed if highest is own else "")
            yield _Piece(shapely.LineString(ends), size, row)


def _on_roofs(
    pieces: list[_Piece], layer: Features, kinds: list[Structure | None]
) -> Iterator[_Piece]:
    """A mast stands on the outline under it if it says so, or is too short to stand beside it."""
    outlines = [it for it in pieces if isinstance(it.shape, shapely.Polygon)]
    tree = shapely.STRtree([it.shape for it in outlines])
    for piece in pieces:
        shape, size, row = piece
        is_said = structures.is_on_roof(layer.values[row])
        if not size.assumed and (is_said or (kinds[row] is MAST and shape.geom_type == "Point")):
            under = (outlines[at] for at in tree.query(shape, "intersects"))
            roof_m = max((it.size.height_m for it in under if it.row != row), default=0)
            if is_said or size.height_m <= roof_m:
                size = size._replace(height_m=min(size.height_m + roof_m, MAX_HEIGHT_M))
        yield _Piece(shape, size, row)


def _footprints(pieces: list[_Piece]) -> Geometries:
    shapes = np.array([it.shape for it in pieces], dtype=object)
    reaches_m = np.array([it.size.reach_m for it in pieces])
    # Blades, arms and guys reach beyond an outline, which is only that of the base.
    widens = (reaches_m > structures.POINT_RADIUS_M) | (shapely.get_dimensions(shapes) < 2)
    # The corners of a buffer lie on its circle, so its sides would cut into it.
    shapes[widens] = shapely.buffer(
        shapes[widens], reaches_m[widens] / np.cos(np.pi / 16), quad_segs=4
    )
    return shapes


def _valid_parts(shapes: Geometries, owners: Indexes) -> tuple[Geometries, Indexes]:
    """Points, lines and valid polygons that cover the shapes, each with its shape's owner."""
    parts, owners = simple_parts(shapes, owners)
    return simple_parts(shapely.make_valid(parts, method="structure"), owners)
