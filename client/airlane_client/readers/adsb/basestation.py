"""The BaseStation (SBS) stream. Each line tells part of what is known of one aircraft."""

import socket
import threading
from contextlib import suppress
from typing import Any

from airlane_client.readers.adsb.fields import ADDRESS, number_in, target_from
from airlane_core.model.errors import UnavailableError
from airlane_core.model.times import now_us
from airlane_core.model.traffic import STALE_AFTER_US, Target
from airlane_core.trust.profile import split_address

# Counted from 0, of the line's 22 fields.
_TYPE, _ADDRESS, _CALL_SIGN, _ALTITUDE, _SPEED, _TRACK = 1, 4, 10, 11, 12, 13
_LATITUDE, _LONGITUDE, _CLIMB, _ON_GROUND = 14, 15, 16, 21
_SURFACE_POSITION = "2"
_MOST_AIRCRAFT, _LONGEST_LINE_BYTES = 20_000, 1_024
# An idle receiver sends an empty line once a minute.
_IDLE_S, _CONNECT_S, _RETRY_S = 75.0, 3.0, 1.0
_HUNG = "sends nothing, not even the empty line of an idle receiver"


class Picture:
    """The latest of each value of each aircraft, with when it came.

    A line is dated by its arrival, since its own times are in a zone that it does not name.
    """

    def __init__(self) -> None:
        self._aircraft: dict[str, dict[str, tuple[int, Any]]] = {}

    def take(self, line: str, time_us: int) -> bool:
        """Whether it is a line of this format."""
        fields = [it.strip() for it in line.split(",")] + [""] * _ON_GROUND
        if fields[0] != "MSG" or not ADDRESS.fullmatch(address := fields[_ADDRESS].lower()):
            return fields[0] in ("", "SEL", "ID", "AIR", "STA", "CLK", "MSG")
        if address not in self._aircraft and len(self._aircraft) >= _MOST_AIRCRAFT:
            return True
        known, altitude = self._aircraft.setdefault(address, {}), fields[_ALTITUDE]
        values = {
            "call_sign": fields[_CALL_SIGN] or None,
            # With --gnss, a geometric height or rate ends in H.
            "geometric_ft" if altitude[-1:] == "H" else "pressure_ft": number_in(
                altitude.rstrip("H")
            ),
            "speed_kt": number_in(fields[_SPEED]),
            "track_deg": number_in(fields[_TRACK]),
            "climb_fpm": number_in(fields[_CLIMB].rstrip("H")),
        }
        known |= {name: (time_us, it) for name, it in values.items() if it is not None}
        degrees = number_in(fields[_LATITUDE]), number_in(fields[_LONGITUDE])
        if None not in degrees:
            if fields[_TYPE] == _SURFACE_POSITION or fields[_ON_GROUND] in ("-1", "1"):
                known.pop("degrees", None)
            else:
                known["degrees"] = time_us, degrees
        return True

    def targets(self, time_us: int) -> list[Target]:
        found = []
        for address, known in list(self._aircraft.items()):
            fresh = {
                name: it for name, (at_us, it) in known.items() if time_us - at_us < STALE_AFTER_US
            }
            if not fresh:
                del self._aircraft[address]
            elif "degrees" in fresh:
                found.append(
                    target_from(
                        address,
                        *known["degrees"],
                        geometric_ft=fresh.get("geometric_ft"),
                        pressure_ft=fresh.get("pressure_ft"),
                        speed_kt=fresh.get("speed_kt"),
                        track_deg=fresh.get("track_deg"),
                        climb_fpm=fresh.get("climb_fpm"),
                        call_sign=known.get("call_sign", (0, ""))[1],
                    )
                )
        return found


class BaseStation:
    """It reads on a thread of its own, so that a slow authority does not misdate the lines."""

    def __init__(self, address: str) -> None:
        host, port = split_address(address)
        self._name, self._address = address, (host.strip("[]"), port)
        self._picture, self._lock = Picture(), threading.Lock()
        self._socket: socket.socket | None = None
        self._fault, self._is_hung = "has not answered yet", False
        self._tried, self._closed = threading.Event(), threading.Event()
        threading.Thread(target=self._keep_reading, daemon=True).start()

    def targets(self) -> list[Target]:
        self._tried.wait(_CONNECT_S)
        if fault := self._fault:
            raise UnavailableError(f"the receiver at {self._name} {fault}")
        with self._lock:
            return self._picture.targets(now_us())

    def close(self) -> None:
        self._closed.set()
        if self._socket:
            with suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)

    def _keep_reading(self) -> None:
        while not self._closed.is_set():
            try:
                with socket.create_connection(self._address, _CONNECT_S) as self._socket:
                    self._socket.settimeout(_IDLE_S)
                    try:
                        self._read(self._socket)
                        self._fault = "closed the connection"
                    except TimeoutError:
                        self._fault, self._is_hung = _HUNG, True
            except (OSError, UnicodeError) as error:
                self._fault = f"is out of reach: {getattr(error, 'strerror', None) or error}"
            self._tried.set()
            self._closed.wait(_RETRY_S)

    def _read(self, link: socket.socket) -> None:
        """An open connection counts as alive, unless the last one fell silent."""
        self._fault, is_understood = _HUNG if self._is_hung else "", False
        self._tried.set()
        with link.makefile("rb") as lines:
            while not self._closed.is_set() and (data := lines.readline(_LONGEST_LINE_BYTES)):
                line, self._is_hung = data.decode("ascii", "replace"), False
                with self._lock:
                    is_known = self._picture.take(line, now_us())
                is_understood |= is_known and line.startswith("MSG,")
                if is_understood or (is_known and self._fault == _HUNG):
                    self._fault = ""
                elif not is_known:
                    self._fault = "does not send BaseStation lines; their usual port is 30003"
