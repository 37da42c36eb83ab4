"""Reported positions, gathered into rows of a few seconds each."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from airlane.v1.history_pb2 import Path
from airlane_core.model.legs import US_PER_S, Point, Window
from airlane_node.uss.flights.conformance_states import MAX_SILENCE_US

# A kill loses at most this much of a track.
ROW_US = 5 * US_PER_S
# Positions that come faster are kept only where the verdict changes.
LEAST_STEP_US = 450_000
# So that a tracker that is left on fills no disk.
ON_PAD_US = 60 * US_PER_S
INSERT = "INSERT INTO tracks VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"
_MOST_IN_A_ROW = 64


@dataclass(slots=True)
class _Row:
    begun_us: int
    positions: list[tuple[int, float, float, float, float, bool]] = field(default_factory=list)
    tracked_us: int = 0
    conforming_us: int = 0
    horizontal_m2_us: float = 0.0
    vertical_m2_us: float = 0.0
    is_overdue: bool = False


class TrackWriter:
    def __init__(self) -> None:
        self._rows: dict[str, _Row] = {}
        # The time and the verdict of each flight's latest position that was kept.
        self._latest: dict[str, tuple[int, bool]] = {}
        self._written_us = 0

    def add(
        self,
        flight_id: str,
        now_us: int,
        time_us: int,
        *,
        point: Point,
        planned: Point,
        span: Window,
        deviation_m: float,
        conforming: bool,
    ) -> None:
        if conforming and not span.start_us - ON_PAD_US <= time_us <= span.end_us + ON_PAD_US:
            return
        latest_us, was_conforming = self._latest.get(flight_id, (0, conforming))
        if 0 <= time_us - latest_us < LEAST_STEP_US and conforming == was_conforming:
            return
        row = self._rows.get(flight_id) or self._rows.setdefault(flight_id, _Row(now_us))
        if time_us >= latest_us:
            self._latest[flight_id] = time_us, conforming
        elif len(row.positions) >= _MOST_IN_A_ROW:  # stragglers have no step to thin them
            return
        row.positions.append((time_us, *point, deviation_m, conforming))
        row.is_overdue |= time_us > span.end_us
        # A position speaks for the flight time since the one before, unless that was a silence.
        until_us = min(time_us, span.end_us) if conforming else time_us
        step_us = until_us - max(latest_us, span.start_us)
        if 0 < step_us <= MAX_SILENCE_US:
            row.tracked_us += step_us
            row.conforming_us += step_us * conforming
            row.horizontal_m2_us += step_us * math.dist(point[:2], planned[:2]) ** 2
            row.vertical_m2_us += step_us * (point[2] - planned[2]) ** 2

    def due(self, now_us: int, *, all_of_them: bool) -> list[str]:
        """It also forgets the flights that have long been silent."""
        silent = [
            it for it, (at_us, _) in self._latest.items() if abs(now_us - at_us) > 2 * ON_PAD_US
        ]
        for flight_id in silent:
            del self._latest[flight_id]
        rows = self._rows.items()
        return [it for it, row in rows if all_of_them or not 0 <= now_us - row.begun_us < ROW_US]

    def take(self, flight_id: str, now_us: int) -> Iterator[tuple[list[Any], bool]]:
        """Its row for `INSERT`, if it has one, and whether that runs past its planned landing."""
        if row := self._rows.pop(flight_id, None):
            self._written_us = max(self._written_us + 1, now_us)
            times_us, east_m, north_m, heights_m, deviations_m, verdicts = zip(
                *row.positions, strict=True
            )
            path = Path(
                time_us=times_us,
                east_m=east_m,
                north_m=north_m,
                height_m=heights_m,
                deviation_m=deviations_m,
                conforming=verdicts,
            )
            errors = row.horizontal_m2_us, row.vertical_m2_us
            # 0 is below 1 m, and each further band is twice as wide.
            band = int(math.sqrt(sum(errors) / max(row.tracked_us, 1))).bit_length()
            times = (
                self._written_us,
                min(times_us),
                max(times_us),
                row.tracked_us,
                row.conforming_us,
            )
            yield [flight_id, *times, band, *errors, path.SerializeToString()], row.is_overdue
