"""From a MAVLink link to the node, until the flight is over or a signal comes.

The link is read on a thread of its own, so that a slow or absent node does not spoil arrival times.
"""

import signal
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from threading import Event

from airlane.v1.network_pb2 import Network
from airlane_client.readers.mavlink.link import Link
from airlane_client.readers.mavlink.vehicle import DISCOVERY_US, Vehicle
from airlane_client.rpc.client import Client
from airlane_client.rpc.results import OVER_STATES, Flight
from airlane_core.display.terminal import say
from airlane_core.encoding.wire import has_terrain
from airlane_core.model.clock import Clock
from airlane_core.model.errors import InvalidInputError, RefusedError, UnavailableError
from airlane_core.model.legs import US_PER_S
from airlane_core.model.positions import GeoPosition, Verdict

_QUIET_US = 5 * US_PER_S
_MOST_WAITING = 1_000
_OLDEST_US = 10 * US_PER_S
_SAME_HEIGHT_M = 1.0


def _home_up_m(flight: Flight, network: Network, sea_level: bool) -> float | None:
    if flight.state in OVER_STATES or not flight.legs:
        raise RefusedError(f"flight {flight.id} is {flight.state} and must not be flying")
    if not network.HasField("origin"):
        raise InvalidInputError("MAVLink gives degrees, and this network has no origin")
    if has_terrain(network):
        return None
    if sea_level:
        raise InvalidInputError("this network has no terrain, so it takes no --sea-level")
    if launch := flight.legs[0].start:  # a connector's, perhaps from a roof
        return launch[2]
    pad = next((it.start for it in network.lanes if it.id == flight.legs[0].lane), None)
    return next((it.up_m for it in network.junctions if it.id == pad), 0.0)


def moved_home_warning(flight: Flight, home_up_m: float) -> str:
    """Empty unless a delivery lands at a stop that is above or below its launch pad."""
    landings_us = {it.arrive_us for it in flight.stops if it.hover_m is None}
    ends = (leg.start for leg in flight.legs if leg.entry_us in landings_us)
    step_m = max((abs(it[2] - home_up_m) for it in ends if it), default=0.0)
    if step_m <= _SAME_HEIGHT_M:
        return ""
    return (
        f"it lands at a stop whose height differs from its launch pad's by {step_m:.0f} m; if "
        "the autopilot resets its home there, as on arming, later heights will be that far out"
    )


class Relay:
    def __init__(
        self, client: Client, flight_id: str, system: int | None, *, sea_level: bool
    ) -> None:
        self._client, self._flight_id = client, flight_id
        network = client.network()
        flight = client.flight(flight_id)
        home_up_m = _home_up_m(flight, network, sea_level)
        if home_up_m is not None and (warning := moved_home_warning(flight, home_up_m)):
            say(f"warning: {warning}")
        self.vehicle = Vehicle(flight_id, system, home_up_m, say, network.rules.tolerance_s)
        self._waiting: deque[GeoPosition] = deque(maxlen=_MOST_WAITING)
        self._is_stopping, self._clock = False, Clock.of(None)

    def run(self, url: str, take: Callable[[Verdict], None]) -> None:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: setattr(self, "_is_stopping", True))
        with closing(Link(url, say)) as link, ThreadPoolExecutor(1) as pool:
            say(f"listening on {url}")
            listening = pool.submit(self._listen, link)
            try:
                self._send(listening.done, take)
            finally:
                self._is_stopping = True
            listening.result()

    def _listen(self, link: Link) -> None:
        heard_us: int | None = self._clock()
        while not self._is_stopping:
            messages, arrived_us = link.read(), self._clock()
            for message in messages:
                self.vehicle.hear(message, arrived_us)
            if found := self.vehicle.positions(arrived_us):
                self._waiting.extend(found)
                heard_us = arrived_us
            elif heard_us and arrived_us - heard_us > _QUIET_US:
                say("warning: no GLOBAL_POSITION_INT with a fix has come for 5 s")
                heard_us = None
        self._waiting.extend(self.vehicle.positions(self._clock() + DISCOVERY_US))

    def _send(self, has_all_come: Callable[[], bool], take: Callable[[Verdict], None]) -> None:
        is_lost = False
        while True:
            is_broken = Event()
            try:
                # It tries again by itself, for as long as the aircraft is heard and no longer.
                positions = self._positions(has_all_come, is_broken)
                for verdict in self._client.telemetry(positions, reconnect_s=0):
                    if verdict.error and self._client.flight(self._flight_id).state in OVER_STATES:
                        return say("the flight is over")
                    is_lost = False
                    take(verdict)
                return None
            except UnavailableError as error:
                if has_all_come():
                    raise
                if not is_lost:
                    say(f"warning: {error}; trying again")
                is_lost = True
            finally:
                is_broken.set()
            time.sleep(0.5)

    def _positions(
        self, has_all_come: Callable[[], bool], is_broken: Event
    ) -> Iterator[GeoPosition]:
        while not is_broken.wait(0.02):
            is_last = has_all_come()
            while self._waiting and not is_broken.is_set():
                if (position := self._waiting.popleft()).time_us > self._clock() - _OLDEST_US:
                    yield position
            if is_last:
                return
