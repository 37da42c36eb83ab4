"""One rule for every pair of legs, in lanes or not.

Take a booked leg at t seconds along it, and a new one at s. The (t, s) at which they are too near
form a convex set: an ellipse or a strip, cut by the rectangle of their durations. So the delays
t - s that are unsafe form one interval, whose ends lie on the rectangle's edges or at the ellipse's
two tangents. `pair_rule.pxd` gives the C types.
"""

import math

# Below this, in (m/s)², two velocities count as equal, and a velocity as none.
_STILL = 1e-14


class PairRule:
    """Set the new leg once, and then ask about each booked one."""

    def __init__(self, spacing_m: float) -> None:
        self.spacing_m, self._spacing_squared = spacing_m, spacing_m * spacing_m
        self.low_s = self.high_s = 0.0
        self.set_new(0.0, 0.0, 0.0, 0.0)

    def set_new(self, wx: float, wy: float, wz: float, duration_s: float) -> None:
        """Its velocity and its duration."""
        self._wx, self._wy, self._wz, self._new_s = wx, wy, wz, duration_s

    def meets(
        self, x: float, y: float, z: float, ux: float, uy: float, uz: float, booked_s: float
    ) -> bool:
        """For a booked leg that starts at (x, y, z) from the new one's start, with velocity u.

        If they can meet, the new leg must not start between `low_s` and `high_s` after it.
        """
        wx, wy, wz, new_s = self._wx, self._wy, self._wz, self._new_s
        self.low_s, self.high_s = 1e300, -1e300
        self._edge(x, y, z, ux, uy, uz, booked_s, 0.0, 1.0)
        self._edge(
            x - wx * new_s, y - wy * new_s, z - wz * new_s, ux, uy, uz, booked_s, -new_s, 1.0
        )
        self._edge(x, y, z, -wx, -wy, -wz, new_s, 0.0, -1.0)
        end_x, end_y, end_z = x + ux * booked_s, y + uy * booked_s, z + uz * booked_s
        self._edge(end_x, end_y, end_z, -wx, -wy, -wz, new_s, booked_s, -1.0)

        # At a delay d their offset is r + u d + c s. Its part across c is their closest approach.
        cx, cy, cz = ux - wx, uy - wy, uz - wz
        closing = cx * cx + cy * cy + cz * cz
        if closing > _STILL:
            r_along = (x * cx + y * cy + z * cz) / closing
            u_along = (ux * cx + uy * cy + uz * cz) / closing
            x, y, z = x - r_along * cx, y - r_along * cy, z - r_along * cz
            ux, uy, uz = ux - u_along * cx, uy - u_along * cy, uz - u_along * cz
            if ux * ux + uy * uy + uz * uz > _STILL and self._is_near(x, y, z, ux, uy, uz):
                self._tangent(self._from, -r_along - u_along * self._from, booked_s)
                self._tangent(self._to, -r_along - u_along * self._to, booked_s)
        return self.low_s <= self.high_s

    def _tangent(self, delay_s: float, at_s: float, booked_s: float) -> None:
        if 0 <= at_s <= self._new_s and 0 <= at_s + delay_s <= booked_s:
            self._include(delay_s)

    def _edge(
        self,
        x: float,
        y: float,
        z: float,
        vx: float,
        vy: float,
        vz: float,
        length_s: float,
        first_delay_s: float,
        sign: float,
    ) -> None:
        """One aircraft is at an end of its leg, and the offset moves at v while the other flies."""
        if self._is_near(x, y, z, vx, vy, vz) and self._to >= 0 and self._from <= length_s:
            self._include(first_delay_s + sign * max(self._from, 0.0))
            self._include(first_delay_s + sign * min(self._to, length_s))

    def _is_near(self, x: float, y: float, z: float, vx: float, vy: float, vz: float) -> bool:
        """Whether an offset that moves at v is ever too short; if so, from `_from` to `_to`."""
        speed_squared = vx * vx + vy * vy + vz * vz
        if speed_squared <= _STILL:
            self._from, self._to = -1e300, 1e300
            return x * x + y * y + z * z < self._spacing_squared
        nearest = -(x * vx + y * vy + z * vz) / speed_squared
        x, y, z = x + nearest * vx, y + nearest * vy, z + nearest * vz
        spare = self._spacing_squared - (x * x + y * y + z * z)
        if spare <= 0:
            return False
        half = math.sqrt(spare / speed_squared)
        self._from, self._to = nearest - half, nearest + half
        return True

    def _include(self, delay_s: float) -> None:
        self.low_s, self.high_s = min(self.low_s, delay_s), max(self.high_s, delay_s)
