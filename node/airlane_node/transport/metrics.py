"""Prometheus metrics. No label names a flight, an operator or an aircraft."""

import asyncio
import math
import ssl
from collections.abc import Callable
from contextlib import suppress
from functools import cache

import prometheus_client as prometheus

from airlane_core.model.errors import AirlaneError, InvalidInputError
from airlane_node.transport.credentials import Credentials
from airlane_node.transport.identity import Identity, identity_of
from airlane_node.transport.settings import split_address

_SCRAPE_TIMEOUT_S = 5.0
# How often a server counts its flights.
GAUGES_EVERY_S = 2.0


class Metrics:
    def __init__(self) -> None:
        self._registry = registry = prometheus.CollectorRegistry()
        prometheus.ProcessCollector(registry=registry)
        calls = prometheus.Counter(
            "airlane_calls", "Calls answered.", ["method", "status"], registry=registry
        )
        seconds = prometheus.Histogram(
            "airlane_call_seconds", "Time to a good answer.", ["method"], registry=registry
        )
        self._calls, self._seconds = cache(calls.labels), cache(seconds.labels)

    def count_call(self, method: str, status: str, duration_s: float | None = None) -> None:
        self._calls(method, status).inc()
        if duration_s is not None:
            self._seconds(method).observe(duration_s)

    def add(self, *collectors: prometheus.registry.Collector) -> None:
        for collector in collectors:
            self._registry.register(collector)

    def gauge(self, name: str, meaning: str, read: Callable[[], float]) -> None:
        def value() -> float:
            try:
                return read()
            except AirlaneError:  # not known yet
                return math.nan

        prometheus.Gauge(f"airlane_{name}", meaning, registry=self._registry).set_function(value)

    async def listen(
        self, address: str, credentials: Credentials, check: Callable[[Identity], None]
    ) -> asyncio.Server:
        """Not by prometheus_client's own server, which cannot check a certificate's role."""
        from aiohttp import web  # slow to import, and only some servers need it

        def tls() -> ssl.SSLContext:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.verify_mode = ssl.CERT_REQUIRED
            context.load_verify_locations(cadata=credentials.trust.ca_certificate_pem)
            context.load_cert_chain(credentials.certificate_path, credentials.key_path)
            return context

        async def answer(request: web.BaseRequest) -> web.Response:
            certificate = request.get_extra_info("ssl_object").getpeercert(binary_form=True)
            try:
                check(identity_of(ssl.DER_cert_to_PEM_cert(certificate).encode()))
            except AirlaneError as error:
                return web.Response(status=403, text=str(error))
            text = prometheus.generate_latest(self._registry).decode()
            return web.Response(text=text, content_type="text/plain; version=0.0.4")

        first = latest = tls()
        loaded = credentials.pems

        def use_latest(connection: ssl.SSLObject | ssl.SSLSocket, *_: object) -> None:
            nonlocal latest, loaded
            if loaded is not credentials.pems:  # only a renewal that the server has accepted
                with suppress(OSError):
                    latest, loaded = tls(), credentials.pems
            connection.context = latest

        first.sni_callback = use_latest
        host, port = split_address(address)
        server = web.Server(answer, access_log=None, keepalive_timeout=_SCRAPE_TIMEOUT_S)
        try:
            return await asyncio.get_running_loop().create_server(
                server, host.strip("[]"), port, ssl=first, ssl_handshake_timeout=_SCRAPE_TIMEOUT_S
            )
        except OSError as error:
            raise InvalidInputError(f"cannot listen on {address}: {error.strerror}") from None
