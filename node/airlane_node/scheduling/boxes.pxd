cimport cython

ctypedef Py_ssize_t place

@cython.final
cdef class Boxes:
    cdef place _count
    cdef double[::1] _rows

    @cython.locals(whole=place, low=place, least=double, most=double)
    cdef _put(self, place number, box)

    @cython.locals(found=list, own=place, theirs=place)
    cpdef list overlaps(self, Boxes other)

    @cython.locals(low=place)
    cdef bint _meets(self, place own, Boxes other, place theirs) except -1

@cython.locals(entry_us=double, exit_us=double, x=double, y=double, z=double, to_x=double)
@cython.locals(to_y=double, to_z=double)
cpdef box_round(piece, double first_us, double last_us, double aside_m=*, double above_m=*)
