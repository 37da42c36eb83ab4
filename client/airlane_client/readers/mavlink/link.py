"""MAVLink messages from a socket or a serial port. Only `airlane fly` writes to one.

pymavlink parses. Its own connections are not used: they print to standard output, run a URL that
names a program, and let two listeners share a UDP port in silence.
"""

import os
import re
import select
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import serial
from pymavlink.dialects.v20 import ardupilotmega  # the common set, and ArduPilot's estimator

from airlane_core.model.errors import InvalidInputError

_SOCKET = re.compile(r"(udpin|udp|tcpin|tcp):(?://)?(\[[0-9a-f:.]+\]|[\w.-]+):(\d{1,5})", re.I)
_SERIAL = re.compile(r"(/[^,]+)(?:,(\d{1,8}))?")
_USUAL_BAUD = 57_600
_WAIT_S, _REOPEN_S = 0.1, 1.0
_READ_BYTES = 65_535


class Link:
    def __init__(self, url: str, say: Callable[[str], None]) -> None:
        self._url, self._say = url, say
        self._source: Any = None
        self._listener: socket.socket | None = None
        # On UDP, the address that the last read's messages came from.
        self.peer: Any = None
        try:
            self._open()
        except (OSError, ValueError, OverflowError) as error:
            cause = getattr(error, "strerror", None) or error
            raise InvalidInputError(f"cannot open {url}: {cause}") from None

    def _open(self) -> None:
        self._parser = ardupilotmega.MAVLink(None)  # reads version 1 too
        self._parser.robust_parsing = True
        if found := _SERIAL.fullmatch(self._url):
            self._source = serial.Serial(found[1], int(found[2] or _USUAL_BAUD), timeout=0)
            return
        if not (found := _SOCKET.fullmatch(self._url)):
            raise InvalidInputError(
                f"{self._url!r:.80} is not a link that can be listened to; give udpin:HOST:PORT, "
                "tcpin:HOST:PORT, tcp:HOST:PORT, or a serial port such as /dev/ttyUSB0,57600"
            )
        kind, address = found[1].lower(), (found[2].strip("[]"), int(found[3]))
        family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        if not 0 < address[1] <= 65_535:
            raise ValueError("its port must be 1 to 65535")
        if kind == "tcp":
            self._source = socket.create_connection(address, timeout=3)
            self._source.settimeout(None)  # or a write would wait for room
        elif kind == "tcpin":
            self._listener = self._listener or socket.create_server(address, family=family)
        else:
            self._source = socket.socket(family, socket.SOCK_DGRAM)
            self._source.bind(address)

    def read(self, wait_s: float = _WAIT_S) -> list[Any]:
        """What comes in a short wait. A link that breaks is opened again."""
        was_open = self._source is not None
        try:
            if not (was_open or self._listener):
                time.sleep(_REOPEN_S)
                self._open()
            return self._parser.parse_buffer(self._bytes(wait_s)) or []
        except (OSError, EOFError):
            if was_open:
                self._say(f"warning: {self._url} has closed; waiting for it")
                self._source.close()
            self._source = None
            return []

    def write(self, data: bytes, peer: Any) -> None:
        """It never waits. What cannot be sent at once is lost, as it could be on the air."""
        with suppress(OSError):
            if isinstance(self._source, serial.Serial):
                os.write(self._source.fileno(), data)  # pyserial's own write spins when it is full
            elif self._source is not None and self._source.type == socket.SOCK_STREAM:
                self._source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._source.send(data, socket.MSG_DONTWAIT)
            elif self._source is not None and peer:
                self._source.sendto(data, socket.MSG_DONTWAIT, peer)

    def _bytes(self, wait_s: float) -> bytes:
        waited_on = [it for it in (self._source, self._listener) if it is not None]
        ready = select.select(waited_on, [], [], wait_s)[0]
        if self._source in ready:
            if isinstance(self._source, serial.Serial):
                return bytes(self._source.read(_READ_BYTES))
            data, self.peer = self._source.recvfrom(_READ_BYTES)
            if not data and self._source.type == socket.SOCK_STREAM:
                raise EOFError
            return bytes(data)
        if ready and self._listener:  # a sender that calls again has given up its last connection
            if self._source is not None:
                self._source.close()
            self._open()
            self._source = self._listener.accept()[0]
        return b""

    def close(self) -> None:
        for it in filter(None, (self._source, self._listener)):
            it.close()
