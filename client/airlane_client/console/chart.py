"""The network's parts as the map draws them.

A place is [latitude, longitude] or, on a network with no origin, [north_m, east_m].
"""

from collections.abc import Sequence
from typing import Any

from airlane.v1.admin_pb2 import Polygon
from airlane.v1.log_pb2 import Area, Block
from airlane.v1.network_pb2 import Junction, Line, Network, Proposal
from airlane_client.encoding.wire import has_terrain, origin_of, to_plain
from airlane_client.model.geography import projection

Place = tuple[float, float]


class Chart:
    def __init__(self, network: Network) -> None:
        self.network, self._origin = network, origin_of(network)
        self._junctions = self._placed(network.junctions)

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

    def map(self) -> dict[str, Any]:
        network, at = self.network, self._junctions
        return {
            "has_origin": self._origin is not None,
            "has_terrain": has_terrain(network),
            "tolerance_s": network.rules.tolerance_s,
            "lanes": [(it.id, at[it.start], at[it.end]) for it in network.lanes],
            "sites": [
                {"id": it.id, "name": it.name, "place": at[it.launch], "retiring": it.retiring}
                for it in network.sites
            ],
        }

    def lines(self, lines: Sequence[Line | Area]) -> list[list[Place]]:
        return [self.places(it.east_m, it.north_m) for it in lines]

    def block(self, block: Block) -> dict[str, Any]:
        bare = Block(id=block.id, kind=block.kind, period=block.period, reason=block.reason)
        return to_plain(bare) | {
            "lanes": list(block.lanes),
            "superseded": block.superseded,
            "areas": [self.lines([it, *it.holes]) for it in block.areas],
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
        }


def _wrapped(longitude_deg: float) -> float:
    return (longitude_deg + 180) % 360 - 180
