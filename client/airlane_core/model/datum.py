"""From a track's heights to the WGS 84 ellipsoid's. The difference is never guessed."""

from airlane_core.model.errors import InvalidInputError

# The geoid is nowhere lower or higher, so a value outside is the height of something else.
_LOWEST_GEOID_M, _HIGHEST_GEOID_M = -110.0, 90.0
# No ground on Earth is lower or higher, so a value outside is in the wrong unit.
_LOWEST_GROUND_M, _HIGHEST_GROUND_M = -1_000.0, 9_000.0


def check_ground_height(ground_height_m: float) -> None:
    if not _LOWEST_GROUND_M <= ground_height_m <= _HIGHEST_GROUND_M:
        raise InvalidInputError(
            f"the ground's height above the WGS 84 ellipsoid must be {_LOWEST_GROUND_M:,.0f} to "
            f"{_HIGHEST_GROUND_M:,.0f} m, not {ground_height_m}"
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
    if geoid_height_m is not None and not _LOWEST_GEOID_M <= geoid_height_m <= _HIGHEST_GEOID_M:
        raise InvalidInputError(
            f"the geoid's height above the WGS 84 ellipsoid must be {_LOWEST_GEOID_M:g} to "
            f"{_HIGHEST_GEOID_M:g} m, not {geoid_height_m}"
        )
    return geoid_height_m
