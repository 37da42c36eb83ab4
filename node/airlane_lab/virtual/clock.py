"""An event loop in which time passes only by skipping to the next timer."""

import asyncio
from collections.abc import Callable
from typing import Any


class _Skipping:
    """Stands in for the selector: there is no I/O, so a wait is just the clock moving on."""

    def __init__(self) -> None:
        self.now_s = 0.0

    def select(self, timeout_s: float | None) -> tuple[()]:
        assert timeout_s is not None, "every task waits for another, and no timer is left"
        self.now_s += timeout_s
        return ()


class VirtualLoop(asyncio.BaseEventLoop):
    def __init__(self) -> None:
        super().__init__()
        self._selector = _Skipping()
        self._clock_resolution = 1e-7
        # How long the next job in a worker thread takes.
        self.thread_s: Callable[[], float] = lambda: 0.01

    def time(self) -> float:
        return self._selector.now_s

    def _process_events(self, events: object) -> None:
        pass

    def _write_to_self(self) -> None:
        pass

    def run_in_executor(self, executor: Any, func: Any, *args: Any) -> Any:  # type: ignore[override]
        async def later() -> Any:
            await asyncio.sleep(self.thread_s())
            return func(*args)

        return self.create_task(later())
