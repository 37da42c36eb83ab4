"""Where on a city network a delivery may hover or land, and the nearest such place to another."""

import math

import numpy as np

from airlane_core.model.legs import Point
from airlane_node.airspace.geometry import Floats
from airlane_node.airspace.network import Network
from airlane_node.survey.pad_room import lattice, pad_room
from airlane_node.survey.record import Survey

# Each search's reach and step. The first that finds a place is the last.
_SEARCHES_M = ((40.0, 2.0), (240.0, 8.0))
# A place that is offered is this much clearer than it need be, as its degrees are rounded.
_SPARE_M = 0.25
# The chart's ground is rounded, and so is a stop's height.
_BELOW_GROUND_M = 0.02


class StopRoom:
    def __init__(self, network: Network, survey: Survey) -> None:
        self._room, self._origin = pad_room(network, survey), network.origin

    def _above_ground_m(self, point: Point) -> float:
        return float(point[2] - self._room.ground_m(np.array([point[:2]]))[0])

    def fault_at(self, point: Point) -> str:
        """Empty if an aircraft may come straight down to the point."""
        if (up_m := self._above_ground_m(point)) < -_BELOW_GROUND_M:
            return "below the ground"
        faults = self._room.stop_faults(np.array([point[:2]]), up_m)
        return next((reason for reason, is_barred in faults.items() if is_barred[0]), "")

    def advice_for(self, point: Point) -> str:
        place, up_m = np.array(point[:2]), max(self._above_ground_m(point), 0)
        centre = self._room.nearest_open(place)
        for reach_m, step_m in _SEARCHES_M:
            places = centre + lattice(reach_m, step_m)
            faults = self._room.stop_faults(places, up_m, _SPARE_M)
            if len(allowed := places[~np.any(list(faults.values()), axis=0)]):
                nearest = allowed[np.linalg.norm(allowed - place, axis=1).argmin()]
                return (
                    f"the nearest point that would do is {self._written(nearest)}, "
                    f"{math.dist(place, nearest):,.0f} m away"
                )
        return f"no point within {_SEARCHES_M[-1][0]:g} m would do at that height"

    def _written(self, place: Floats) -> str:
        east_m, north_m = place.tolist()
        if self._origin is None:
            return f"{east_m:.2f},{north_m:.2f}"
        return "{:.6f},{:.6f}".format(*self._origin.to_degrees(east_m, north_m))
