"""Between a network's heights, the ellipsoid's and an altimeter's. No difference is guessed."""

from dataclasses import dataclass

from airlane_core.model.errors import InvalidInputError

# The geoid is nowhere lower or higher, so a value outside is the height of something else.
_LOWEST_GEOID_M, _HIGHEST_GEOID_M = -110.0, 90.0
# No ground on Earth is lower or higher, so a value outside is in the wrong unit.
_LOWEST_GROUND_M, _HIGHEST_GROUND_M = -1_000.0, 9_000.0
# Sea-level pressure leaves this range only in weather that grounds every drone.
_LOWEST_QNH_HPA, _HIGHEST_QNH_HPA = 940.0, 1_060.0

Span = tuple[float, float]


def check_ground_height(ground_height_m: float) -> None:
    if not _LOWEST_GROUND_M <= ground_height_m <= _HIGHEST_GROUND_M:
        raise InvalidInputError(
            f"the ground's height above the WGS 84 ellipsoid must be {_LOWEST_GROUND_M:,.0f} to "
            f"{_HIGHEST_GROUND_M:,.0f} m, not {ground_height_m}"
        )


def _check_geoid_height(geoid_height_m: float) -> None:
    if not _LOWEST_GEOID_M <= geoid_height_m <= _HIGHEST_GEOID_M:
        raise InvalidInputError(
            f"the geoid's height above the WGS 84 ellipsoid must be {_LOWEST_GEOID_M:g} to "
            f"{_HIGHEST_GEOID_M:g} m, not {geoid_height_m}"
        )


def ellipsoid_offset_m(
    has_terrain: bool, ground_height_m: float | None, geoid_height_m: float | None
) -> float | None:
    """What to add to a true height, or None if it was not given.

    Over terrain true heights are above sea level, and otherwise above flat ground.
    """
    if not has_terrain:
        if geoid_height_m is not None:
            raise InvalidInputError(
                "this network has no terrain, so its heights are not above sea level and the "
                "geoid's height cannot place them"
            )
        if ground_height_m is not None:
            check_ground_height(ground_height_m)
        return ground_height_m
    if ground_height_m is not None:
        raise InvalidInputError(
            "this network has terrain, so no one ground height fits it; give the geoid's height "
            "above the WGS 84 ellipsoid (--geoid-height-m) instead"
        )
    if geoid_height_m is not None:
        _check_geoid_height(geoid_height_m)
    return geoid_height_m


@dataclass(frozen=True, slots=True, kw_only=True)
class Datum:
    """What places other aircraft's heights. What is None may have any value on Earth."""

    # Both are above the WGS 84 ellipsoid. The ground's is for a network with no terrain.
    geoid_height_m: float | None = None
    ground_height_m: float | None = None
    qnh_hpa: float | None = None

    def __post_init__(self) -> None:
        if self.geoid_height_m is not None:
            _check_geoid_height(self.geoid_height_m)
        if self.ground_height_m is not None:
            check_ground_height(self.ground_height_m)
        if self.qnh_hpa is not None and not _LOWEST_QNH_HPA <= self.qnh_hpa <= _HIGHEST_QNH_HPA:
            raise InvalidInputError(
                f"the QNH must be {_LOWEST_QNH_HPA:g} to {_HIGHEST_QNH_HPA:,g} hPa, "
                f"not {self.qnh_hpa:g}"
            )

    def check_fits(self, has_terrain: bool) -> None:
        if has_terrain:
            ellipsoid_offset_m(has_terrain, self.ground_height_m, self.geoid_height_m)

    def lacks(self, has_terrain: bool, *, is_pressure: bool) -> list[str]:
        """The names of the values that such a height needs, and that were not given."""
        needs = {
            "geoid_height_m": has_terrain != is_pressure,
            "ground_height_m": not has_terrain,
            "qnh_hpa": is_pressure,
        }
        return [name for name, it in needs.items() if it and getattr(self, name) is None]

    def from_ellipsoid(self, height_m: float, has_terrain: bool) -> Span:
        """The least and the greatest true height that it may be."""
        ground_m = _span(self.ground_height_m, _LOWEST_GROUND_M, _HIGHEST_GROUND_M)
        low_m, high_m = self._geoid_m if has_terrain else ground_m
        return height_m - high_m, height_m - low_m

    def from_pressure(self, altitude_m: float, has_terrain: bool) -> Span:
        """The same for a pressure altitude, in air of the standard temperature."""
        low_m, high_m = (
            altitude_m - _pressure_altitude_m(it)
            for it in _span(self.qnh_hpa, _LOWEST_QNH_HPA, _HIGHEST_QNH_HPA)
        )
        if has_terrain:
            return low_m, high_m
        return (
            self.from_ellipsoid(low_m + self._geoid_m[0], has_terrain)[0],
            self.from_ellipsoid(high_m + self._geoid_m[1], has_terrain)[1],
        )

    @property
    def _geoid_m(self) -> Span:
        return _span(self.geoid_height_m, _LOWEST_GEOID_M, _HIGHEST_GEOID_M)


def _span(value: float | None, least: float, most: float) -> Span:
    return (least, most) if value is None else (value, value)


def _pressure_altitude_m(pressure_hpa: float) -> float:
    """In the standard atmosphere's lowest layer."""
    return float(44_330.8 * (1 - (pressure_hpa / 1_013.25) ** 0.190_263))
