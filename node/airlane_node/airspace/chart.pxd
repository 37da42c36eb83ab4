cimport cython

ctypedef Py_ssize_t place

@cython.final
cdef class Chart:
    cdef readonly object packed
    cdef readonly double west_m, south_m, cell_m, max_off_airway_m
    cdef readonly place columns, rows
    cdef bytes _open_ground
    cdef short[::1] _ground, _floor, _ceiling

    @cython.locals(x=double, y=double, column=place, row=place, at=place, east=place, north=place)
    @cython.locals(south_side=double, north_side=double)
    cpdef double ground_m(self, double east_m, double north_m) except? -1

    @cython.locals(below_m=double, above_m=double)
    cpdef tuple band_m(self, tuple start, tuple end)

    @cython.locals(below_m=double, above_m=double)
    cpdef bint holds(self, tuple start, tuple end) except -1

    @cython.locals(x=double, y=double, z=double, to_x=double, to_y=double, to_z=double)
    @cython.locals(column=place, row=place, last_column=place, last_row=place, at=place)
    @cython.locals(below_m=double, above_m=double, entered_m=double, left_m=double, unit_m=double)
    @cython.locals(by_x=double, by_y=double, floor=int, ceiling=int, is_last=bint, is_on_chart=bint)
    cpdef tuple margins_m(self, tuple start, tuple end)
