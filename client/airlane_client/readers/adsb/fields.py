"""What the two formats share: feet, knots, and a track in degrees from true north."""

import math
import re
from typing import Protocol

from airlane_core.model.traffic import Target

_FOOT_M, _KNOT_MPS = 0.3048, 1_852 / 3_600
# An aircraft that hovers has a speed and may have no track.
_HOVERING_KT = 2
# readsb and dump1090 put "~" before an address that ICAO did not assign.
ADDRESS = re.compile(r"~?[0-9A-Fa-f]{6}")


class Receiver(Protocol):
    def targets(self) -> list[Target]:
        """The aircraft in the air now. Raises an AirlaneError unless the receiver is alive."""

    def close(self) -> None: ...


def target_from(
    address: str,
    time_us: int,
    degrees: tuple[float, float],
    *,
    geometric_ft: float | None,
    pressure_ft: float | None,
    speed_kt: float | None,
    track_deg: float | None,
    climb_fpm: float | None,
    call_sign: str,
) -> Target:
    """A geometric height needs no QNH, so it is preferred."""
    velocity_mps = None
    if speed_kt is not None and (track_deg is not None or speed_kt < _HOVERING_KT):
        speed_mps = 0 if track_deg is None else speed_kt * _KNOT_MPS
        track_rad, climb_mps = math.radians(track_deg or 0), (climb_fpm or 0) * _FOOT_M / 60
        velocity_mps = speed_mps * math.sin(track_rad), speed_mps * math.cos(track_rad), climb_mps
    if geometric_ft is not None:
        pressure_ft = None
    return Target(
        address.lower(),
        time_us,
        degrees=degrees,
        ellipsoid_height_m=None if geometric_ft is None else geometric_ft * _FOOT_M,
        pressure_altitude_m=None if pressure_ft is None else pressure_ft * _FOOT_M,
        velocity_mps=velocity_mps,
        call_sign="".join(filter(str.isprintable, call_sign[:20])).strip(),
    )


def number_in(value: object) -> float | None:
    """None for whatever is missing or garbled: the rest of the message still counts."""
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        return None
    try:
        number = float(value)
    except (ValueError, OverflowError):
        return None
    return number if abs(number) < 1e12 else None
