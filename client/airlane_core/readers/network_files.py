"""The files that describe a network or a change to it."""

from pathlib import Path
from typing import Any

from google.protobuf import json_format

from airlane.v1.network_pb2 import Network, NetworkChange
from airlane_core.encoding.documents import Document, to_base64
from airlane_core.encoding.files import MIB
from airlane_core.encoding.wire import to_plain
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.legs import NETWORK_FORMATS

CHANGE_FORMAT = "airlane.change/1"
MAX_FILE_BYTES = 4 * MIB


def network_document(network: Network) -> dict[str, Any]:
    values = {name: value for name, value in to_plain(network).items() if value is not None}
    if is_city := network.HasField("chart"):
        layers = "ground", "floor", "ceiling", "open_ground"
        values["chart"] |= {name: to_base64(getattr(network.chart, name)) for name in layers}
    else:
        for site in values["sites"]:
            del site["pads"]
    return {"format": NETWORK_FORMATS[2 if is_city else network.HasField("aircraft")], **values}


def read_change(path: Path) -> NetworkChange:
    values = Document.read(path, CHANGE_FORMAT, MAX_FILE_BYTES).values
    del values["format"]
    try:
        return json_format.ParseDict(values, NetworkChange())
    except json_format.ParseError as error:
        raise InvalidInputError(f"{path}: {str(error).splitlines()[0]}") from None
