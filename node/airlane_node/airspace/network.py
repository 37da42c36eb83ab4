"""The lane network: junctions, one-way lanes, sites and the rules that separate aircraft."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import TypeVar

from airlane_client.geography import Origin
from airlane_client.model.errors import InvalidInputError
from airlane_client.model.legs import is_crossing

MAX_LANES = 500_000
MAX_LANES_AT_JUNCTION = 64
MAX_ID_CHARS = 128
MAX_NAME_CHARS = 200
MAX_COORDINATE_M = 1_000_000.0
MIN_LANE_LENGTH_M = 0.01
MIN_SPEED_MPS = 0.01
MAX_SPEED_MPS = 1_000.0
MAX_RULE_VALUE = 100_000.0

Point = tuple[float, float, float]


@dataclass(frozen=True, slots=True)
class Rules:
    headway_s: float = 6.0
    headway_m: float = 0.0
    separation_m: float = 10.0
    tolerance_s: float = 0.5

    def __post_init__(self) -> None:
        for name, value in zip(self.__match_args__, astuple(self), strict=True):
            if not 0 <= value <= MAX_RULE_VALUE:
                raise InvalidInputError(
                    f"{name} must be between 0 and {MAX_RULE_VALUE:g}, not {value}"
                )
        if self.separation_m == 0:
            raise InvalidInputError("separation_m must be above zero")


@dataclass(frozen=True, slots=True)
class Junction:
    id: str
    east_m: float
    north_m: float
    up_m: float

    @property
    def point(self) -> Point:
        return (self.east_m, self.north_m, self.up_m)


@dataclass(frozen=True, slots=True)
class Lane:
    id: str
    start: str
    end: str
    min_speed_mps: float
    max_speed_mps: float
    # A retiring lane takes no new bookings, and counts in the proof until its last one ends.
    retiring: bool = False


@dataclass(frozen=True, slots=True)
class Site:
    id: str
    launch: str
    land: str
    name: str = ""


class Network:
    """A well-formed network, never changed once made. `proof` decides whether it is safe."""

    def __init__(
        self,
        junctions: Iterable[Junction],
        lanes: Iterable[Lane],
        sites: Iterable[Site],
        rules: Rules,
        origin: Origin | None = None,
        version: int = 1,
    ) -> None:
        self.junctions = _by_id("junction", junctions)
        self.lanes = _by_id("lane", lanes)
        self.sites = _by_id("site", sites)
        self.rules = rules
        self.origin = origin
        self.version = version
        if not 0 < len(self.lanes) <= MAX_LANES:
            raise InvalidInputError(
                f"a network needs 1 to {MAX_LANES:,} lanes; this has {len(self.lanes):,}"
            )
        for junction in self.junctions.values():
            _check_junction(junction)
        self.length_m = {lane.id: self._checked_length_m(lane) for lane in self.lanes.values()}
        self.lanes_in = self._grouped("end")
        self.lanes_out = self._grouped("start")
        for site in self.sites.values():
            self._check_site(site)

    def ends(self, lane_id: str) -> tuple[Point, Point]:
        lane = self.lanes[lane_id]
        return self.junctions[lane.start].point, self.junctions[lane.end].point

    def lanes_at(self, junction_id: str) -> tuple[Lane, ...]:
        return self.lanes_in.get(junction_id, ()) + self.lanes_out.get(junction_id, ())

    @cached_property
    def launch_junctions(self) -> dict[str, list[str]]:
        """The ids of the sites that launch from each junction."""
        return self._sites_by("launch")

    @cached_property
    def land_junctions(self) -> dict[str, list[str]]:
        return self._sites_by("land")

    def _sites_by(self, side: str) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for site in self.sites.values():
            found.setdefault(getattr(site, side), []).append(site.id)
        return found

    @cached_property
    def retiring_lanes(self) -> frozenset[str]:
        return frozenset(lane.id for lane in self.lanes.values() if lane.retiring)

    @cached_property
    def crossings(self) -> frozenset[str]:
        """Junctions that two flights can pass without sharing a lane. SD guards these itself."""
        return frozenset(
            name
            for name in self.junctions
            if is_crossing(
                len(self.lanes_in.get(name, ())),
                len(self.lanes_out.get(name, ())),
                launch=name in self.launch_junctions,
                land=name in self.land_junctions,
            )
        )

    def _checked_length_m(self, lane: Lane) -> float:
        for name in (lane.start, lane.end):
            if name not in self.junctions:
                raise InvalidInputError(f"lane {lane.id!r} names the unknown junction {name!r}")
        if not MIN_SPEED_MPS <= lane.min_speed_mps <= lane.max_speed_mps <= MAX_SPEED_MPS:
            raise InvalidInputError(
                f"lane {lane.id!r} needs {MIN_SPEED_MPS} <= min_speed_mps <= max_speed_mps <= "
                f"{MAX_SPEED_MPS:g}, not {lane.min_speed_mps} and {lane.max_speed_mps}"
            )
        length_m = math.dist(*self.ends(lane.id))
        if length_m < MIN_LANE_LENGTH_M:
            raise InvalidInputError(f"lane {lane.id!r} is shorter than {MIN_LANE_LENGTH_M} m")
        return length_m

    def _grouped(self, side: str) -> dict[str, tuple[Lane, ...]]:
        groups: dict[str, list[Lane]] = defaultdict(list)
        for lane in self.lanes.values():
            groups[getattr(lane, side)].append(lane)
        for name, group in groups.items():
            if len(group) > MAX_LANES_AT_JUNCTION:
                raise InvalidInputError(
                    f"{len(group)} lanes {side} at junction {name!r}; "
                    f"the limit is {MAX_LANES_AT_JUNCTION}"
                )
        return {name: tuple(group) for name, group in groups.items()}

    def _check_site(self, site: Site) -> None:
        for name in (site.launch, site.land):
            if name not in self.junctions:
                raise InvalidInputError(f"site {site.id!r} names the unknown junction {name!r}")
        if len(site.name) > MAX_NAME_CHARS or not _is_unicode(site.name):
            raise InvalidInputError(
                f"site {site.id!r} needs a name of at most {MAX_NAME_CHARS} valid characters"
            )


_Part = TypeVar("_Part", Junction, Lane, Site)


def _by_id(kind: str, parts: Iterable[_Part]) -> dict[str, _Part]:
    found: dict[str, _Part] = {}
    for part in parts:
        if not 0 < len(part.id) <= MAX_ID_CHARS or not part.id.isprintable():
            raise InvalidInputError(
                f"the {kind} id {part.id[:40]!r} must be 1 to {MAX_ID_CHARS} printable characters"
            )
        if part.id in found:
            raise InvalidInputError(f"two {kind}s have the id {part.id!r}")
        found[part.id] = part
    return found


def _is_unicode(text: str) -> bool:
    """JSON can spell half a surrogate pair, which no encoding can store."""
    return not any("\ud800" <= char <= "\udfff" for char in text)


def _check_junction(junction: Junction) -> None:
    if not all(abs(value_m) <= MAX_COORDINATE_M for value_m in junction.point):
        raise InvalidInputError(
            f"junction {junction.id!r} must lie within {MAX_COORDINATE_M:,.0f} m of the origin, "
            f"not at {junction.point}"
        )
