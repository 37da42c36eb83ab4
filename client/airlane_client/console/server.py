"""The console's web server. The profile's key stays in this process.

The page is at /?token=T, and all else is under /T/. A cookie would not do, since a browser sends
it to every port of the host.
"""

import asyncio
import html
import json
import os
import re
import secrets
import socket
import sys
import threading
import webbrowser
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from string import Template

from aiohttp import web
from xstatic.pkg import leaflet

from airlane_client.console.administrator import AdministratorBackend
from airlane_client.console.backend import Backend, RequestBody
from airlane_client.console.emergency import EmergencyBackend
from airlane_client.console.operator import OperatorBackend
from airlane_client.rpc.base import rights_of
from airlane_core.model.errors import AirlaneError, InvalidInputError
from airlane_core.model.times import now_us
from airlane_core.rpc.tasks import cancel_all
from airlane_core.trust.profile import AUTHORITY_SERVER_NAME, Profile

_PAGE = Path(__file__).with_name("page")
_FILES = {
    **{it.name: it for it in _PAGE.iterdir() if it.suffix != ".html"},
    **{name: Path(leaflet.BASE_DIR, name) for name in ("leaflet.js", "leaflet.css")},
}
_TYPES = {".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_TILES = re.compile(r"(https?://)(\{s\}\.)?([A-Za-z0-9.-]+(?::\d{1,5})?)/[!-~]*")
_HEARTBEAT_S, _GATHER_S = 1.0, 0.05
_Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


class Console:
    def __init__(self, backend: Backend, port: int, tiles: str, credit: str) -> None:
        self._backend, self._token = backend, secrets.token_urlsafe(24)
        self._hosts = f"127.0.0.1:{port}", f"localhost:{port}"
        self.url = f"http://{self._hosts[0]}/?token={self._token}"
        self._ticket = ""
        settings = {"token": self._token, "role": backend.role, "tiles": tiles, "credit": credit}
        self._page = Template((_PAGE / "index.html").read_text("utf-8")).substitute(
            {name: html.escape(value) for name, value in settings.items()}
        )
        self._headers = {
            "Content-Security-Policy": (
                f"default-src 'self'; img-src 'self' data: {_tile_source(tiles)}; "
                "object-src 'none'; base-uri 'self'; form-action 'none'; frame-ancestors 'none'"
            ),
            "Referrer-Policy": "strict-origin",  # tile servers want one, but not the token
            "X-Content-Type-Options": "nosniff",
            "Cache-Control": "no-store",
        }

    def open_browser(self) -> None:
        """Other users can read a command line, so the browser gets a ticket that works once."""
        has_screen = any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")))
        if has_screen or sys.platform != "linux":  # or a text browser would take the terminal
            self._ticket = secrets.token_urlsafe(24)
            address = f"http://{self._hosts[0]}/?ticket={self._ticket}"
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()

    def application(self) -> web.Application:
        @web.middleware
        async def guard(request: web.Request, handler: _Handler) -> web.StreamResponse:
            self._admit(request)
            return await handler(request)

        async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
            response.headers.update(self._headers)

        app = web.Application(middlewares=[guard])
        app.on_response_prepare.append(add_headers)
        app.router.add_get("/", self._index)
        app.router.add_get("/{token}/changes", self._changes)
        app.router.add_get("/{token}/{name}", self._file)
        app.router.add_post("/{token}/{name}", self._act)
        return app

    def _admit(self, request: web.Request) -> None:
        host = request.headers.get("Host", "").lower()
        if host not in self._hosts:
            raise web.HTTPForbidden(text=f"this console answers only as {self._hosts[0]}")
        if request.headers.get("Origin", f"http://{host}") != f"http://{host}":
            raise web.HTTPForbidden(text="this console answers only its own page")
        if self._ticket and _is_same(request.query.get("ticket", ""), self._ticket):
            self._ticket = ""
            raise web.HTTPFound(self.url)
        given = request.match_info.get("token") or request.query.get("token", "")
        if not _is_same(given, self._token):
            raise web.HTTPForbidden(text="open the address that the console printed, token and all")

    async def _index(self, request: web.Request) -> web.Response:
        return web.Response(text=self._page, content_type="text/html")

    async def _file(self, request: web.Request) -> web.Response:
        if (path := _FILES.get(request.match_info["name"])) is None:
            raise web.HTTPNotFound
        return web.Response(text=path.read_text("utf-8"), content_type=_TYPES[path.suffix])

    async def _act(self, request: web.Request) -> web.Response:
        """A refusal is an answer like any other, which the page shows."""
        if (action := self._backend.actions.get(request.match_info["name"])) is None:
            raise web.HTTPNotFound
        try:
            body = json.loads(await request.read())
        except (ValueError, RecursionError):
            raise web.HTTPBadRequest(text="the request is not JSON") from None
        try:
            return web.json_response(await action(RequestBody(body)))
        except AirlaneError as error:
            return web.json_response({"error": {"status": error.status, "message": str(error)}})

    async def _changes(self, request: web.Request) -> web.WebSocketResponse:
        page = web.WebSocketResponse(compress=False, max_msg_size=1024, timeout=1.0)
        await page.prepare(request)
        sending = asyncio.create_task(self._send_changes(page))
        try:
            async for _ in page:  # it says nothing, but only reading shows that it has gone
                pass
        finally:
            sending.cancel()
        return page

    async def _send_changes(self, page: web.WebSocketResponse) -> None:
        with self._backend.page.subscribe() as subscriber, suppress(ConnectionError):
            while True:
                changes = await subscriber.changes(_HEARTBEAT_S)
                await page.send_json({"now_us": now_us(), "changes": changes})
                await asyncio.sleep(_GATHER_S)


def _is_same(given: str, secret: str) -> bool:
    return secrets.compare_digest(given.encode(errors="replace"), secret.encode())


def _tile_source(tiles: str) -> str:
    if not tiles:
        return ""
    found = _TILES.fullmatch(tiles)
    names = set(re.findall(r"\{(.*?)\}", tiles.replace("{-y}", "{y}")))
    if not found or names - {"s", "r"} != {"x", "y", "z"}:
        raise InvalidInputError(
            f"{tiles!r:.80} is not a tile URL; write it as https://host/{{z}}/{{x}}/{{y}}.png"
        )
    return f"{found[1]}{'*.' if found[2] else ''}{found[3]}"


def _backend_for(profile: Profile) -> Backend:
    if profile.server_name != AUTHORITY_SERVER_NAME:
        return OperatorBackend(profile)
    if (role := rights_of(profile)["role"]) == "feed":
        raise InvalidInputError("a feed has no console; its traffic shows in everyone else's")
    if role == "regulator":
        raise InvalidInputError("a regulator has no console; see airlane regulator --help")
    return EmergencyBackend(profile) if role == "emergency" else AdministratorBackend(profile)


@asynccontextmanager
async def running_console(
    profile: Profile, *, port: int = 0, tiles: str = "", credit: str = ""
) -> AsyncIterator[Console]:
    _tile_source(tiles)
    try:
        listener = socket.create_server(("127.0.0.1", port))
    except OSError as error:
        cause = os.strerror(error.errno or 0).lower()
        raise InvalidInputError(f"cannot listen on port {port}: {cause}") from None
    with listener:
        backend = _backend_for(profile)
        console = Console(backend, listener.getsockname()[1], tiles, credit)
        runner = web.AppRunner(console.application(), access_log=None, shutdown_timeout=0.5)
        await runner.setup()
        following = asyncio.create_task(backend.run())
        try:
            await web.SockSite(runner, listener).start()
            yield console
        finally:
            await cancel_all([following])
            await runner.cleanup()
            await backend.close()
