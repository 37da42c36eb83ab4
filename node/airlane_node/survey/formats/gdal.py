"""Streets and buildings from Shapefiles and GeoPackages."""

import re
from pathlib import Path

from airlane_client.model.errors import InvalidInputError
from airlane_client.readers.file_checks import (
    listing,
)
from airlane_client.readers.gis_layers import Layer, fields_in, layers_of, read_layer
from airlane_node.survey.formats.layer import (
    Features,
    StreetLayer,
    Wanted,
    class_fields,
    classes_of,
    from_wkb,
    rows_of,
)

_STREET_WORDS = re.compile("street|road|highway|edges|centre?e?r?line", re.IGNORECASE)


def read_gdal(path: Path, zipped: bool, layer: str | None, class_field: str | None) -> StreetLayer:
    with layers_of(path, zipped) as layers:
        chosen = _choose(path, layers, layer)
        fields = class_fields(path, fields_in(path, chosen), class_field)
        wkb, columns, crs = read_layer(path, chosen, fields)
    return StreetLayer(from_wkb(wkb), classes_of(columns, len(wkb)), crs)


def read_gdal_features(path: Path, zipped: bool, wanted: Wanted) -> list[Features]:
    """Every layer that has a wanted field, or is named for buildings."""
    found = []
    with layers_of(path, zipped) as layers:
        for layer in layers:
            if not layer.geometry_type:
                continue
            fields = list(filter(wanted, fields_in(path, layer)))
            if fields or "building" in layer.name.casefold():
                wkb, columns, crs = read_layer(path, layer, fields)
                found.append(Features(from_wkb(wkb), rows_of(columns, len(wkb)), crs))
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
