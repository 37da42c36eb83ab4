cimport cython
from airlane_node.scheduling.intervals cimport subtract
from airlane_node.scheduling.pair_rule cimport PairRule

ctypedef long long us
ctypedef Py_ssize_t place

cdef double _PIECE_M, _CELL_M, _FAR_M
cdef place _CELLS_IN_ROW

cdef place _number(double coordinate_m) except? -1

@cython.final
cdef class _Cell:
    cdef place count
    cdef double longest_us
    cdef double[::1] numbers
    cdef object _view

    cdef keep(self, numbers)

    @cython.locals(low=place, high=place, at=place)
    cdef place first_after(self, double time_us) except -1

    @cython.locals(count=place, at=place, field=place)
    cdef add(self, tuple piece)

    cdef move(self, place source, place target, place count)

    @cython.locals(at=place, field=place)
    cdef place find(self, tuple piece) except -2

    cdef delete(self, place first, place stop)

@cython.final
cdef class Sky:
    cdef dict _cells, _lane_ends
    cdef PairRule _rule
    cdef object _chart
    cdef double _spacing_m, _dwell_us, _margin_us, _touchdown_mps

    @cython.locals(x=double, y=double, z=double, to_x=double, to_y=double, to_z=double)
    @cython.locals(dx=double, dy=double, dz=double, duration_us=double, a=double, b=double)
    @cython.locals(pieces=list)
    cdef list _pieces(self, way, double entry_us, double exit_us, double speed_mps)

    @cython.locals(x=double, y=double, to_x=double, to_y=double)
    cdef place _key_of(self, tuple piece) except? -1

    @cython.locals(cell=_Cell)
    cpdef add(self, legs)

    @cython.locals(cell=_Cell, at=place)
    cpdef remove(self, legs)

    @cython.locals(cell=_Cell)
    cpdef bint has(self, way, entry_us, exit_us, speed_mps) except -1

    @cython.locals(cell=_Cell)
    cpdef forget_before(self, time_us)

    @cython.locals(count=place, step=place, at=place, forbidden=list, first_us=double, last_us=double)
    cpdef list left_free(self, tuple plan, list free)

    @cython.locals(enter_us=double, leave_us=double, x=double, y=double, z=double, to_x=double)
    @cython.locals(to_y=double, to_z=double, apart_m=double)
    @cython.locals(new_s=double, west=double, east=double, south=double, north=double)
    @cython.locals(bottom=double, top=double, since_us=double, until_us=double, half_m=double)
    @cython.locals(column=place, row=place, cell=_Cell, at=place, entry_us=double, exit_us=double)
    @cython.locals(ax=double, ay=double, az=double, bx=double, by=double, bz=double)
    @cython.locals(booked_s=double, ux=double, uy=double, uz=double, low_us=us, high_us=us)
    cdef _forbid(
        self, tuple piece, double first_us, double last_us, PairRule rule, double margin_us, list forbidden
    )
