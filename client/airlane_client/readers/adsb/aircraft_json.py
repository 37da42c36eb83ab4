"""aircraft.json, which a receiver writes afresh about once a second."""

import urllib.request
from http.client import HTTPException
from pathlib import Path
from typing import Any

from airlane_client.readers.adsb.fields import ADDRESS, number_in, target_from
from airlane_core.encoding.files import MIB, decoded, json_documents, read_bytes
from airlane_core.model.errors import InvalidInputError, UnavailableError
from airlane_core.model.legs import US_PER_S
from airlane_core.model.times import now_us
from airlane_core.model.traffic import STALE_AFTER_US, Target

_MOST_BYTES, _TIMEOUT_S = 16 * MIB, 3.0
_FRESH_S = 10
# The emitter categories of emergency and service vehicles.
_VEHICLES = "C1", "C2"


class AircraftJson:
    def __init__(self, source: str) -> None:
        """`source` is a file, or an http or https URL."""
        self._source, self._is_url = source, "://" in source
        if self._is_url and not source.lower().startswith(("http://", "https://")):
            raise InvalidInputError(f"{source!r:.80} is neither a file nor an http or https URL")

    def targets(self) -> list[Target]:
        data = self._fetch() if self._is_url else read_bytes(Path(self._source), _MOST_BYTES)
        document = json_documents(decoded(data, self._source), self._source)[-1]
        return targets_in(document, self._source, now_us())

    def close(self) -> None:
        """Nothing stays open between readings."""

    def _fetch(self) -> bytes:
        # With no handler for redirects or proxies, it asks only the address that it was given.
        opener = urllib.request.OpenerDirector()
        opener.add_handler(urllib.request.HTTPHandler())
        if self._source.lower().startswith("https"):
            opener.add_handler(urllib.request.HTTPSHandler())
        try:
            with opener.open(self._source, timeout=_TIMEOUT_S) as response:
                status, data = response.status, bytes(response.read(_MOST_BYTES + 1))
        except (OSError, HTTPException, ValueError) as error:
            cause = getattr(error, "reason", error)
            raise UnavailableError(f"cannot fetch {self._source}: {cause!s:.200}") from None
        if status != 200:
            raise UnavailableError(f"{self._source} answered with the HTTP status {status}")
        if len(data) > _MOST_BYTES:
            raise InvalidInputError(f"{self._source} is larger than {_MOST_BYTES // MIB} MiB")
        return data


def targets_in(document: Any, source: str, time_us: int) -> list[Target]:
    values = document if isinstance(document, dict) else {}
    written_s, aircraft = number_in(values.get("now")), values.get("aircraft")
    if written_s is None or not isinstance(aircraft, list):
        raise InvalidInputError(
            f"{source} is not an aircraft.json: it needs 'now', in seconds, and 'aircraft'"
        )
    if abs(age_s := time_us / US_PER_S - written_s) > _FRESH_S:
        raise UnavailableError(
            f"{source} is dated {abs(age_s):,.0f} s {'ago' if age_s > 0 else 'ahead'}, so its "
            "receiver has stopped or has a wrong clock"
        )
    found = (_target_in(it, written_s) for it in aircraft if isinstance(it, dict))
    return [it for it in found if it and time_us - it.time_us < STALE_AFTER_US]


def _target_in(values: dict[str, Any], written_s: float) -> Target | None:
    def number(*names: str) -> float | None:
        """The last name of several is that of dump1090's earlier versions."""
        return next((it for name in names if (it := number_in(values.get(name))) is not None), None)

    address, latitude, longitude = values.get("hex"), number("lat"), number("lon")
    if latitude is None or longitude is None or not ADDRESS.fullmatch(str(address)):
        return None
    if "ground" in (values.get("alt_baro"), values.get("altitude")):
        return None
    if values.get("category") in _VEHICLES:
        return None
    return target_from(
        str(address),
        round((written_s - (number("seen_pos", "seen") or 0)) * US_PER_S),
        (latitude, longitude),
        geometric_ft=number("alt_geom"),
        pressure_ft=number("alt_baro", "altitude"),
        speed_kt=number("gs", "speed"),
        track_deg=number("track"),
        climb_fpm=number("geom_rate", "baro_rate", "vert_rate"),
        call_sign=str(values.get("flight") or ""),
    )
