"""Proving or parsing a city's network leaves a process holding far more memory than it uses."""

import ctypes
import threading
import time
from collections.abc import Callable
from functools import cache

_PERIOD_S = 5.0


@cache
def keep_giving_back_memory() -> None:
    """From now until the process ends."""

    def repeat(trim: Callable[[int], int]) -> None:
        while True:
            trim(0)
            time.sleep(_PERIOD_S)

    # Only glibc keeps it, and only glibc has this.
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        threading.Thread(target=repeat, args=[trim], daemon=True).start()
