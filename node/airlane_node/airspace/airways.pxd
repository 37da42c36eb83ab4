cimport cython
from airlane_node.airspace.chart cimport Chart

ctypedef Py_ssize_t place

@cython.final
cdef class Airways:
    cdef readonly object network, lane_ids, number, lengths_m, directions, limits_mps
    cdef Chart _chart
    cdef object _run, _ends, _headings_rad, _starts, _transfers
    cdef list _runs, _segments
    cdef double[::1] _east_m, _north_m
    cdef double _longest_m

    @cython.locals(floor_m=double, ceiling_m=double)
    cdef bint _is_open(self, tuple start, tuple end) except -1

    @cython.locals(east_m=double, north_m=double, left_m=dict, onward=dict, queue=list, route=list)
    @cython.locals(least_m=double, cost_m=double, whole_m=double, step_m=double)
    cpdef search(self, list graph, tuple origin, dict entries, dict exits, set barred, double most_m)

    cdef double _away_m(self, place lane, double east_m, double north_m) except? -1
