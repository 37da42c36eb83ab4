"""The stand-in in real time, on a UDP port of this machine."""

import select
import socket
from collections.abc import Callable
from contextlib import suppress

from airlane_core.model.legs import US_PER_S
from airlane_core.model.times import now_us
from airlane_lab.stand_in.autopilot import STEP_US, StandIn
from airlane_lab.stand_in.firmware import Mode

_MODE_WORDS = {Mode.HOLD: "a pilot's mode", Mode.STEERED: "steered", Mode.LAND: "landing"}


def serve(stand_in: StandIn, port: int, say: Callable[[str], None]) -> None:
    """Send to the port, as an autopilot's simulator does, until it has flown and disarmed."""
    firmware, airframe = stand_in.firmware, stand_in.airframe
    said, has_flown, stop_us = "", False, None
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as link:
        link.connect(("127.0.0.1", port))
        while stop_us is None or now_us() < stop_us:
            with suppress(ConnectionRefusedError):  # nobody is listening yet
                if select.select([link], [], [], STEP_US / US_PER_S)[0]:
                    stand_in.receive(link.recv(65_535), now_us())
            for packet in stand_in.run_until(now_us()):
                with suppress(ConnectionRefusedError):
                    link.send(packet)
            where = "on the ground" if airframe.is_landed else "in the air"
            armed = "armed" if firmware.is_armed else "disarmed"
            if (state := f"{where}, {armed}, {_MODE_WORDS[firmware.mode]}") != said:
                say(said := state)
            has_flown |= not airframe.is_landed
            if has_flown and not firmware.is_armed and stop_us is None:
                stop_us = now_us() + 3 * US_PER_S  # for the news to cross the link
