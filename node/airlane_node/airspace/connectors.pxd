cimport cython
from airlane_node.airspace.chart cimport Chart

ctypedef Py_ssize_t place

cdef double _SPARE_M

@cython.final
cdef class Shaper:
    cdef Chart _chart
    cdef object _handling
    cdef tuple _pieces_m

    @cython.locals(at=place, places=list, corners=list, more=list, headings_rad=list)
    cdef list _corners(self, start, end, tuple via)

    @cython.locals(chord_m=double, bend_rad=double, off_rad=double, side=place, has_turned=bint)
    @cython.locals(east_m=double, north_m=double, headings_rad=list, here=tuple, _=place)
    cdef list _steered(self, tuple start, leaving_rad, tuple end, arriving_rad)

    @cython.locals(at=place, floor_m=double, ceiling_m=double, lows_m=list, highs_m=list)
    cdef tuple _bands_m(self, list places)

    @cython.locals(at=place, last=place, along_m=list, first_m=double, last_m=double)
    @cython.locals(climb_slope=double, descent_slope=double, heights_m=list)
    cdef list _heights_m(self, list places, list lows_m, list highs_m, start, end, double lift_m)

@cython.locals(at=place, worst=place, worst_m=double, start_m=double, from_m=double, slope=double)
@cython.locals(height_m=double, out_m=double)
cdef _pull_taut(list heights_m, list along_m, list lows_m, list highs_m, place first, place last)

@cython.locals(length_m=double, flown_m=double, leg_m=double, cuts=list)
cdef list _with_run_up(list corners, tuple run_up_m)

@cython.locals(at=place, count=place, cut=place, places=list)
cdef list _in_pieces(list corners, double most_m)

@cython.locals(at=place, points=list)
cdef tuple _connectors(list places, list heights_m, start, end)

@cython.locals(east_m=double, north_m=double, to_east_m=double, to_north_m=double)
cdef tuple _between(tuple start, tuple end, double part)

cdef double _bearing_rad(tuple start, tuple end) except? -9

cdef double _wrapped(double angle_rad) except? -9

@cython.locals(centimetres=cython.longlong)
cdef double _rounded(double value_m) except? -1
