"""Airspace that is closed or restricted, whatever file it came from."""

from typing import NamedTuple

from airlane_core.model.errors import InvalidInputError

MAX_CLOSURE_POLYGONS, MAX_CLOSURE_VERTICES = 10_000, 100_000

Ring = list[tuple[float, float]]  # longitude and latitude, or east and north


class Height(NamedTuple):
    metres: float
    # Or else it is above the ground.
    is_above_sea: bool = False


class Prism(NamedTuple):
    """An outline, less its holes, between two heights. None is no limit."""

    outline: Ring
    holes: tuple[Ring, ...] = ()
    lower: Height | None = None
    upper: Height | None = None


def check_closure_size(polygons: int, vertices: int) -> None:
    if polygons > MAX_CLOSURE_POLYGONS or vertices > MAX_CLOSURE_VERTICES:
        raise InvalidInputError(
            f"a closure may have at most {MAX_CLOSURE_POLYGONS:,} polygons and "
            f"{MAX_CLOSURE_VERTICES:,} vertices in all; close its zones a few at a time"
        )
