"""A planner's own launch and landing sites, from CSV or GeoJSON."""

import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np

from airlane_client.encoding.files import MIB, read_bytes
from airlane_client.model.errors import InvalidInputError
from airlane_client.model.geography import check_degrees
from airlane_client.readers.spreadsheet import Row, read_rows
from airlane_node.airspace.network import MAX_NAME_CHARS
from airlane_node.survey import crs
from airlane_node.survey.formats.detect import looks_like_json
from airlane_node.survey.formats.geojson import read_shapes

MAX_SITES = 5_000
MAX_SITES_FILE_BYTES = 8 * MIB
_COLUMNS = {
    "name": ("site name", "site", "title", "label", "place", "location", "site id", "id"),
    "latitude": ("lat", "latitude deg", "lat deg", "y"),
    "longitude": ("lon", "lng", "long", "longitude deg", "lon deg", "x"),
}
_NUMBER = r"\d+(?:[.,]\d+)?"
_COMPASS_ANGLE = re.compile(
    rf"(?P<before>[NSEW+\-−])?\s*(?P<degrees>{_NUMBER})\s*(?:[°º]\s*(?:(?P<minutes>{_NUMBER})\s*"
    rf"['′’]\s*(?:(?P<seconds>{_NUMBER})\s*(?:[\"″”]|'')\s*)?)?)?(?P<after>[NSEW])?"  # noqa: RUF001
)


class Place(NamedTuple):
    name: str
    latitude_deg: float
    longitude_deg: float


def read_sites(path: Path, encoding: str | None = None) -> list[Place]:
    is_json = looks_like_json(read_bytes(path, MAX_SITES_FILE_BYTES))
    found = _from_geojson(path) if is_json else _from_csv(path, encoding)
    places: dict[str, Place] = {}
    for where, place in found:
        try:
            check_name(place.name)
            check_degrees(place.latitude_deg, place.longitude_deg)
        except InvalidInputError as error:
            raise InvalidInputError(f"{where}: {error}") from error
        if places.setdefault(place.name.casefold(), place) != place:
            raise InvalidInputError(f"{where}: another site is already named {place.name!r}")
    if not 2 <= len(places) <= MAX_SITES:
        raise InvalidInputError(f"{path} must list 2 to {MAX_SITES:,} sites, not {len(places):,}")
    return list(places.values())


def check_name(name: str) -> None:
    if not 0 < len(name) <= MAX_NAME_CHARS:
        raise InvalidInputError(f"a site needs a name of 1 to {MAX_NAME_CHARS} characters")
    if any(unicodedata.category(char) in ("Cc", "Cs") for char in name):
        raise InvalidInputError(f"the name {name!r:.60} holds a control character")


def _from_csv(path: Path, encoding: str | None) -> list[tuple[str, Place]]:
    rows = read_rows(path, _COLUMNS, max_rows=MAX_SITES, encoding=encoding)
    return [
        (
            row.where,
            Place(
                " ".join(row.text("name").split()),
                _angle_deg(row, "latitude", "NS"),
                _angle_deg(row, "longitude", "EW"),
            ),
        )
        for row in rows
    ]


def _angle_deg(row: Row, column: str, compass: str) -> float:
    """Decimal degrees, or degrees, minutes and seconds, with a sign or a compass letter."""
    match = _COMPASS_ANGLE.fullmatch(row.text(column).upper())
    if not match:
        return row.number(column, grouped=False)
    degrees, minutes, seconds = (
        float((match[part] or "0").replace(",", ".")) for part in ("degrees", "minutes", "seconds")
    )
    side = (match["before"] or "") + (match["after"] or "")
    if side not in ("", "+", "-", "−", *compass) or max(minutes, seconds) >= 60:
        raise row.error(f"{row.text(column)!r:.40} is not a {column}")
    return (degrees + minutes / 60 + seconds / 3600) * (-1 if side in ("-", "−", "S", "W") else 1)


def _from_geojson(path: Path) -> list[tuple[str, Place]]:
    shapes, declared = read_shapes(path)
    points = [shape for shape in shapes if shape.kind == "Point"]
    if not points:
        raise InvalidInputError(f"{path} holds no points; each site must be a Point with a name")
    positions = np.vstack([point.positions([point.coordinates]) for point in points])
    found = []
    for point, (longitude_deg, latitude_deg) in zip(
        points, crs.to_degrees(path, positions, declared, "save it in WGS 84").tolist(), strict=True
    ):
        values = {key.casefold().replace("_", " "): v for key, v in point.properties.items()}
        names = (values.get(key) for key in ("name", *_COLUMNS["name"]))
        name = next((str(name) for name in names if name is not None), "")
        found.append((point.where, Place(" ".join(name.split()), latitude_deg, longitude_deg)))
    return found
