"""Where an aircraft says that it is, and a node's verdict on that."""

from typing import NamedTuple


class Position(NamedTuple):
    """Where an aircraft was, in the network's metres. `up_m` is above the ground under it."""

    flight_id: str
    time_us: int
    east_m: float
    north_m: float
    up_m: float


class SeaLevelPosition(NamedTuple):
    """A position over terrain, whose height is above sea level: not above the ellipsoid."""

    flight_id: str
    time_us: int
    east_m: float
    north_m: float
    altitude_m: float


class GeoPosition(NamedTuple):
    """A position in WGS 84 degrees, whose height is above the ground or else above sea level."""

    flight_id: str
    time_us: int
    latitude_deg: float
    longitude_deg: float
    height_m: float
    is_above_sea: bool = False


AnyPosition = Position | SeaLevelPosition | GeoPosition


class Verdict(NamedTuple):
    """A node's judgement of one position; `error` says why there is none."""

    flight_id: str
    conforming: bool
    deviation_m: float
    state: str
    error: str
