cimport cython

ctypedef long long place

@cython.final
cdef class LaneSearch:
    cdef place[::1] _firsts, _earlier, _stamps, _onward, _queued
    cdef double[::1] _steps_m, _east_m, _north_m, _left_m, _entry_m, _keys_m
    cdef place _stamp, _size

    @cython.locals(east_m=double, north_m=double, first=place, lane=place, at=place, earlier=place)
    @cython.locals(cost_m=double, lanes=set, pairs=set, route=list)
    cpdef cheapest(self, origin, dict entries, dict exits, tuple barred, double most_m)

    cdef void _touch(self, place lane) except *

    @cython.locals(key_m=double, at=place, parent=place)
    cdef void _reach(self, place lane, place onward, double cost_m, double east_m, double north_m) except *

    @cython.locals(best=place, key_m=double, lane=place, at=place, child=place)
    cdef Py_ssize_t _pop(self) except -1
