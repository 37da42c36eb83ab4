"""The layers of a Shapefile or a GeoPackage."""

import re
from pathlib import Path

from airlane_core.model.errors import InvalidInputError
from airlane_core.readers.file_checks import listing
from airlane_core.readers.gis_layers import Layer, read_layer
from airlane_node.survey.formats.layer import (
    Choose,
    Features,
    from_wkb,
)

_STREET_WORDS = re.compile("street|road|highway|edges|centre?e?r?line", re.IGNORECASE)


def gdal_features(path: Path, layer: Layer, choose: Choose) -> Features:
    wkb, rows, crs = read_layer(path, layer, choose)
    return Features(from_wkb(wkb), rows, crs, layer.name)


def street_layer(path: Path, layers: list[Layer], wanted: str | None) -> Layer:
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
