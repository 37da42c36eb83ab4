"""Which flights were near a place in a period."""

import math
from collections.abc import Iterable

from airlane.v1 import regulator_pb2 as pb
from airlane.v1.record_pb2 import Vicinity
from airlane.v1.reservation_pb2 import Reservation
from airlane_core.encoding.wire import legs_from
from airlane_core.model.approach import Move
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.legs import US_PER_S, Point, Window
from airlane_core.record import facts
from airlane_core.trust.shapes import Shapes
from airlane_node.airspace.network import MAX_COORDINATE_M

MAX_RADIUS_M = 5_000
LONGEST_PERIOD_US = 3_600 * US_PER_S
# A node reports an aircraft that is off its plan at least this often.
REPORTED_EVERY_US = 11 * US_PER_S
_ALL_TIME = Window(0, 2**62)


class Search:
    def __init__(self, vicinity: Vicinity, period: Window, shapes: Shapes) -> None:
        self._centre, self._radius_m = (vicinity.east_m, vicinity.north_m), vicinity.radius_m
        if not all(abs(it) <= MAX_COORDINATE_M for it in self._centre):
            raise InvalidInputError("the place must be finite, and near the network")
        if not 0 < self._radius_m <= MAX_RADIUS_M:
            raise InvalidInputError(f"the radius must be above 0, and {MAX_RADIUS_M:,} m at most")
        self._period, self._shapes = period, shapes
        self._found: dict[tuple[str, str], pb.Sighting] = {}

    @property
    def sightings(self) -> list[pb.Sighting]:
        return sorted(self._found.values(), key=lambda it: it.distance_m)

    def try_plan(self, stated: Reservation, until_us: int = _ALL_TIME.end_us) -> None:
        """`until_us` is when other legs took the place of these."""
        is_cleared = facts.was_flown(stated)
        basis = pb.SIGHTING_BASIS_CLEARED if is_cleared else pb.SIGHTING_BASIS_BOOKED
        period = Window(self._period.start_us, min(self._period.end_us, until_us))
        self._try_legs(stated, period, basis)

    def try_route(self, stated: Reservation) -> None:
        """For one that was off its plan, and may have been anywhere along its route."""
        self._try_legs(stated, _ALL_TIME, pb.SIGHTING_BASIS_OFF_PLAN)

    def try_report(self, step: pb.IncidentStep) -> None:
        east_m, north_m, height_m = step.position_m
        point = east_m, north_m, height_m
        self._note(step.uss, step.reference, step.time_us, point, pb.SIGHTING_BASIS_REPORTED)

    def _try_legs(
        self, stated: Reservation, period: Window, basis: pb.SightingBasis.ValueType
    ) -> None:
        legs = (it for it in legs_from(stated.legs) if facts.meets(Window(*it[1:3]), period))
        for move in self._shapes.moves(0, legs, stated.network_version):
            if move.from_us < move.until_us and period.start_us <= period.end_us:
                time_us = _nearest_us(move, self._centre, period)
                self._note(stated.uss, stated.id, time_us, move.at(time_us), basis)

    def _note(
        self,
        uss: str,
        reference: str,
        time_us: int,
        point: Point,
        basis: pb.SightingBasis.ValueType,
    ) -> None:
        distance_m, known = math.dist(point[:2], self._centre), self._found.get((uss, reference))
        is_better = not known or (-basis, distance_m) < (-known.basis, known.distance_m)
        if distance_m <= self._radius_m and is_better:
            self._found[uss, reference] = pb.Sighting(
                uss=uss,
                reference=reference,
                time_us=time_us,
                distance_m=distance_m,
                height_m=point[2],
                basis=basis,
            )


def _nearest_us(move: Move, centre: Iterable[float], period: Window) -> int:
    (x, y), (from_x, from_y, _), (to_x, to_y, _) = centre, move.start, move.end
    squared = (to_x - from_x) ** 2 + (to_y - from_y) ** 2
    along = (x - from_x) * (to_x - from_x) + (y - from_y) * (to_y - from_y)
    time_us = move.from_us + round(squared and along / squared * (move.until_us - move.from_us))
    return min(max(time_us, move.from_us, period.start_us), move.until_us, period.end_us)
