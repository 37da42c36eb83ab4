"""The SDK's two clients of a USS node, which have the same methods, and AsyncTrafficClient."""

from collections.abc import Iterable, Iterator
from os import PathLike
from typing import Self

from airlane_client.rpc.base import DEFAULT_TIMEOUT_S, BlockingClient, Calls, blocking, iterate
from airlane_client.rpc.calls import FlightCalls
from airlane_client.rpc.results import Update
from airlane_client.rpc.telemetry_stream import DEFAULT_RECONNECT_S, sleep_blocking, verdicts
from airlane_client.rpc.traffic import TrafficCalls, aimed_at_authority
from airlane_core.model.positions import AnyPosition, Verdict
from airlane_core.rpc.connection import Connection
from airlane_core.trust.profile import Profile


class _Closing(Calls):
    async def close(self) -> None:
        await self._connection.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()


class AsyncClient(FlightCalls, _Closing):
    """A client for asyncio. Make it inside the running event loop."""

    def __init__(
        self, profile: str | PathLike[str] | Profile, *, timeout_s: float = DEFAULT_TIMEOUT_S
    ) -> None:
        super().__init__(Profile.load(profile), Connection, timeout_s)


class AsyncTrafficClient(TrafficCalls, _Closing):
    """TrafficClient for asyncio. Make it inside the running event loop."""

    def __init__(
        self,
        profile: str | PathLike[str] | Profile,
        *,
        authority: str | None = None,
        timeout_s: float = DEFAULT_TIMEOUT_S,
    ) -> None:
        super().__init__(aimed_at_authority(profile, authority), Connection, timeout_s)


class Client(BlockingClient[FlightCalls]):
    """A blocking client, safe to share between threads."""

    _calls_type = FlightCalls

    windows = blocking(FlightCalls.windows)
    reserve = blocking(FlightCalls.reserve)
    quote = blocking(FlightCalls.quote)
    deliver = blocking(FlightCalls.deliver)
    reserve_all = blocking(FlightCalls.reserve_all)
    flight = blocking(FlightCalls.flight)
    flights = blocking(FlightCalls.flights)
    stands = blocking(FlightCalls.stands)
    cancel = blocking(FlightCalls.cancel)
    reschedule = blocking(FlightCalls.reschedule)
    ready = blocking(FlightCalls.ready)
    accept_offer = blocking(FlightCalls.accept_offer)
    set_state = blocking(FlightCalls.set_state)
    divert = blocking(FlightCalls.divert)
    amend = blocking(FlightCalls.amend)
    land = blocking(FlightCalls.land)
    set_contingencies = blocking(FlightCalls.set_contingencies)
    export = blocking(FlightCalls.export)
    sites = blocking(FlightCalls.sites)
    set_site = blocking(FlightCalls.set_site)
    remove_site = blocking(FlightCalls.remove_site)
    set_aircraft = blocking(FlightCalls.set_aircraft)
    remove_aircraft = blocking(FlightCalls.remove_aircraft)
    aircraft = blocking(FlightCalls.aircraft)
    set_timetable = blocking(FlightCalls.set_timetable)
    stop_timetable = blocking(FlightCalls.stop_timetable)
    timetables = blocking(FlightCalls.timetables)
    network = blocking(FlightCalls.network)
    editions = blocking(FlightCalls.editions)
    streets = blocking(FlightCalls.streets)
    positions = blocking(FlightCalls.positions)
    lane_metrics = blocking(FlightCalls.lane_metrics)
    propose = blocking(FlightCalls.propose)
    proposals = blocking(FlightCalls.proposals)
    status = blocking(FlightCalls.status)
    evidence = blocking(FlightCalls.evidence)
    acknowledge = blocking(FlightCalls.acknowledge)
    audit = blocking(FlightCalls.audit)
    history = blocking(FlightCalls.history)
    incident = blocking(FlightCalls.incident)
    lookups = blocking(FlightCalls.lookups)

    def watch(self, after: int | None = None) -> Iterator[Update]:
        """Changes as they happen, from now or after a sequence. The first update comes at once."""
        return iterate(self._calls.watch(after))

    def telemetry(
        self, positions: Iterable[AnyPosition], *, reconnect_s: float = DEFAULT_RECONNECT_S
    ) -> Iterator[Verdict]:
        """Send positions to this USS's own node, and get a verdict on each.

        If the stream breaks, it is opened again for up to `reconnect_s`.
        """
        return iterate(verdicts(self._calls._connection, positions, reconnect_s, sleep_blocking))
