"""The streets that a planner selects from a file, in ground metres and split where they cross."""

from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from airlane_core.model.errors import InvalidInputError
from airlane_core.model.geography import Origin, check_degrees
from airlane_core.readers.file_checks import check_count, listing
from airlane_node.airspace.geometry import Floats, Indexes
from airlane_node.survey import crs
from airlane_node.survey.formats.detect import read_street_layer
from airlane_node.survey.formats.layer import (
    MAX_VERTICES,
    OTHER_KINDS,
    Geometries,
    StreetLayer,
    class_name,
    simple_parts,
)

MAX_STREETS_M = 6_000_000.0
MAX_REACH_M = 100_000.0
STEP_M = 10.0
_SAME_STREET_M = 0.5
MAX_CROSSINGS = 500_000
_SEGMENTS_PER_PASS = 200
_CRS_ADVICE = "name it with --crs, such as --crs EPSG:32612"

NOT_STREETS = frozenset(
    "footway path cycleway bridleway steps track service corridor platform elevator sidewalk "  # noqa: SIM905
    "crossing trail construction proposed planned abandoned disused razed raceway bus_stop "
    "track_grade1 track_grade2 track_grade3 track_grade4 track_grade5 rail water ferry tram "
    "subway light_rail narrow_gauge standard_gauge monorail funicular".split()
).union(OTHER_KINDS)


@dataclass(frozen=True, slots=True)
class Selection:
    layer: str | None = None
    crs: str | None = None
    # Road classes to keep; "all" keeps everything, and none keeps all but `NOT_STREETS`.
    classes: tuple[str, ...] = ()
    class_field: str | None = None
    # West, south, east, north. West is the larger across the antimeridian.
    bbox_deg: tuple[float, float, float, float] | None = None


@dataclass(frozen=True, slots=True)
class Streets:
    """A plane graph whose edges, the steps, are at most `STEP_M` long."""

    origin: Origin
    points: Floats  # in order along each street
    steps: Indexes  # rows of two indexes into `points`
    names: tuple[str, ...] = ()  # of each step's street, if the file names any

    @property
    def step_lengths_m(self) -> Floats:
        return np.asarray(np.linalg.norm(np.diff(self.points[self.steps], axis=1)[:, 0], axis=1))

    def lines(self, steps: Any) -> list[shapely.Geometry]:
        """The steps that this index picks, joined and simplified."""
        lines = shapely.multilinestrings(self.points[self.steps[steps]])
        return list(shapely.get_parts(shapely.simplify(shapely.line_merge(lines), 1.0)))

    def drawn(self) -> tuple[list[list[float]], list[str]]:
        """A survey's `street_lines_m` and `street_names`."""
        steps_of = defaultdict(list)
        for step, name in enumerate(self.names or [""] * len(self.steps)):
            steps_of[name].append(step)
        drawn = [
            (name, shapely.get_coordinates(line).round(1).ravel().tolist())
            for name, numbers in steps_of.items()
            for line in self.lines(numbers)
        ]
        return [line for _, line in drawn], [name for name, _ in drawn] if self.names else []


def read_streets(path: Path, selection: Selection, origin: Origin | None = None) -> Streets:
    """In metres from `origin`, which by default is their own middle."""
    if selection.bbox_deg:
        _check_bbox(*selection.bbox_deg)
    layer = read_street_layer(path, selection.layer, selection.class_field)
    is_kept = _of_classes(path, layer, selection.classes)
    ends, owners = segments_of(layer.geometries.compress(is_kept))
    if not len(ends):
        raise InvalidInputError(f"{path} holds no lines; streets must be LineStrings")
    check_count(path, len(ends), MAX_VERTICES, "street vertices")
    degrees = crs.to_degrees(path, ends.reshape(-1, 2), selection.crs or layer.crs, _CRS_ADVICE)
    inside = _clipped(path, degrees, *selection.bbox_deg) if selection.bbox_deg else degrees
    if origin and not np.linalg.norm(crs.to_metres(origin, inside), axis=1).min() <= MAX_REACH_M:
        raise InvalidInputError(f"no street of {path} is anywhere near the area")
    origin = origin or crs.middle_of(inside)
    streets = streets_from(origin, _distinct(path, crs.to_metres(origin, inside).reshape(-1, 2, 2)))
    names = np.array(layer.names, dtype=object).compress(is_kept)[owners]
    named = degrees.reshape(-1, 2, 2)[names != ""].reshape(-1, 2)
    if not len(named):
        return streets
    return _with_names(streets, crs.to_metres(origin, named).reshape(-1, 2, 2), names[names != ""])


def _with_names(streets: Streets, ends: Floats, names: Geometries) -> Streets:
    """Each step takes the name of the segment that it lies on."""
    is_near = np.isfinite(ends).all(axis=(1, 2))
    middles = shapely.points(streets.points[streets.steps].mean(axis=1))
    tree = shapely.STRtree(np.asarray(shapely.linestrings(ends[is_near])))
    steps, segments = tree.query_nearest(middles, _SAME_STREET_M, all_matches=False)
    found = np.full(len(middles), "", dtype=object)
    found[steps] = names[is_near][segments]
    return replace(streets, names=tuple(found))


