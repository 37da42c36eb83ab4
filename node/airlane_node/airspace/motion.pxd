cimport cython

ctypedef Py_ssize_t place

cdef double _SLACK, _SLACK_S


@cython.locals(lengths_m=list, directions=list, known=dict, length_m=double)
@cython.locals(x=double, y=double, z=double, to_x=double, to_y=double, to_z=double)
cpdef tuple _shapes_of(network, ways)

@cython.locals(at=place, length_m=double, speed_mps=double)
cpdef tuple offsets_us(lengths_m, speeds_mps)

@cython.locals(at=place, speed_mps=double, low_mps=double, high_mps=double)
cpdef place first_outside(speeds_mps, lows_mps, highs_mps) except -2

cpdef double _steepest_mps(double rise, double climb_mps, double descent_mps) except? -1

cdef double _lowered(double speed_mps, double most_mps, double low_mps) except? -1

cdef double _beside_mps(double other_mps, double cosine, double step_mps) except? -1

@cython.locals(fast_mps=double, slow_mps=double, both_mps=double)
cpdef tuple eased_pair(tuple speeds_mps, tuple lows_mps, double cosine, double step_mps)

@cython.locals(at=place, climb_mps=double, descent_mps=double, speed_mps=double)
cdef place _first_too_steep(tuple directions, speeds_mps, aircraft) except -2


@cython.final
cdef class _Speeds:
    cdef readonly list mps
    cdef list _lows_mps
    cdef tuple _lengths_m, _directions
    cdef place _first
    cdef double _step_mps, _smoothing_s

    @cython.locals(ax=double, ay=double, az=double, bx=double, by=double, bz=double)
    cdef double _cosine(self, place early, place late) except? -2

    @cython.locals(a=double, b=double)
    cpdef double squared_change(self, place early, place late) except? -1

    @cython.locals(last=place, early=place, late=place, most_mps=double, between_s=double)
    @cython.locals(length_m=double, speed_mps=double)
    cpdef first_jolt(self, bint mends)

    @cython.locals(lingers=bint)
    cdef _mend(self, place early, place late, double between_s)

    cdef bint _ease(self, place early, place late) except -1

    @cython.locals(at=place, share=double)
    cdef bint _linger(self, place early, place late, double between_s) except -1
