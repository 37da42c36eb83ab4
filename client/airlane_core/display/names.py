"""What people call the parts of a network. Lanes have no names, so streets and sites place them."""

import math
from collections.abc import Iterable
from itertools import pairwise, product
from statistics import fmean

from airlane.v1.network_pb2 import Line, Network
from airlane_core.model.legs import Connector

_COMPASS = "north", "north-east", "east", "south-east", "south", "south-west", "west", "north-west"
_AT_SITE_M = 75.0
# A lane is over a street that passes this near. Streets are kept as points half as far apart.
_OVER_STREET_M = 30.0


def _cell(place_m: complex) -> tuple[int, int]:
    return round(place_m.real / _OVER_STREET_M), round(place_m.imag / _OVER_STREET_M)


class Names:
    def __init__(self, network: Network, streets: Iterable[Line] = ()) -> None:
        self._streets: dict[tuple[int, ...], list[tuple[complex, str]]] = {}
        for line in (it for it in streets if it.name):
            for start_m, end_m in pairwise(map(complex, line.east_m, line.north_m)):
                count = int(2 * abs(end_m - start_m) / _OVER_STREET_M) + 1
                for place_m in (start_m + (end_m - start_m) * n / count for n in range(count + 1)):
                    self._streets.setdefault(_cell(place_m), []).append((place_m, line.name))
        at = {it.id: complex(it.east_m, it.north_m) for it in network.junctions}
        self._sites = {it.id: it.name or it.id for it in network.sites}
        self._lane_middles_m = {it.id: (at[it.start] + at[it.end]) / 2 for it in network.lanes}
        landmarks = [it for it in network.sites if it.name] or network.sites
        self._landmarks_m = {it.id: (at[it.launch] + at[it.land]) / 2 for it in landmarks}

    def site(self, site_id: str) -> str:
        return self._sites.get(site_id, site_id)

    def where(self, lanes: Iterable[str]) -> str:
        """As "at Depot" or "over Main Street, 400 m north of Depot"; empty for unknown lanes."""
        middles_m = [it for it in map(self._middle_m, lanes) if it is not None]
        if not (middles_m and self._landmarks_m):
            return ""
        centre_m = complex(fmean(it.real for it in middles_m), fmean(it.imag for it in middles_m))
        nearest = min(self._landmarks_m, key=lambda it: abs(centre_m - self._landmarks_m[it]))
        away_m = centre_m - self._landmarks_m[nearest]
        if abs(away_m) < _AT_SITE_M:
            return f"at {self.site(nearest)}"
        point = round(math.atan2(away_m.real, away_m.imag) / math.tau * len(_COMPASS))
        street = self._street_under(min(middles_m, key=lambda it: abs(it - centre_m)))
        from_site = f"{round(abs(away_m) / 50) * 50:,} m {_COMPASS[point]} of {self.site(nearest)}"
        return f"over {street}, {from_site}" if street else from_site

    def _middle_m(self, way: str) -> complex | None:
        if isinstance(way, Connector):
            return sum(complex(*end[:2]) for end in way.ends) / 2
        return self._lane_middles_m.get(way)

    def _street_under(self, place_m: complex) -> str:
        cells = product(*(range(it - 1, it + 2) for it in _cell(place_m)))
        near = (
            (abs(point_m - place_m), name)
            for cell in cells
            for point_m, name in self._streets.get(cell, ())
        )
        return min((it for it in near if it[0] <= _OVER_STREET_M), default=(0, ""))[1]
