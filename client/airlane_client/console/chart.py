"""The network's parts as the map draws them.

A place is [latitude, longitude] or, on a network with no origin, [north_m, east_m].
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from airlane.v1.admin_pb2 import LaunchDelay, Polygon
from airlane.v1.log_pb2 import Area, Block
from airlane.v1.network_pb2 import Junction, Line, Network, NetworkChange, Proposal
from airlane_client.rpc.results import Site
from airlane_core.display.names import Names
from airlane_core.encoding.documents import to_base64
from airlane_core.encoding.wire import has_terrain, origin_of, to_plain, ways_of
from airlane_core.model.geography import projection
from airlane_core.model.legs import US_PER_S, Connector, Leg, Point, Segment

Place = tuple[float, float]
_MOST_DELAYS, _CORNERS = 60, 72


def lane_ends_of(network: Network) -> dict[str, Segment]:
    points = {it.id: (it.east_m, it.north_m, it.ground_m + it.up_m) for it in network.junctions}
    return {it.id: (points[it.start], points[it.end]) for it in network.lanes}


class Chart:
    def __init__(self, network: Network, streets: Sequence[Line] = ()) -> None:
        self.network, self._origin = network, origin_of(network)
        self._junctions = self._placed(network.junctions)
        self.names = Names(network, streets)
        self._lane_ends = lane_ends_of(network)
        # The lanes of the other editions, which the page does not have.
        self.other_lanes: dict[int, dict[str, Segment]] = {}

    def start_of(self, leg: Leg, edition: int) -> Point | None:
        """None for a lane that the network has lost."""
        ends = self.other_lanes.get(edition, self._lane_ends).get(leg.lane)
        return leg.start or (ends and ends[0])

    def places(self, east_m: Sequence[float], north_m: Sequence[float]) -> list[Place]:
        if self._origin is None:
            return list(zip(north_m, east_m, strict=False))
        middle_deg = self._origin.longitude_deg
        longitudes, latitudes = projection(self._origin)(list(east_m), list(north_m), inverse=True)
        # Longitudes run on past 180°, so that a network across the antimeridian stays whole.
        return [
            (round(latitude, 7), round(middle_deg + _wrapped(longitude - middle_deg), 7))
            for latitude, longitude in zip(latitudes, longitudes, strict=True)
        ]

    def _placed(self, junctions: Sequence[Junction]) -> dict[str, Place]:
        places = self.places([it.east_m for it in junctions], [it.north_m for it in junctions])
        return dict(zip((it.id for it in junctions), places, strict=True))

    def polygon(self, corners: Sequence[Place]) -> Polygon:
        polygon = Polygon()
        for north, east in corners:
            if self._origin is None:
                polygon.plane_corners.add(east_m=east, north_m=north)
            else:
                polygon.corners.add(latitude_deg=north, longitude_deg=_wrapped(east))
        return polygon

    def _in_edition(self, ways: Sequence[str], edition: int | None) -> Sequence[str]:
        if edition not in self.other_lanes:
            return ways
        ends = self.other_lanes[edition]
        return [Connector(*ends[way]) if way in ends else way for way in ways]

    def ways(self, ways: Sequence[str], edition: int | None = None) -> list[str | list[Place]]:
        """A lane of the map by its id, and any other way by its two ends."""
        ways = self._in_edition(ways, edition)
        ends = [end for way in ways if isinstance(way, Connector) for end in way.ends]
        places = iter(self.places([it[0] for it in ends], [it[1] for it in ends]) if ends else ())
        return [[next(places), next(places)] if isinstance(it, Connector) else it for it in ways]

    def map(self, owned: Sequence[Site] = ()) -> dict[str, Any]:
        network, at = self.network, self._junctions
        return {
            "has_origin": self._origin is not None,
            "has_terrain": has_terrain(network),
            "tolerance_s": network.rules.tolerance_s,
            "lanes": [(it.id, at[it.start], at[it.end]) for it in network.lanes],
            "retiring_lanes": [it.id for it in network.lanes if it.retiring],
            "sites": [
                *(
                    {"id": it.id, "name": it.name, "place": at[it.launch], "retiring": it.retiring}
                    | {"is_major": len(it.pads) > 1}
                    for it in network.sites
                ),
                *(
                    {"id": it.id, "name": it.name, "place": place, "is_major": True}
                    for it in owned
                    for place in self.places([it.east_m], [it.north_m])
                ),
            ],
            "chart": self._chart() if network.HasField("chart") else None,
        }

    def _chart(self) -> dict[str, Any]:
        """The page unpacks the floor, and lays it between the middles of the chart's four sides."""
        chart = self.network.chart
        width_m, height_m = chart.columns * chart.cell_m, chart.rows * chart.cell_m
        south, north, west, east = self.places(
            [chart.west_m + it * width_m for it in (0.5, 0.5, 0, 1)],
            [chart.south_m + it * height_m for it in (0, 1, 0.5, 0.5)],
        )
        spots = self.places([it.east_m for it in chart.spots], [it.north_m for it in chart.spots])
        return {
            "spots": [
                {"name": it.name, "place": at} for it, at in zip(chart.spots, spots, strict=True)
            ],
            "bounds": [(south[0], west[1]), (north[0], east[1])],
            "columns": chart.columns,
            "rows": chart.rows,
            "floor": to_base64(chart.floor),
        }

    def delays(self, sites: Iterable[LaunchDelay]) -> list[dict[str, Any]]:
        """Where flights wait, the worst first."""
        waiting = [it for it in sites if it.delay_us >= it.flights * US_PER_S]
        waiting = sorted(waiting, key=lambda it: -it.delay_us)[:_MOST_DELAYS]
        places = self.places([it.east_m for it in waiting], [it.north_m for it in waiting])
        return [
            {
                "site": it.site,
                "place": place,
                "flights": it.flights,
                "delay_s": round(it.delay_us / US_PER_S),
            }
            for it, place in zip(waiting, places, strict=True)
        ]

    def lines(self, lines: Sequence[Line | Area]) -> list[list[Place]]:
        return [self.places(it.east_m, it.north_m) for it in lines]

    def block(self, block: Block) -> dict[str, Any]:
        bare = Block(id=block.id, kind=block.kind, period=block.period, reason=block.reason)
        return to_plain(bare) | {
            "lanes": self.ways(ways_of(block), block.edition),
            "where": self.names.where(self._in_edition(_first_blocked(block), block.edition)),
            "superseded": block.superseded,
            "areas": [self.lines([it, *it.holes]) for it in block.areas],
            "paths": [] if block.separation_m else self._paths(block),
            "source": block.source,
            "track": self._track(block) if block.separation_m else None,
        }

    def _paths(self, block: Block) -> list[list[Place]]:
        """Where a drone is expected. A member's copy of the log has these only under a seal."""
        return [self.places(it.ends_m[0::3], it.ends_m[1::3]) for it in block.movements]

    def _track(self, block: Block) -> dict[str, Any]:
        """Its predicted line, and the outline of the air that is kept clear round that."""
        first, last = block.movements[0], block.movements[-1]
        (x0, y0, height_m), (x1, y1, _) = first.ends_m[:3], last.ends_m[3:]
        circles, corners = ((x0, y0, first.clearance_m), (x1, y1, last.clearance_m)), []
        for turn_rad in (math.tau * n / _CORNERS for n in range(_CORNERS)):
            east, north = math.cos(turn_rad), math.sin(turn_rad)
            # Of the two ends' circles, the one that reaches further in this direction.
            _, x, y, r = max((x * east + y * north + r, x, y, r) for x, y, r in circles)
            corners.append((x + r * east, y + r * north))
        return {
            "line": self.places([x0, x1], [y0, y1]),
            "outline": self.places([it[0] for it in corners], [it[1] for it in corners]),
            "separation_m": block.separation_m,
            "height_m": round(height_m),
            "height_spread_m": round(first.height_spread_m),
        }

    def proposal(self, proposal: Proposal) -> dict[str, Any]:
        """One that a later change has overtaken may name junctions that are gone."""
        change = proposal.change
        at = self._junctions | self._placed(change.junctions)
        return {
            "id": proposal.id,
            "uss": proposal.uss,
            "lanes": [
                (at[it.start], at[it.end]) for it in change.lanes if it.start in at and it.end in at
            ],
            "sites": [
                {"id": it.id, "name": it.name, "place": at[it.launch]}
                for it in change.sites
                if it.launch in at
            ],
            "remove_lanes": list(change.remove_lanes),
            "remove_sites": list(change.remove_sites),
            "stranded_sites": list(proposal.stranded_sites),
            "is_overtaken": proposal.network_version < self.network.version,
            "misfit": self._misfit(change),
        }

    def _misfit(self, change: NetworkChange) -> str:
        """Why the network as it now is cannot take the change, as far as shows without a proof."""
        lanes, sites = ({it.id for it in part} for part in (self.network.lanes, self.network.sites))
        junctions = {it.id for it in change.junctions}
        joined = {name for it in change.lanes for name in (it.start, it.end)}
        joined |= {name for it in change.sites for name in (it.launch, it.land)}
        staying = (it for it in self.network.sites if it.id not in change.remove_sites)
        names = {it.name.casefold() for it in staying if it.name and not it.retiring}
        if not (lanes.issuperset(change.remove_lanes) and sites.issuperset(change.remove_sites)):
            return "a lane or site that it removes is already gone"
        if joined - junctions - self._junctions.keys():
            return "a junction that it joins is gone"
        if taken := [it.name for it in change.sites if it.name.casefold() in names]:
            return f"there is now a site named {taken[0]}"
        if (
            not junctions.isdisjoint(self._junctions)
            or any(it.id in lanes for it in change.lanes)
            or any(it.id in sites for it in change.sites)
        ):
            return "the network already has a part that it adds"
        return ""


def _first_blocked(block: Block) -> list[str]:
    """For an aircraft at risk, these are the lanes round it; the rest lie ahead of it."""
    starts_us = [it.start_us for it in block.lane_periods] or [0] * len(block.lanes)
    first_us = min(starts_us, default=0)
    return [lane for lane, it in zip(ways_of(block), starts_us, strict=False) if it == first_us]


def _wrapped(longitude_deg: float) -> float:
    return (longitude_deg + 180) % 360 - 180
