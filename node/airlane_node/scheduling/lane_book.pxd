cimport cython

from airlane_node.scheduling.intervals cimport subtract

ctypedef long long us
ctypedef Py_ssize_t place

cdef us MAX_TIME_US
cdef bint _IS_COMPILED
cdef place _MOST_MOVED_SINGLY, _MOST_STEPS


@cython.final
cdef class LaneBook:
    cdef readonly place count
    cdef us shortest_us, longest_us, first_us, last_us, _aimed_us, _read_us
    cdef place _aimed_at
    cdef readonly double slowest_mps
    cdef us[::1] times_us
    cdef double[::1] speeds_mps

    @cython.locals(low=place, high=place, at=place, guesses=int, share=double)
    @cython.locals(low_us=us, high_us=us, entry_us=us)
    cdef place first_after(self, us time_us) except -1

    @cython.locals(_=place)
    cdef place first_after_near(self, us time_us, place at) except -1

    cdef void aim(self, us time_us) noexcept

    @cython.locals(at=place, share=double)
    cdef void fetch_nearer(self) except *

    @cython.locals(count=place, at=place, to=place, crossing_us=us)
    cdef void add(self, us entry_us, us exit_us, double speed_mps) except *

    @cython.locals(at=place)
    cpdef add_columns(self, list entries_us, list exits_us, list speeds_mps)

    @cython.locals(times_us=us[::1], speeds_mps=double[::1])
    cdef resize(self, place room)

    @cython.locals(at=place)
    cpdef find(self, us entry_us, us exit_us, double speed_mps)

    @cython.locals(count=place, left=place)
    cpdef delete(self, place first, place stop)

    @cython.locals(at=place)
    cpdef list overlapping(self, us start_us, us end_us)

    @cython.locals(at=place, widest_us=us, pair_us=us, slower_us=us, faster_us=us, behind_us=us)
    @cython.locals(ahead_us=us, start_us=us, end_us=us, low=us, high=us)
    cpdef list forbidden(self, list free, us enter_us, us leave_us, us own_us, double headway_m, us blur_us)

    @cython.locals(at=place, reach_us=us, first_us=us, last_us=us)
    cdef bint is_far_from(self, us entry_us, us exit_us, us apart_us) except -1

    @cython.locals(at=place, before_us=us, after_us=us)
    cpdef tuple queue_around(self, us time_us, us apart_us, us least_us, us most_us)

    @cython.locals(at=place, surely_gone=place)
    cpdef forget_before(self, us time_us)


cpdef us headway_us(us by_time_us, double headway_m, double speed_mps) except? -1

@cython.locals(book=LaneBook)
cpdef LaneBook book_of(dict books, lane)

cpdef add_legs(dict books, legs)

@cython.locals(book=LaneBook, entry_us=us, exit_us=us, speed_mps=double, apart_us=us, is_sane=bint)
cpdef add_while_far(dict books, legs, dict apart)

@cython.locals(book=LaneBook, at=place, own_us=us, found=list, along=list, start_us=us, enter_us=us)
cpdef list left_free(dict books, tuple plan, list free, dict headways_us, rules_us, double headway_m, us blur_us)
