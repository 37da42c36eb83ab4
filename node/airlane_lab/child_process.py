"""Run a function in a child process, so that its memory and libraries are freed afterwards."""

import multiprocessing
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from airlane_core.model.errors import AirlaneError

T = TypeVar("T")


def _end_with_the_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def in_child_process(work: Callable[[], T]) -> T:
    """It forks, so call it before any gRPC channel is opened."""

    def answer() -> None:
        receiving.close()
        threading.Thread(target=_end_with_the_parent, daemon=True).start()
        with suppress(KeyboardInterrupt, BrokenPipeError):
            try:
                outcome: object = work()
            except (AirlaneError, OSError, MemoryError) as error:
                outcome = error
            sending.send(outcome)

    context = multiprocessing.get_context("fork")
    receiving, sending = context.Pipe(duplex=False)
    process = context.Process(target=answer)
    process.start()
    sending.close()
    try:
        found: T = receiving.recv()
    except EOFError:
        raise AirlaneError("a helper process died; the machine may be out of memory") from None
    finally:
        receiving.close()
        process.kill()
        process.join()
    if isinstance(found, Exception):
        raise found
    return found
