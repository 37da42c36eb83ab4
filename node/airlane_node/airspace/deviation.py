"""How far an aircraft is from where its reservation lets it be."""

from collections.abc import Sequence

import numpy as np

from airlane_client.model.legs import Leg
from airlane_node.airspace.geometry import Floats, nearest_on_segments
from airlane_node.airspace.network import Network, Point


def _distances_m(point: Point, starts: Floats, ends: Floats) -> Floats:
    points = np.broadcast_to(np.array(point, dtype=float), starts.shape)
    distances_m: Floats = np.linalg.norm(nearest_on_segments(points, starts, ends) - points, axis=1)
    return distances_m


class Corridor:
    """One flight's path in space and time. Before launch and after landing it is on its pad."""

    def __init__(self, legs: Sequence[Leg], points: Sequence[Point]) -> None:
        self._times_us = np.array([legs[0].entry_us, *(leg.exit_us for leg in legs)])
        self._points = np.array(points, dtype=float)

    def _at(self, time_us: int) -> list[float]:
        offsets_us = self._times_us - time_us  # small numbers keep the interpolation exact
        return [float(np.interp(0, offsets_us, axis)) for axis in self._points.T]

    def deviation_m(self, point: Point, time_us: int, tolerance_us: int) -> float:
        """The distance to the stretch that is flown within the tolerance of this time."""
        start_us, end_us = time_us - tolerance_us, time_us + tolerance_us
        inner = self._points[(self._times_us > start_us) & (self._times_us < end_us)]
        stretch = np.vstack([self._at(start_us), inner, self._at(end_us)])
        return float(_distances_m(point, stretch[:-1], stretch[1:]).min())

    def first_leg_at_risk(self, point: Point | None, time_us: int) -> int:
        """A late aircraft is on an earlier leg than planned; with no position, it may be on any."""
        if point is None:
            return 0
        planned = int(np.searchsorted(self._times_us, time_us)) - 1
        nearest = int(_distances_m(point, self._points[:-1], self._points[1:]).argmin())
        return max(min(planned, nearest) - 1, 0)


class LaneIndex:
    def __init__(self, network: Network) -> None:
        self._ids = list(network.lanes)
        self._ends = np.array([network.ends(name) for name in self._ids], dtype=float)

    def near(self, point: Point, reach_m: float, most: int) -> list[str]:
        """The lanes within reach of a point, nearest first."""
        distances_m = _distances_m(point, self._ends[:, 0], self._ends[:, 1])
        within = np.flatnonzero(distances_m <= reach_m)
        return [self._ids[index] for index in within[distances_m[within].argsort()][:most]]
