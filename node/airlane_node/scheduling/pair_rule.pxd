cimport cython

cdef double _STILL

@cython.final
cdef class PairRule:
    cdef readonly double low_s, high_s
    cdef double spacing_m, _spacing_squared, _wx, _wy, _wz, _new_s, _from, _to

    cpdef void set_new(self, double wx, double wy, double wz, double duration_s) noexcept

    @cython.locals(wx=double, wy=double, wz=double, new_s=double, end_x=double, end_y=double)
    @cython.locals(end_z=double, cx=double, cy=double, cz=double, closing=double)
    @cython.locals(r_along=double, u_along=double)
    cpdef bint meets(self, double x, double y, double z, double ux, double uy, double uz, double booked_s) except -1

    cdef void _tangent(self, double delay_s, double at_s, double booked_s) noexcept

    cdef int _edge(self, double x, double y, double z, double vx, double vy, double vz, double length_s, double first_delay_s, double sign) except -1

    @cython.locals(speed_squared=double, nearest=double, spare=double, half=double)
    cdef bint _is_near(self, double x, double y, double z, double vx, double vy, double vz) except -1

    cdef void _include(self, double delay_s) noexcept
