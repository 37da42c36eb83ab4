"""What must be swapped for real servers to run on a `VirtualLoop`, joined by `Wires`."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from unittest.mock import patch

from airlane_core.model.clock import Clock
from airlane_lab.virtual.clock import VirtualLoop
from airlane_lab.virtual.wires import WiredConnection, Wires
from airlane_node.storage import stalls


class _Crashes(logging.Handler):
    """Background work logs its failures and carries on."""

    def __init__(self, found: list[BaseException]) -> None:
        super().__init__(logging.ERROR)
        self._found = found

    def emit(self, record: logging.LogRecord) -> None:
        if record.exc_info and record.exc_info[1]:
            self._found.append(record.exc_info[1])


@contextmanager
def virtual_world(loop: VirtualLoop, wires: Wires) -> Iterator[None]:
    """Each server's crashes go to `wires.crashes`."""
    wired, log = partial(WiredConnection, wires), logging.getLogger("airlane_node")
    with ExitStack() as stack:
        for patcher in (
            patch("airlane_node.authority.server.serving", wires.serving),
            patch("airlane_node.uss.server.serving", wires.serving),
            patch("airlane_node.transport.limits.monotonic", loop.time),
            patch("airlane_node.authority.state.member_clocks.monotonic", loop.time),
            patch("airlane_node.authority.writing.job_queue.monotonic", loop.time),
            # Storage is called in line, as a worker thread would bring in real time.
            patch.object(stalls, "_stepped", lambda work, *_: work),
            patch("airlane_node.transport.link.Connection", wired),
            patch("airlane_client.rpc.client.Connection", wired),
            patch.object(log, "handlers", [_Crashes(wires.crashes)]),
            patch.object(log, "propagate", False),
            patch.object(logging.getLogger(Clock.__module__), "disabled", True),
        ):
            stack.enter_context(patcher)
        yield
