"""What every console does: poll a server, keep the page's state current, and reconnect."""

import asyncio
import logging
import time
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from airlane.v1.common_pb2 import Signed
from airlane.v1.log_pb2 import EDITION_STATE_WITHDRAWN, Block, Members
from airlane.v1.network_pb2 import Line, Network
from airlane_client.console.chart import Chart, lane_ends_of
from airlane_client.rpc.base import rights_of
from airlane_client.rpc.results import Site
from airlane_core.display.names import Names
from airlane_core.encoding.wire import FederationSettings, parse, to_plain
from airlane_core.model.errors import AirlaneError, InvalidInputError, UnavailableError
from airlane_core.model.legs import US_PER_S, Window
from airlane_core.model.times import now_us, to_us, typed_to_us
from airlane_core.rpc.tasks import cancel_all
from airlane_core.trust.profile import Profile

# None stands for a value that is gone.
Changes = dict[str, dict[str, Any]]
T = TypeVar("T")
# A server that takes longer than this over a small question counts as lost.
POLL_TIMEOUT_S = 3.0
_POLL_S, _RETRY_S, _RETRY_STREETS_S = 0.25, 0.5, 5.0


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
    """What the page shows, as values by kind and key."""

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


class RequestBody:
    """The JSON body of a page's request."""

    def __init__(self, values: Any) -> None:
        if not isinstance(values, dict):
            raise InvalidInputError("the request must be a JSON object")
        self._values = values

    def __contains__(self, name: str) -> bool:
        return self._values.get(name) is not None

    def get(self, name: str, kind: type[T]) -> T:
        return checked(self._values.get(name), kind, name)

    def time_us(self, name: str, *, is_past: bool = False) -> int:
        if isinstance(text := self._values.get(name), str):
            return typed_to_us(text, now_us(), is_past=is_past)
        return to_us(self.get(name, int))

    def between(self) -> Window:
        return Window(self.time_us("start"), self.time_us("end"))

    def span_us(self) -> Window:
        start_us = self.time_us("start")
        return Window(start_us, start_us + self.get("span_s", int) * US_PER_S)


def checked(value: Any, kind: type[T], name: str) -> T:
    is_number = type(value) in (int, float)
    if is_number and not abs(value) < 2**62:
        raise InvalidInputError(f"{name} is out of range")
    if is_number and kind is float:
        value = float(value)
    if type(value) is not kind:
        raise InvalidInputError(f"{name} is missing, or is not of the type {kind.__name__}")
    return value


Action = Callable[[RequestBody], Awaitable[dict[str, Any]]]


class Backend(ABC):
    role: str
    actions: dict[str, Action]

    def __init__(self, profile: Profile) -> None:
        self.page = PageState()
        self.page.put("state", "rights", rights_of(profile))
        self._chart: Chart | None = None
        self._has_chart = asyncio.Event()
        self._street_lines: list[Line] = []
        self._owned_sites: list[Site] = []
        self._blocks: list[Block] | None = None
        self._editions: list[Signed] = []
        self._settings: list[FederationSettings] = []
        self._heard_us: int | None = None

    @abstractmethod
    async def _follow(self) -> None:
        """Keep the page up to date until something fails."""

    @abstractmethod
    async def _network(self, edition: int | None = None) -> Network: ...

    @abstractmethod
    async def _streets(self) -> list[Line]: ...

    @abstractmethod
    async def close(self) -> None: ...

    @property
    def chart(self) -> Chart:
        if self._chart is None:
            raise UnavailableError("the network has not been read yet")
        return self._chart

    async def run(self) -> None:
        streets = asyncio.create_task(self._show_streets())
        try:
            while True:
                why = await self._why_following_ended()
                self.page.put("state", "link", {"lost": why, "heard_us": self._heard_us})
                await asyncio.sleep(_RETRY_S)
        finally:
            await cancel_all([streets])

    async def _why_following_ended(self) -> str:
        """Whatever the cause, the page must not go on looking live."""
        try:
            await self._follow()
        except AirlaneError as error:
            return str(error)
        except Exception:
            logging.getLogger(__name__).exception("the console failed")
            return "the console failed; see its output"
        return "the server has stopped"

    async def _keep_polling(self, poll: Callable[[], Awaitable[None]]) -> None:
        while True:
            began_s = time.monotonic()
            await poll()
            self._heard_us = now_us()
            self.page.put("state", "link", {"lost": ""})
            # Large answers are asked for less often, to leave the server its time.
            await asyncio.sleep(min(max(_POLL_S, time.monotonic() - began_s), 2.0))

    async def _show_airspace(
        self, network_version: int, blocks: Sequence[Block], editions: Sequence[Signed] = ()
    ) -> None:
        is_same = self._chart and self._chart.network.version == network_version
        if self._chart is None or not is_same or list(editions) != self._editions:
            chart = await asyncio.to_thread(Chart, await self._network(), self._street_lines)
            settings = [parse(FederationSettings, it.payload) for it in editions]
            in_force = max((it.edition for it in settings if not it.state), default=0)
            for edition in {it.edition for it in settings} - {in_force}:
                chart.other_lanes[edition] = lane_ends_of(await self._network(edition))
            self._chart, self._editions, self._settings = chart, list(editions), settings
            self.page.put("state", "map", chart.map(self._owned_sites))
            self._has_chart.set()
            self._blocks = None  # they are placed by the network's sites
            self._show_routes_again()
        if list(blocks) != self._blocks:
            self._blocks = list(blocks)
            self.page.replace("blocks", {it.id: self._chart.block(it) for it in blocks})

    def _show_routes_again(self) -> None:  # noqa: B027
        """For a console that has any: the map's lanes may now be another edition's."""

    def edition_at(self, launch_us: int) -> int:
        standing = (it for it in self._settings if it.state != EDITION_STATE_WITHDRAWN)
        return max((it.edition for it in standing if it.starts_us <= launch_us), default=0)

    def _show_sources(self, members: Members) -> None:
        self.page.put("state", "sources", list(map(to_plain, members.traffic_sources)))

    async def _show_streets(self) -> None:
        """The map does without them for as long as they cannot be had."""
        await self._has_chart.wait()
        while True:
            try:
                self._street_lines = found = await self._streets()
                lines = await asyncio.to_thread(self.chart.lines, found)
            except AirlaneError:
                await asyncio.sleep(_RETRY_STREETS_S)
            else:
                chart = self.chart
                chart.names = await asyncio.to_thread(Names, chart.network, found)
                self._blocks = None  # they are placed by the streets too
                return self.page.put("state", "streets", lines)
