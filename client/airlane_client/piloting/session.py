"""The loop that joins the pilot to the link, the clock, signals and the node."""

import asyncio
import signal
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import NamedTuple

from airlane_client.piloting.aircraft import Aircraft
from airlane_client.piloting.checks import origin_of
from airlane_client.piloting.liaison import Liaison
from airlane_client.piloting.pilot import Phase, Pilot
from airlane_client.readers.mavlink.link import Link
from airlane_client.rpc.base import finish
from airlane_client.rpc.client import Client
from airlane_core.model.clock import Clock
from airlane_core.model.errors import RefusedError
from airlane_core.model.times import format_time
from airlane_core.model.track import Track

_WAIT_S = 0.02
# How long a program that has been told to stop at once waits to tell the node.
_LAST_WORD_S = 2.0


class Outcome(NamedTuple):
    id: str
    state: str
    launched: bool
    # Why it was not flown to the end of its path and ended. Empty if it was.
    failure: str
    amendments: int
    positions: int
    off_plan: int
    worst_deviation_m: float


def fly(
    client: Client,
    flight_id: str,
    url: str,
    tell: Callable[[str], None],
    *,
    system: int | None,
    may_arm: bool,
    least_battery: int,
) -> Outcome:
    clock = Clock.of(None)
    # A terminal that is paused, or a pipe that is full, must not hold up the setpoints.
    with ThreadPoolExecutor(1) as printer, ThreadPoolExecutor(1) as node_thread:

        def say(remark: str) -> None:
            printer.submit(tell, remark)

        with closing(Link(url, say)) as link:
            track = _track_to_fly(client, flight_id, clock())
            aircraft = Aircraft(flight_id, origin_of(track), system, say)
            pilot = Pilot(aircraft, track, say, may_arm=may_arm, least_battery=least_battery)
            liaison = Liaison(flight_id, clock, say)
            liaising = node_thread.submit(asyncio.run, liaison.run(client.profile))
            try:
                _loop(link, aircraft, pilot, liaison, clock)
            finally:
                liaison.is_stopping = True
    liaising.result()
    failure = pilot.failure
    if pilot.has_launched and not pilot.is_ended:
        unended = f"the flight is not ended; once it is down, run `airlane end {flight_id}`"
        failure = f"{failure}, and {unended}" if failure else unended
    counts = liaison.judged, liaison.off_plan, liaison.worst_deviation_m
    return Outcome(flight_id, liaison.state, pilot.has_launched, failure, pilot.amendments, *counts)


def _track_to_fly(client: Client, flight_id: str, now_us: int) -> Track:
    flight = client.flight(flight_id)
    if flight.state not in ("accepted", "activated"):
        raise RefusedError(f"flight {flight_id} is {flight.state}, so it cannot be launched")
    if flight.state == "activated" and flight.lost_link != "land":
        raise RefusedError(
            f"flight {flight_id} was cleared to fly on if it loses its link, which an aircraft "
            "that airlane steers cannot do; leave the clearance to `airlane fly`"
        )
    if (launch_us := flight.legs[0].entry_us) < now_us:
        raise RefusedError(
            f"flight {flight_id} was to launch at {format_time(launch_us, 'seconds')}; "
            f"if it is on its pad, move it with `airlane ready {flight_id} --on-pad`"
        )
    return finish(client._calls._track(flight_id))


def _loop(link: Link, aircraft: Aircraft, pilot: Pilot, liaison: Liaison, clock: Clock) -> None:
    interrupts: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda it, _: interrupts.append(it))
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # a terminal that closes is no reason to land
    signal.signal(signal.SIGTSTP, signal.SIG_IGN)  # nor is Ctrl-Z
    peer = None
    while pilot.phase is not Phase.DONE:
        messages, now_us = link.read(_WAIT_S), clock()
        for message in messages:
            if aircraft.hear(message, now_us):
                peer = link.peer
        while liaison.news:
            pilot.learn(liaison.news.popleft())
        while interrupts:
            interrupts.pop()
            pilot.interrupt()
        liaison.positions.extend(pilot.step(now_us))
        liaison.range_m, liaison.wish = pilot.range_m, pilot.wish
        for packet in aircraft.outbox:
            link.write(packet, peer)
        aircraft.outbox.clear()
    until_s = time.monotonic() + _LAST_WORD_S
    while pilot.wish and time.monotonic() < until_s:
        time.sleep(_WAIT_S)
        while liaison.news:
            pilot.learn(liaison.news.popleft())
