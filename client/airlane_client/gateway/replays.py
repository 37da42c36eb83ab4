"""Answers by idempotency key, for the writes that have no key of their own in the protocol."""

import asyncio
import hashlib
from collections.abc import Awaitable, Callable
from weakref import WeakValueDictionary

from airlane_core.encoding.files import MIB
from airlane_core.model.errors import KeyReusedError

MAX_KEY_CHARS = 200
MAX_ANSWERS, MAX_ANSWER_BYTES = 10_000, 64 * MIB


class Replays:
    def __init__(self) -> None:
        # Oldest first: a hash of each request, and its answer.
        self._answers: dict[str, tuple[bytes, str]] = {}
        self._size = 0
        self._locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    async def once(self, key: str, request: bytes, ask: Callable[[], Awaitable[str]]) -> str:
        """A failure is not kept, so a retry asks again."""
        mark = hashlib.sha256(request).digest()
        async with self._locks.setdefault(key, asyncio.Lock()):
            if key in self._answers:
                if (known := self._answers[key])[0] != mark:
                    raise KeyReusedError(
                        f"the key {key!r} was already used for a different request"
                    )
                return known[1]
            answer = await ask()
            self._answers[key] = mark, answer
            self._size += len(answer)
            while len(self._answers) > MAX_ANSWERS or self._size > MAX_ANSWER_BYTES:
                self._size -= len(self._answers.pop(next(iter(self._answers)))[1])
            return answer
