"""What the page shows, as values by kind and key, and what each open page has yet to be sent."""

import asyncio
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

# None stands for a value that is gone.
Changes = dict[str, dict[str, Any]]


class Subscriber:
    """A slow page gets only the latest of each value, so it cannot make a queue grow."""

    def __init__(self, unsent: Changes) -> None:
        self._unsent, self._has_news = defaultdict(dict, unsent), asyncio.Event()
        self._has_news.set()

    def tell(self, kind: str, key: str, value: Any) -> None:
        self._unsent[kind][key] = value
        self._has_news.set()

    async def changes(self, within_s: float) -> Changes:
        with suppress(TimeoutError):
            await asyncio.wait_for(self._has_news.wait(), within_s)
        self._has_news.clear()
        unsent, self._unsent = self._unsent, defaultdict(dict)
        return unsent


class PageState:
    def __init__(self) -> None:
        self._values: Changes = defaultdict(dict)
        self._subscribers: list[Subscriber] = []

    def put(self, kind: str, key: str, value: Any) -> None:
        values = self._values[kind]
        if values.get(key) == value:
            return
        if value is None:
            del values[key]
        else:
            values[key] = value
        for subscriber in self._subscribers:
            subscriber.tell(kind, key, value)

    def replace(self, kind: str, values: Mapping[str, Any]) -> None:
        for key in self._values[kind].keys() - values.keys():
            self.put(kind, key, None)
        for key, value in values.items():
            self.put(kind, key, value)

    @contextmanager
    def subscribe(self) -> Iterator[Subscriber]:
        subscriber = Subscriber({kind: dict(values) for kind, values in self._values.items()})
        self._subscribers.append(subscriber)
        try:
            yield subscriber
        finally:
            self._subscribers.remove(subscriber)