def streets_from(origin: Origin, ends: Floats) -> Streets:
    """A bridge becomes a crossing like any other: in the air, nothing keeps the two apart."""
    noded = shapely.union_all(shapely.linestrings(ends), grid_size=0.01)
    lines = shapely.get_parts(shapely.normalize(shapely.line_merge(noded)))
    tips = segments_of(shapely.segmentize(lines, STEP_M))[0].reshape(-1, 2)
    _, first, inverse = np.unique(tips @ [1, 1j], return_index=True, return_inverse=True)
    rank = first.argsort().argsort()
    return Streets(origin, tips[np.sort(first)], rank[inverse].reshape(-1, 2))


def _of_classes(path: Path, layer: StreetLayer, classes: tuple[str, ...]) -> list[bool]:
    wanted = set(map(class_name, classes))
    if "all" in wanted or not layer.classes:
        return [True] * len(layer.geometries)
    # A line of several classes is kept if any one of them would be.
    kept = {
        text: any(it in wanted if wanted else it not in NOT_STREETS for it in text.split(";"))
        for text in set(layer.classes)
    }
    keep = [kept[text] for text in layer.classes]
    if not any(keep):
        counts = Counter(name for text in layer.classes for name in text.split(";") if name)
        found = listing(name for name, _ in counts.most_common())
        raise InvalidInputError(
            f"{path} has no streets of the selected classes; choose with --classes from {found}"
            if found
            else f"{path} gives no road classes; name their field with --class-field"
        )
    return keep


def segments_of(geometries: Geometries) -> tuple[Floats, Indexes]:
    """The two ends of every straight piece of every line, and the geometry that it is part of.

    Points and polygons are passed over.
    """
    geometries, owners = simple_parts(geometries, np.arange(len(geometries)))
    is_line = shapely.get_type_id(geometries) == shapely.GeometryType.LINESTRING
    points, line = shapely.get_coordinates(geometries[is_line], return_index=True)
    is_piece = line[:-1] == line[1:]
    ends = np.stack([points[:-1], points[1:]], axis=1).compress(is_piece, axis=0)
    return ends, owners[is_line][line[1:][is_piece]]


def _check_bbox(west: float, south: float, east: float, north: float) -> None:
    check_degrees(south, west)
    check_degrees(north, east)
    if south >= north or west == east or (west > east and west - east < 180):
        raise InvalidInputError("the bounding box must be WEST,SOUTH,EAST,NORTH, in that order")


def _clipped(
    path: Path, degrees: Floats, west: float, south: float, east: float, north: float
) -> Floats:
    half_deg = ((east - west) % 360 or 360) / 2
    middle_deg = west + half_deg
    ends = np.column_stack([crs.wrapped_deg(degrees[:, 0] - middle_deg), degrees[:, 1]])
    ends = ends.reshape(-1, 2, 2)
    ends = ends[abs(ends[:, 0, 0] - ends[:, 1, 0]) < 180]  # not round the far side of the Earth
    inside = shapely.clip_by_rect(shapely.linestrings(ends), -half_deg, south, half_deg, north)
    kept = segments_of(np.asarray(inside))[0].reshape(-1, 2)
    if not len(kept):
        (low_x, low_y), (high_x, high_y) = degrees.min(axis=0), degrees.max(axis=0)
        raise InvalidInputError(
            f"no street of {path} is in the bounding box; as WEST,SOUTH,EAST,NORTH they span "
            f"{low_x:.4f},{low_y:.4f},{high_x:.4f},{high_y:.4f}"
        )
    return np.column_stack([crs.wrapped_deg(kept[:, 0] + middle_deg), kept[:, 1]])


def _distinct(path: Path, ends: Floats) -> Floats:
    """Each segment once, whichever way it was drawn, and within the limits."""
    if not np.linalg.norm(ends, axis=2).max() <= MAX_REACH_M:
        raise InvalidInputError(
            f"the streets of {path} span more than the limit of {2 * MAX_REACH_M / 1000:g} km; "
            "choose a part with --bbox, or check the coordinate system (CRS)"
        )
    pairs = np.unique(np.sort(ends.round(2) @ [1, 1j], axis=1), axis=0)
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    length_m = abs(pairs[:, 0] - pairs[:, 1]).sum()
    if length_m > MAX_STREETS_M:
        raise InvalidInputError(
            f"{path} has {length_m / 1000:,.0f} km of streets, and the limit is "
            f"{MAX_STREETS_M / 1000:,.0f} km; choose fewer with --bbox or --classes"
        )
    if length_m < 1:
        raise InvalidInputError(
            f"the streets of {path} are under a metre long; check the coordinate system (CRS)"
        )
    ends = np.stack([pairs.real, pairs.imag], axis=2)
    _check_tangle(path, np.asarray(shapely.linestrings(ends)))
    return ends


def _check_tangle(path: Path, lines: Geometries) -> None:
    tree, meetings = shapely.STRtree(lines), 0
    for at in range(0, len(lines), _SEGMENTS_PER_PASS):
        batch = lines[at : at + _SEGMENTS_PER_PASS]
        # A segment meets itself and its two neighbours, and each crossing is found twice.
        meetings += tree.query(batch, "intersects").shape[1] - 3 * len(batch)
        if meetings > 2 * MAX_CROSSINGS:
            raise InvalidInputError(
                f"the lines of {path} cross more than the limit of {MAX_CROSSINGS:,} times"
            )
