"""Streets, buildings and sites from Shapefiles and GeoPackages."""

import re
from pathlib import Path

from airlane_core.model.errors import InvalidInputError
from airlane_core.readers.file_checks import (
    listing,
)
from airlane_core.readers.gis_layers import Layer, fields_in, layers_of, read_layer
from airlane_node.survey.formats.layer import (
    Features,
    StreetLayer,
    Wanted,
    class_fields,
    from_wkb,
    name_fields,
    rows_of,
    street_layer,
)

_STREET_WORDS = re.compile("street|road|highway|edges|centre?e?r?line", re.IGNORECASE)


def read_gdal(path: Path, zipped: bool, layer: str | None, class_field: str | None) -> StreetLayer:
    with layers_of(path, zipped) as layers:
        chosen = _choose(path, layers, layer)
        fields = fields_in(path, chosen)
        of_class = class_fields(path, fields, class_field)
        wanted = list(dict.fromkeys([*of_class, *name_fields(fields)]))
        wkb, columns, crs = read_layer(path, chosen, wanted)
    return street_layer(from_wkb(wkb), columns, of_class, crs)


def read_gdal_features(path: Path, zipped: bool, wanted: Wanted) -> list[Features]:
    found = []
    with layers_of(path, zipped) as layers:
        for layer in (it for it in layers if it.geometry_type):
            fields = list(filter(wanted, fields_in(path, layer)))
            wkb, columns, crs = read_layer(path, layer, fields)
            found.append(Features(from_wkb(wkb), rows_of(columns, len(wkb)), crs, layer.name))
    return found


def _choose(path: Path, layers: list[Layer], wanted: str | None) -> Layer:
    if wanted is not None:
        chosen = [layer for layer in layers if layer.name == wanted] or [
            layer for layer in layers if layer.name.casefold() == wanted.casefold()
        ]
        problem = f"has {'several layers named' if chosen else 'no layer'} {wanted!r}"
    else:
        lines = [layer for layer in layers if re.search("Line|Curve", layer.geometry_type)]
        mixed = [layer for layer in layers if re.match("Unknown|Geometry", layer.geometry_type)]
        named = [layer for layer in lines + mixed if _STREET_WORDS.search(layer.name)]
        chosen = named or lines or mixed
        problem = "has several layers of lines" if chosen else "has no layer of lines"
    if len(chosen) != 1:
        names = listing((layer.name for layer in layers), most=40)
        raise InvalidInputError(f"{path} {problem}; choose with --layer from {names}")
    return chosen[0]
