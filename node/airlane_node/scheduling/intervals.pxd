cimport cython

ctypedef long long us

@cython.locals(index=Py_ssize_t, count=Py_ssize_t, left=list)
@cython.locals(start=us, end=us, low=us, high=us, blocked_until=us)
cpdef list subtract(windows, list forbidden)
