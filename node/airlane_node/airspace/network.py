"""The lane network: junctions, one-way lanes, sites and the rules that separate aircraft."""

import copy
import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import astuple, dataclass
from functools import cached_property
from itertools import accumulate, chain
from statistics import median_low
from typing import NamedTuple, TypeVar

from airlane_core.model.aircraft import AircraftLimits
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.geography import Origin
from airlane_core.model.legs import CONNECTOR_PREFIX, NETWORK_FORMATS, Connector, is_crossing
from airlane_core.model.legs import Point as Point
from airlane_core.model.legs import Segment as Segment
from airlane_node.airspace.chart import Chart

MAX_LANES = 500_000
MAX_LANES_AT_JUNCTION = 64
MAX_ID_CHARS = 128
MAX_NAME_CHARS = 200
MAX_COORDINATE_M = 1_000_000.0
MIN_LANE_LENGTH_M = 0.01
MIN_SPEED_MPS = 0.01
MAX_SPEED_MPS = 1_000.0
MAX_RULE_VALUE = 100_000.0
MAX_PROFILE_POINTS = 10_000
# The usual heights above the ground that lanes keep between.
BAND_M = (30.0, 120.0)

# On a city network: the most pads of each kind at a site, and how far from its point they may lie.
MAX_PADS, PAD_REACH_M = 12, 60.0


@dataclass(frozen=True, slots=True)
class Rules:
    headway_s: float = 6.0
    headway_m: float = 0.0
    separation_m: float = 10.0
    tolerance_s: float = 0.5
    position_tolerance_m: float = 0.0
    pad_dwell_s: float = 0.0

    def __post_init__(self) -> None:
        for name, value in zip(self.__match_args__, astuple(self), strict=True):
            if not 0 <= value <= MAX_RULE_VALUE:
                raise InvalidInputError(
                    f"{name} must be between 0 and {MAX_RULE_VALUE:g}, not {value}"
                )
        if self.separation_m == 0:
            raise InvalidInputError("separation_m must be above zero")

    @property
    def spacing_m(self) -> float:
        """The distance that booked positions keep, so that aircraft near them stay apart."""
        return self.separation_m + 2 * self.position_tolerance_m

    def spacing_from_m(self, other: "Rules") -> float:
        """Between a flight under these rules and one under the other's."""
        apart_m = max(self.separation_m, other.separation_m)
        apart_m += self.position_tolerance_m + other.position_tolerance_m
        return max(apart_m, self.spacing_m, other.spacing_m)

    @property
    def leeway_m(self) -> float:
        """How far a conforming aircraft may be from its path, whether or not that is stated."""
        return self.position_tolerance_m or self.separation_m / 5


@dataclass(frozen=True, slots=True)
class Junction:
    id: str
    east_m: float
    north_m: float
    up_m: float
    ground_m: float = 0.0

    @property
    def point(self) -> Point:
        """Its true place: the height is above sea level, where the ground's is known."""
        return (self.east_m, self.north_m, self.ground_m + self.up_m)


@dataclass(frozen=True, slots=True)
class Lane:
    id: str
    start: str
    end: str
    min_speed_mps: float
    max_speed_mps: float
    # A retiring lane takes no new bookings, and counts in the proof until its last one ends.
    retiring: bool = False
    # network.proto says what these three mean.
    headway_s: float | None = None
    guarded: bool = False
    ground_profile_m: tuple[float, ...] = ()


class Pads(NamedTuple):
    """A launch pad and a landing pad, by junction id. They may be the same."""

    launch: str
    land: str


@dataclass(frozen=True, slots=True)
class Site:
    id: str
    launch: str
    land: str
    name: str = ""
    # Like a lane, it counts in the proof for as long as a flight needs it.
    retiring: bool = False
    # On a city network: all its pads, of which the first are `launch` and `land`.
    pads: tuple[Pads, ...] = ()

    @property
    def all_pads(self) -> tuple[Pads, ...]:
        return self.pads or (Pads(self.launch, self.land),)


