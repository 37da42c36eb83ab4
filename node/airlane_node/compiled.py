"""Use the compiled forms of the hot modules, if they were made from these very sources.

Each has a `.pxd` file of C types beside it. The build runs this file too.
"""

import hashlib
import os
import sys
from importlib.machinery import EXTENSION_SUFFIXES, ModuleSpec
from importlib.util import spec_from_file_location
from pathlib import Path

PACKAGE = Path(__file__).parent
SOURCES = {
    f"airlane_node.{name}": PACKAGE / f"{name.replace('.', '/')}.py"
    for name in (
        *("airspace.chart", "airspace.connectors", "airspace.lane_search", "airspace.motion"),
        *("scheduling.boxes", "scheduling.intervals", "scheduling.lane_book"),
        *("scheduling.pair_rule", "scheduling.sky"),
    )
}


def is_unwanted() -> bool:
    return os.environ.get("AIRLANE_PURE_PYTHON", "") not in ("", "0")


def folder() -> Path:
    """Named for the sources, so that an edit is never hidden by an older build."""
    digest = hashlib.sha256()
    for path in SOURCES.values():
        digest.update(path.read_bytes() + path.with_suffix(".pxd").read_bytes())
    return PACKAGE / "_compiled" / digest.hexdigest()[:16]


class _Finder:
    def __init__(self, paths: dict[str, Path]) -> None:
        self._paths = paths

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return spec_from_file_location(name, self._paths[name]) if name in self._paths else None


def take_up() -> bool:
    """All of them or none, as they call each other in C."""
    if is_unwanted():
        return False
    built = folder()
    paths = {name: built / f"{it.stem}{EXTENSION_SUFFIXES[0]}" for name, it in SOURCES.items()}
    if is_whole := all(map(Path.is_file, paths.values())):
        sys.meta_path.insert(0, _Finder(paths))
    return is_whole
