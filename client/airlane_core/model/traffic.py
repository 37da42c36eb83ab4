"""Aircraft that are not the federation's, as a source reports them."""

from dataclasses import KW_ONLY, dataclass

from airlane_core.model.errors import InvalidInputError
from airlane_core.model.legs import US_PER_S

MAX_TARGETS_AT_ONCE = 1_000
# A position that is older than this says too little about where its aircraft is.
STALE_AFTER_US = 20 * US_PER_S


@dataclass(frozen=True, slots=True)
class Target:
    """An aircraft in the air. Give one kind of position, and one kind of height or none."""

    # Six hexadecimal digits are an ICAO address, which is one aircraft whoever reports it.
    id: str
    time_us: int
    _: KW_ONLY
    # Latitude and longitude, or else the network's east and north.
    degrees: tuple[float, float] | None = None
    metres: tuple[float, float] | None = None
    # A true height, as the network's are.
    up_m: float | None = None
    ellipsoid_height_m: float | None = None
    pressure_altitude_m: float | None = None
    # East, north and up.
    velocity_mps: tuple[float, float, float] | None = None
    call_sign: str = ""

    def __post_init__(self) -> None:
        if (self.degrees is None) == (self.metres is None):
            raise InvalidInputError("give a target's position either in degrees or in metres")
        if (self.up_m, self.ellipsoid_height_m, self.pressure_altitude_m).count(None) < 2:
            raise InvalidInputError("give a target one kind of height at most")
