"""`airlane traffic adsb`: from a receiver to the authority, once a second."""

import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NoReturn

from airlane.v1.traffic_pb2 import ReportTargetsResponse
from airlane_client.readers.adsb.fields import ADDRESS, Receiver, number_in
from airlane_client.rpc.traffic import TrafficClient
from airlane_core.display.terminal import say
from airlane_core.encoding.files import read_text
from airlane_core.model.datum import Datum
from airlane_core.model.errors import AirlaneError, InvalidInputError, LimitError, UnavailableError

_PERIOD_S, _LISTEN_S = 1.0, 2.0
# The pressure seldom moves by more in this time than a height's spread allows for.
_QNH_LASTS_S = 3 * 3_600


class Qnh:
    """One that has grown old is dropped, which widens the heights that rest on it."""

    def __init__(self, hpa: float | None, path: Path | None) -> None:
        if hpa is not None and path:
            raise InvalidInputError("give --qnh-hpa or --qnh-file, not both")
        self._hpa, self._path, self._given_s = Datum(qnh_hpa=hpa).qnh_hpa, path, time.time()
        self._read()

    def hpa(self) -> float | None:
        with suppress(AirlaneError, OSError):  # it may be half written; the last value ages
            self._read()
        return self._hpa if time.time() - self._given_s < _QNH_LASTS_S else None

    def _read(self) -> None:
        if self._path:
            if (hpa := number_in(read_text(self._path, 1_024))) is None:
                raise InvalidInputError(f"{self._path} must hold only the QNH in hPa, such as 1013")
            self._hpa, self._given_s = Datum(qnh_hpa=hpa).qnh_hpa, self._path.stat().st_mtime


class Relay:
    def __init__(
        self, receiver: Receiver, client: TrafficClient, datum: Datum, qnh: Qnh, ignored: list[str]
    ) -> None:
        if wrong := [it for it in ignored if not ADDRESS.fullmatch(it)]:
            raise InvalidInputError(f"{wrong[0]!r:.40} is not an address of 6 hexadecimal digits")
        self._receiver, self._client, self._datum, self._qnh = receiver, client, datum, qnh
        self._ignored = {it.lower() for it in ignored}
        self._warned: set[str] = set()

    def report_once(self, *, listens_first: bool = False) -> ReportTargetsResponse:
        """It sends nothing for a receiver that is not alive, so that the alarm is raised."""
        if listens_first:
            time.sleep(_LISTEN_S)
        targets = [it for it in self._receiver.targets() if it.id not in self._ignored]
        tally = self._client.report_targets(targets, replace(self._datum, qnh_hpa=self._qnh.hpa()))
        warnings = {
            advice_on(tally.datum_lacks): bool(tally.datum_lacks),
            "warning: too many aircraft are near the network, so some are left out": tally.dropped,
            "warning: the authority finds every target stale; is this host's clock wrong?": (
                0 < len(targets) == tally.stale
            ),
        }
        for warning in (it for it, holds in warnings.items() if holds and it not in self._warned):
            say(warning)
            self._warned.add(warning)
        return tally

    def run(self) -> NoReturn:
        """Bad input ends it only before the first report. After that it outlasts every fault."""
        has_reported, last_news = False, ""
        while True:
            began_s = time.monotonic()
            try:
                tally = self.report_once()
                has_reported, news = True, "reporting"
                words = f"reporting to {self._client.profile.address}. {summary_of(tally)}"
            except AirlaneError as error:
                if not (has_reported or isinstance(error, UnavailableError | LimitError)):
                    raise
                words = f"warning: {error}; trying again"
                news = "".join(filter(str.isalpha, words))  # an age that grows is no news
            if news != last_news:
                say(words)
                last_news = news
            time.sleep(max(began_s + _PERIOD_S - time.monotonic(), 0))


def summary_of(tally: ReportTargetsResponse) -> str:
    return (
        f"Tracked: {tally.tracked}; far or high: {tally.distant}; stale: {tally.stale}; "
        f"invalid: {tally.invalid}; over the limits: {tally.dropped}."
    )


def advice_on(lacking: Iterable[str]) -> str:
    options = " and ".join(f"--{it.replace('_', '-')}" for it in sorted(lacking))
    return f"warning: heights are taken with a wide spread, which closes more air; give {options}"
