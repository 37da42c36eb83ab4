"""A coarse copy of the terrain, small enough to keep in a network's file."""

import base64
import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from airlane_core.model.errors import InvalidInputError
from airlane_node.airspace.document import Fields
from airlane_node.airspace.geometry import Floats

_MOST_POINTS = 1_000_000
_LEAST_STEP_M = 5.0
_UNKNOWN = -(2**15)


@dataclass(frozen=True, slots=True, eq=False)
class Relief:
    west_m: float
    south_m: float
    step_m: float
    # Whole metres above sea level, in rows from the south; NaN where the terrain had none.
    heights_m: Floats

    @classmethod
    def of(
        cls,
        heights_m: Callable[[Floats], Floats],
        cell_m: float,
        bounds_m: tuple[float, float, float, float],
    ) -> "Relief":
        west_m, south_m, east_m, north_m = map(float, bounds_m)
        sparsest_m = math.sqrt((east_m - west_m) * (north_m - south_m) / _MOST_POINTS)
        step_m = float(math.ceil(max(cell_m / 4, _LEAST_STEP_M, sparsest_m)))
        easts_m = np.arange(west_m, east_m, step_m)
        rows = [
            heights_m(np.column_stack([easts_m, np.full(len(easts_m), row_m)]))
            for row_m in np.arange(south_m, north_m, step_m)
        ]
        return cls(west_m, south_m, step_m, np.round(rows))

    def range_m(self, points: Floats) -> tuple[Floats, Floats]:
        """The lowest and highest of the four heights round each point; NaN if one is not known."""
        padded = np.pad(self.heights_m, 2, constant_values=np.nan)
        steps = np.floor((points[:, :2] - (self.west_m, self.south_m)) / self.step_m) + 2
        column, row = np.clip(steps, 0, np.array(padded.shape[::-1]) - 2).astype(int).T
        around_m = np.array([padded[row + r, column + c] for r in (0, 1) for c in (0, 1)])
        return around_m.min(axis=0), around_m.max(axis=0)

    def to_document(self) -> dict[str, Any]:
        packed = np.nan_to_num(self.heights_m, nan=_UNKNOWN).astype("<i2").tobytes()
        return {
            "west_m": self.west_m,
            "south_m": self.south_m,
            "step_m": self.step_m,
            "columns": self.heights_m.shape[1],
            "heights_m_int16_zlib": base64.b64encode(zlib.compress(packed)).decode(),
        }

    @classmethod
    def from_document(cls, document: Any) -> "Relief":
        fields = Fields(document, "the survey's relief")
        place_m = [fields.get(name, float) for name in ("west_m", "south_m", "step_m")]
        try:
            packed = base64.b64decode(fields.get("heights_m_int16_zlib", str), validate=True)
            unpacker = zlib.decompressobj()
            whole_m = np.frombuffer(unpacker.decompress(packed, 4 * _MOST_POINTS), "<i2")
            whole_m = whole_m.reshape(-1, fields.get("columns", int))
        except (ValueError, zlib.error):
            raise InvalidInputError("the survey's relief is damaged") from None
        if not (unpacker.eof and all(map(math.isfinite, place_m)) and place_m[2] > 0):
            raise InvalidInputError("the survey's relief is damaged")
        west_m, south_m, step_m = place_m
        return cls(west_m, south_m, step_m, np.where(whole_m == _UNKNOWN, np.nan, whole_m))
