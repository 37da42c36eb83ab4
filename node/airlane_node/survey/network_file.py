"""network.json on disk."""

import json
from pathlib import Path

from airlane_core.encoding.files import MIB, read_json, write_file
from airlane_core.model.errors import InvalidInputError
from airlane_node.airspace.document import network_from_document, network_to_document
from airlane_node.airspace.network import Network

MAX_NETWORK_FILE_BYTES = 256 * MIB


def read_network(path: Path) -> Network:
    document = read_json(path, MAX_NETWORK_FILE_BYTES)
    try:
        return network_from_document(document)
    except InvalidInputError as error:
        raise InvalidInputError(f"{path}: {error}") from error


def write_network(network: Network, path: Path, **more: object) -> None:
    write_file(path, json.dumps(network_to_document(network) | more, separators=(",", ":")) + "\n")
