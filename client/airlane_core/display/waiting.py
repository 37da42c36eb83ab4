"""Progress messages while a command waits for one long step."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from airlane_core.display.terminal import say


@contextmanager
def waiting(doing: str, every_s: float = 5.0) -> Iterator[None]:
    """Say what is being done, and then how long it has taken so far."""
    began_s, done = time.monotonic(), threading.Event()

    def keep_saying() -> None:
        while not done.wait(every_s):
            say(f"still {doing}, after {time.monotonic() - began_s:.0f} s")

    say(doing)
    speaker = threading.Thread(target=keep_saying, daemon=True)
    speaker.start()
    try:
        yield
    finally:
        done.set()
        speaker.join()