class _Lengths(dict[str, float]):
    """The lanes', and on request a connector's."""

    def __missing__(self, way: str) -> float:
        if not isinstance(way, Connector):
            raise KeyError(way)
        return math.dist(*way.ends)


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
        aircraft: AircraftLimits | None = None,
        chart: Chart | None = None,
    ) -> None:
        """With no `aircraft` it is an airlane.network/1: points that turn in an instant.

        With a `chart` it is a city network, whose flights reach the lanes by connectors.
        """
        self.junctions = _by_id("junction", junctions)
        self.lanes = _by_id("lane", lanes)
        self.sites = _by_id("site", sites)
        self.rules = rules
        self.origin = origin
        self.version = version
        self.aircraft = aircraft
        self.chart = chart
        # Those of the lanes that `direction` has been asked about.
        self.directions: dict[str, Point] = {}
        if not 0 < len(self.lanes) <= MAX_LANES:
            raise InvalidInputError(
                f"a network needs 1 to {MAX_LANES:,} lanes; this has {len(self.lanes):,}"
            )
        for junction in self.junctions.values():
            _check_junction(junction)
        self.length_m = _Lengths({it.id: self._checked_length_m(it) for it in self.lanes.values()})
        self.lanes_in = self._grouped("end")
        self.lanes_out = self._grouped("start")
        for site in self.sites.values():
            self._check_site(site)
        if aircraft is None:
            self._check_first_format()
        if chart:
            self._check_city()

    def with_parts(
        self,
        junctions: Iterable[Junction],
        lanes: Iterable[Lane],
        sites: Iterable[Site],
        version: int | None = None,
    ) -> "Network":
        """Another network under the same rules."""
        version = version or self.version
        return Network(
            junctions, lanes, sites, self.rules, self.origin, version, self.aircraft, self.chart
        )

    def with_owned_sites(self, sites: Iterable[Site], pads: Iterable[Junction]) -> "Network":
        """A city network as one USS sees it. It shares the lanes, so it is quick to make."""
        other = copy.copy(self)
        for name in ("launch_junctions", "land_junctions", "open_sites", "pads_at"):
            vars(other).pop(name, None)
        other.junctions = self.junctions | _by_id("junction", pads)
        other.sites = self.sites | _by_id("site", sites)
        vars(other)["published"] = self.published
        return other

    @cached_property
    def published(self) -> "Network":
        """The network that the log has, with no owned sites."""
        return self

    @property
    def format(self) -> str:
        return NETWORK_FORMATS[2 if self.chart else self.aircraft is not None]

    def with_site(self, site: Site, junctions: list[Junction], lanes: list[Lane]) -> "Network":
        junctions, lanes = [*self.junctions.values(), *junctions], [*self.lanes.values(), *lanes]
        return self.with_parts(junctions, lanes, [*self.sites.values(), site])

    def headway_s(self, lane_id: str) -> float:
        own_s = self.lanes[lane_id].headway_s
        return self.rules.headway_s if own_s is None else own_s

    @cached_property
    def usual_headway_s(self) -> float:
        """The median over the lanes' length, in which the pads' long headways count for little."""
        by_headway = sorted((self.headway_s(name), m) for name, m in self.length_m.items())
        passed_m = list(accumulate(length_m for _, length_m in by_headway))
        return by_headway[bisect_left(passed_m, passed_m[-1] / 2)][0]

    @cached_property
    def has_terrain(self) -> bool:
        return any(junction.ground_m for junction in self.junctions.values())

    @cached_property
    def top_speed_mps(self) -> float:
        """Of the fastest lane, which is the limit for connectors too."""
        return max(lane.max_speed_mps for lane in self.lanes.values())

    @cached_property
    def reach_m(self) -> float:
        """From the origin to the furthest junction, seen from above."""
        return max((math.hypot(it.east_m, it.north_m) for it in self.junctions.values()), default=0)

    @cached_property
    def usual_min_speed_mps(self) -> float:
        """The lowest speed in most lanes. Some on slopes may allow less."""
        return median_low(lane.min_speed_mps for lane in self.lanes.values())

    def has(self, way: str) -> bool:
        """A way is a lane's id or a connector. A lane may have been retired."""
        return isinstance(way, Connector) or way in self.lanes

    def ends(self, way: str) -> Segment:
        if isinstance(way, Connector):
            return way.ends
        lane = self.lanes[way]
        return self.junctions[lane.start].point, self.junctions[lane.end].point

    @cached_property
    def lane_ends(self) -> dict[str, Segment]:
        points = {name: junction.point for name, junction in self.junctions.items()}
        return {it.id: (points[it.start], points[it.end]) for it in self.lanes.values()}

    def direction(self, way: str) -> Point:
        """A unit vector."""
        found = self.directions.get(way)
        if found is None:
            (start, end), length_m = self.ends(way), self.length_m[way]
            east, north, up = (b - a for a, b in zip(start, end, strict=True))
            found = east / length_m, north / length_m, up / length_m
            if way in self.lanes:
                self.directions[way] = found
        return found

    def parts_of(self, way: str) -> tuple[Lane, Junction, Junction]:
        """A lane and its two junctions. A connector gets ones that have no ids."""
        if not isinstance(way, Connector):
            lane = self.lanes[way]
            return lane, self.junctions[lane.start], self.junctions[lane.end]
        if self.chart is None:  # a stay, from one pad to another
            start, end = (
                Junction("", x, y, 0.0, z) if self.has_terrain else Junction("", x, y, z)
                for x, y, z in way.ends
            )
            return Lane("", "", "", *self.speed_range_mps(way)), start, end
        profile_m = self.chart.profile_m(*way.ends) if self.has_terrain else ()
        lane = Lane("", "", "", *self.speed_range_mps(way), ground_profile_m=profile_m)
        start, end = (
            Junction("", east_m, north_m, height_m - ground_m, ground_m)
            for east_m, north_m, height_m in way.ends
            for ground_m in [self.chart.ground_m(east_m, north_m)]
        )
        return lane, start, end

    def is_landing(self, way: str) -> bool:
        """Whether it comes down to a pad."""
        if isinstance(way, Connector):
            return way.is_vertical and way.ends[1][2] < way.ends[0][2]
        return way in self.lanes and self.lanes[way].end in self.land_junctions

    def speed_range_mps(self, way: str) -> tuple[float, float]:
        return self.speed_ranges_mps([way])[0]

    def speed_ranges_mps(self, ways: Iterable[str]) -> list[tuple[float, float]]:
        """The lowest and highest speed in each."""
        lanes, free_mps = self.lanes, (MIN_SPEED_MPS, self.top_speed_mps)
        return [
            free_mps
            if isinstance(way, Connector)
            else ((it := lanes[way]).min_speed_mps, it.max_speed_mps)
            for way in ways
        ]

    def site_name(self, site_id: str) -> str:
        site = self.sites.get(site_id)
        return site.name if site and site.name else site_id

    def name_nearest(self, point: Point) -> str:
        """People know a place by its nearest site. Empty if no site has a name."""
        named = [site for site in self.sites.values() if site.name]
        named.sort(key=lambda it: math.dist(self.junctions[it.launch].point, point))
        return named[0].name if named else ""

    def lane_name(self, way: str) -> str:
        site = self.has(way) and self.name_nearest(self.ends(way)[0])
        if isinstance(way, Connector):
            return f"a connector near {site}" if site else "a connector"
        return f"a lane near {site}" if site else f"lane {way}"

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
            for pads in site.all_pads:
                found.setdefault(getattr(pads, side), []).append(site.id)
        return found

    @cached_property
    def pads_at(self) -> tuple[dict[Point, str], dict[Point, str]]:
        """The id of the site that launches from each point, and of the one that lands at each."""
        launches, landings = (
            {self.junctions[pad].point: sites[0] for pad, sites in side.items()}
            for side in (self.launch_junctions, self.land_junctions)
        )
        return launches, landings

    @cached_property
    def open_sites(self) -> dict[str, Site]:
        """Those that take new bookings."""
        return {name: site for name, site in self.sites.items() if not site.retiring}

    @cached_property
    def retiring_lanes(self) -> frozenset[str]:
        return frozenset(lane.id for lane in self.lanes.values() if lane.retiring)

    @cached_property
    def crossings(self) -> frozenset[str]:
        """Junctions that two flights can pass without sharing a lane."""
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

    @cached_property
    def guarded_junctions(self) -> frozenset[str]:
        """Where SD keeps a headway at the junction itself."""
        guarded = (lane for lane in self.lanes.values() if lane.guarded)
        return self.crossings.union(end for lane in guarded for end in (lane.start, lane.end))

    def _check_city(self) -> None:
        pads = (*self.launch_junctions, *self.land_junctions)
        if name := next((it for it in pads if self.lanes_at(it)), None):
            raise InvalidInputError(f"on a city network no lane may touch a pad, as at {name!r}")
        if name := next((it for it in self.lanes if it.startswith(CONNECTOR_PREFIX)), None):
            raise InvalidInputError(f"on a city network an id like {name!r} is for connectors")
        if self.guarded_junctions:
            raise InvalidInputError(
                "on a city network lanes may not cross at a junction or be guarded, as at "
                f"{min(self.guarded_junctions)!r}"
            )

    def _check_first_format(self) -> None:
        """A released node would pass over these, so they must not reach one."""
        used = {
            "position_tolerance_m": self.rules.position_tolerance_m,
            "pad_dwell_s": self.rules.pad_dwell_s,
            "ground_m": self.has_terrain,
            "a chart": self.chart,
            "a lane's headway_s, guarded or ground_profile_m": any(
                lane.headway_s is not None or lane.guarded or lane.ground_profile_m
                for lane in self.lanes.values()
            ),
        }
        if name := next((name for name, value in used.items() if value), None):
            raise InvalidInputError(f"{name} needs an airlane.network/2, and this network is a /1")

    def _checked_length_m(self, lane: Lane) -> float:
        for name in (lane.start, lane.end):
            if name not in self.junctions:
                raise InvalidInputError(f"lane {lane.id!r} names the unknown junction {name!r}")
        if not MIN_SPEED_MPS <= lane.min_speed_mps <= lane.max_speed_mps <= MAX_SPEED_MPS:
            raise InvalidInputError(
                f"lane {lane.id!r} needs {MIN_SPEED_MPS} <= min_speed_mps <= max_speed_mps <= "
                f"{MAX_SPEED_MPS:g}, not {lane.min_speed_mps} and {lane.max_speed_mps}"
            )
        if lane.headway_s is not None and not 0 <= lane.headway_s <= MAX_RULE_VALUE:
            raise InvalidInputError(
                f"lane {lane.id!r} needs a headway_s of 0 to {MAX_RULE_VALUE:g}, "
                f"not {lane.headway_s}"
            )
        if len(heights_m := lane.ground_profile_m) > MAX_PROFILE_POINTS or not all(
            abs(height_m) <= MAX_COORDINATE_M for height_m in heights_m
        ):
            raise InvalidInputError(
                f"lane {lane.id!r} needs a ground_profile_m of at most {MAX_PROFILE_POINTS:,} "
                "finite heights"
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
        if site.pads and not self.chart:
            raise InvalidInputError(
                f"site {site.id!r} lists pads, which needs an airlane.network/3"
            )
        if len(site.pads) > MAX_PADS or site.all_pads[0] != (site.launch, site.land):
            raise InvalidInputError(
                f"site {site.id!r} needs at most {MAX_PADS} pairs of pads, of which the first are "
                "its own 'launch' and 'land'"
            )
        for name in chain(*site.all_pads):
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
    if not all(abs(value_m) <= MAX_COORDINATE_M for value_m in (*junction.point, junction.up_m)):
        raise InvalidInputError(
            f"junction {junction.id!r} must lie within {MAX_COORDINATE_M:,.0f} m of the origin, "
            f"not at {junction.point}"
        )
