"""The gateway's web server. The profile's key stays in this process.

It judges nothing but the token and the JSON. Rights, validation and errors are the server's own.
"""

import asyncio
import ipaddress
import json
import os
import secrets
import socket
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, aclosing, asynccontextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from aiohttp import web

from airlane.v1.rpc_options_pb2 import ROLE_ADMIN, WORKLOAD_PROPOSING
from airlane.v1.trust_pb2 import GetWithdrawalsRequest, GetWithdrawalsResponse
from airlane_client.gateway import messages
from airlane_client.gateway import operations as offered
from airlane_client.gateway.openapi import openapi_document
from airlane_client.gateway.operations import HTTP_STATUSES, Operation, operations_in
from airlane_client.gateway.replays import MAX_KEY_CHARS, Replays
from airlane_client.rpc.base import DEFAULT_TIMEOUT_S, rights_of
from airlane_client.rpc.traffic import aimed_at_authority
from airlane_core.model.errors import AirlaneError, InvalidInputError, LimitError, UnavailableError
from airlane_core.model.times import PROOF_TIMEOUT_S
from airlane_core.rpc.connection import Connection
from airlane_core.rpc.methods import ADMITTED_ROLES
from airlane_core.rpc.tasks import cancel_all
from airlane_core.trust.profile import AUTHORITY_SERVER_NAME, Profile, split_address

MAX_OPEN_REQUESTS, MAX_POSITIONS, MIN_TOKEN_CHARS = 256, 1_000, 16
BODY_TIMEOUT_S = 60
_DOCUMENT_PATH = "/openapi.json"
_ASK_FOR_WITHDRAWALS_S = 60.0
_Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


def _failure(status: str, message: str) -> dict[str, Any]:
    return {"error": {"status": status, "message": message}}


def _refusal(status: str, message: str, code: int = 0, **headers: str) -> web.Response:
    code = code or HTTP_STATUSES[status][0]
    return web.json_response(_failure(status, message), status=code, headers=headers)


class Gateway:
    def __init__(self, connections: dict[Operation, Connection], role: str, token: str) -> None:
        self._connections, self._token = connections, token
        # The others are served too, so that the server itself refuses them.
        own = (it for it in connections if role in ADMITTED_ROLES[it.method.role])
        self._document = json.dumps(openapi_document(own))
        self._replays, self._open_requests = Replays(), 0

    def application(self) -> web.Application:
        @web.middleware
        async def guard(request: web.Request, handler: _Handler) -> web.StreamResponse:
            return await self._guarded(request, handler)

        async def document(request: web.Request) -> web.Response:
            return web.json_response(text=self._document)

        app = web.Application(middlewares=[guard])
        app.router.add_get(_DOCUMENT_PATH, document)
        for it in self._connections:
            app.router.add_route(it.verb, it.path, partial(self._answer, it))
        return app

    async def _guarded(self, request: web.Request, handler: _Handler) -> web.StreamResponse:
        scheme, _, given = request.headers.get("Authorization", "").partition(" ")
        is_known = secrets.compare_digest(given.encode(errors="replace"), self._token.encode())
        if request.path != _DOCUMENT_PATH and not (is_known and scheme.lower() == "bearer"):
            message = "send the gateway's token, as Authorization: Bearer TOKEN"
            return _refusal("UNAUTHENTICATED", message, 0, **{"WWW-Authenticate": "Bearer"})
        self._open_requests += 1
        try:
            if self._open_requests > MAX_OPEN_REQUESTS:
                raise LimitError(f"the gateway takes {MAX_OPEN_REQUESTS} requests at once")
            return await handler(request)
        except AirlaneError as error:
            return _refusal(error.status, str(error))
        except web.HTTPNotFound:
            return _refusal("NOT_FOUND", f"there is no such operation; {_DOCUMENT_PATH} lists them")
        except web.HTTPMethodNotAllowed as error:
            verbs = ", ".join(sorted(error.allowed_methods))
            return _refusal("INVALID_ARGUMENT", f"this operation takes {verbs}", 405, Allow=verbs)
        finally:
            self._open_requests -= 1

    async def _answer(self, operation: Operation, request: web.Request) -> web.StreamResponse:
        method = operation.method
        asked: Any
        if operation.verb == "GET":
            asked = messages.from_query(request.query.items(), method.request_type)
        elif method.streams_requests:
            return await self._exchange(operation, await _body_of(operation, request))
        else:
            asked = messages.from_json(await _body_of(operation, request), method.request_type)
        if method.streams_responses:
            return await self._stream(operation, request, asked)
        key = _key_of(request) if operation.writes else ""
        ask = partial(self._call, operation, asked)
        if key and "idempotency_key" in operation.fields:  # the node keeps that one on its disk
            if asked.idempotency_key not in ("", key):
                raise InvalidInputError("Idempotency-Key and idempotency_key differ; give just one")
            asked.idempotency_key = key
        elif key and operation.may_be_replayed:
            whole = operation.path.encode() + b" " + asked.SerializeToString(deterministic=True)
            return web.json_response(text=await self._replays.once(key, whole, ask))
        return web.json_response(text=await ask())

    async def _call(self, operation: Operation, asked: Any) -> str:
        connection, method = self._connections[operation], operation.method
        may_prove = method.workload == WORKLOAD_PROPOSING or method.role == ROLE_ADMIN
        answer = await connection.call(asked, method.response_type, PROOF_TIMEOUT_S * may_prove)
        return await self._text_of(operation, answer)

    async def _text_of(self, operation: Operation, answer: Any) -> str:
        def text() -> str:
            return json.dumps(messages.to_json(answer, self._connections[operation].profile.trust))

        return await asyncio.to_thread(text) if operation.method.has_large_response else text()

    async def _exchange(self, operation: Operation, body: Any) -> web.Response:
        """A stream of requests comes as a list, and each has its answer in another."""
        if not isinstance(body, list) or len(body) > MAX_POSITIONS:
            raise InvalidInputError(
                f"the body must be a JSON list of up to {MAX_POSITIONS:,} objects"
            )
        kinds = operation.method.request_type, operation.method.response_type
        asked = [messages.from_json(it, kinds[0]) for it in body]
        try:
            async with (
                asyncio.timeout(DEFAULT_TIMEOUT_S),
                aclosing(self._connections[operation].exchange(asked, *kinds)) as answers,
            ):
                texts = [await self._text_of(operation, it) async for it in answers]
        except TimeoutError:
            raise UnavailableError("the node did not answer in time") from None
        return web.json_response(text=f"[{', '.join(texts)}]")

    async def _stream(
        self, operation: Operation, request: web.Request, asked: Any
    ) -> web.StreamResponse:
        if operation.is_resumable and (last := request.headers.get("Last-Event-ID")):
            if not (last.isascii() and last.isdecimal() and len(last) < 19):
                raise InvalidInputError("Last-Event-ID must be the id of an earlier event")
            asked.after_sequence = int(last)
        headers = {"Content-Type": "text/event-stream", "Cache-Control": "no-store"}
        events = web.StreamResponse(headers=headers)
        stream = self._connections[operation].stream(asked, operation.method.response_type)
        with suppress(ConnectionError):
            try:
                async with aclosing(stream) as answers:
                    async for answer in answers:
                        event = await self._event_of(
                            operation, answer, is_first=not events.prepared
                        )
                        await events.prepare(request)
                        await events.write(event.encode())
                last = "event: end\ndata: {}\n\n"
            except AirlaneError as error:
                if not events.prepared:
                    raise
                last = f"event: error\ndata: {json.dumps(_failure(error.status, str(error)))}\n\n"
            await events.prepare(request)
            await events.write(last.encode())
        return events

    async def _event_of(self, operation: Operation, answer: Any, *, is_first: bool) -> str:
        place = f"id: {answer.sequence}\n" if operation.is_resumable else ""
        if place and not (is_first or any(it.is_repeated for it, _ in answer.ListFields())):
            return ": no change\n\n"
        return f"{place}data: {await self._text_of(operation, answer)}\n\n"


async def _body_of(operation: Operation, request: web.Request) -> Any:
    most_bytes = operation.most_body_bytes
    if request.query:
        raise InvalidInputError("this operation takes its request as a JSON body, and no query")
    try:
        if (request.content_length or 0) > most_bytes:
            raise web.HTTPRequestEntityTooLarge(most_bytes, request.content_length or 0)
        async with asyncio.timeout(BODY_TIMEOUT_S):
            return json.loads(await request.clone(client_max_size=most_bytes).read() or b"{}")
    except web.HTTPRequestEntityTooLarge:
        raise LimitError(f"the body is larger than the limit of {most_bytes:,} bytes") from None
    except TimeoutError:
        raise InvalidInputError(f"the body did not come within {BODY_TIMEOUT_S} s") from None
    except (ValueError, RecursionError, web.RequestPayloadError) as error:
        raise InvalidInputError(f"the body is not JSON: {error!s:.200}") from None


def _key_of(request: web.Request) -> str:
    """The draft standard puts it in quotes, and most programs do not."""
    if (text := request.headers.get("Idempotency-Key")) is None:
        return ""
    key = text[1:-1] if len(text) > 2 and text[0] == text[-1] == '"' else text
    if not (0 < len(key) <= MAX_KEY_CHARS and key.isascii()):
        raise InvalidInputError(f"an Idempotency-Key must be 1 to {MAX_KEY_CHARS} ASCII characters")
    return key


def tls_context(certificate: Path, key: Path) -> ssl.SSLContext:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        cause = "they are not a PEM certificate and its unencrypted key"
        cause = cause if isinstance(error, ssl.SSLError) else str(error.strerror)
        raise InvalidInputError(f"cannot use {certificate} and {key}: {cause}") from None
    return context


def _listener(address: str, has_tls: bool) -> socket.socket:
    host, port = split_address(address)
    try:
        family, *_, place = socket.getaddrinfo(host.strip("[]"), port, type=socket.SOCK_STREAM)[0]
        if not (has_tls or ipaddress.ip_address(place[0]).is_loopback):
            raise InvalidInputError(
                f"other hosts can reach {host}, and could read the token; give --tls-cert and "
                "--tls-key, or listen on 127.0.0.1"
            )
        return socket.create_server(place, family=family)
    except (OSError, UnicodeError) as error:
        number = getattr(error, "errno", 0) or 0
        cause = os.strerror(number).lower() if number > 0 else "there is no such host"
        raise InvalidInputError(f"cannot listen on {address}: {cause}") from None


async def _heed_withdrawals(connection: Connection) -> None:
    """It runs for months, in which a signing key or a server's certificate may be revoked."""
    while True:
        with suppress(AirlaneError):
            found = await connection.call(GetWithdrawalsRequest(), GetWithdrawalsResponse)
            connection.profile.trust.withdraw(found.revoked_serials, found.disowned_keys)
        await asyncio.sleep(_ASK_FOR_WITHDRAWALS_S)


@asynccontextmanager
async def running_gateway(
    profile: Profile,
    token: str,
    *,
    listen: str = "127.0.0.1:0",
    tls: ssl.SSLContext | None = None,
    authority: str = "",
) -> AsyncIterator[str]:
    """Yields its URL. With the `authority`'s address, a member's client can report traffic too."""
    if len(token) < MIN_TOKEN_CHARS or not all("!" <= char <= "~" for char in token):
        raise InvalidInputError(
            f"a token needs {MIN_TOKEN_CHARS} or more ASCII characters, and no space"
        )
    role = rights_of(profile)["role"].removesuffix(" limited")
    is_at_authority = profile.server_name == AUTHORITY_SERVER_NAME
    servers: list[tuple[Profile, Any]] = [
        (profile, offered.AT_AUTHORITY if is_at_authority else offered.AT_NODE)
    ]
    if authority:
        servers.append((aimed_at_authority(profile, authority), offered.FOR_TRAFFIC))
    async with AsyncExitStack() as stack:
        listener = stack.enter_context(_listener(listen, bool(tls)))
        connections: dict[Operation, Connection] = {}
        for server, modules in servers:
            stack.push_async_callback((connection := Connection(server, DEFAULT_TIMEOUT_S)).close)
            stack.push_async_callback(
                cancel_all, [asyncio.create_task(_heed_withdrawals(connection))]
            )
            connections |= dict.fromkeys(operations_in(*modules), connection)
        application = Gateway(connections, role, token).application()
        runner = web.AppRunner(application, access_log=None, shutdown_timeout=1.0)
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        await web.SockSite(runner, listener, ssl_context=tls).start()
        yield f"{'https' if tls else 'http'}://{split_address(listen)[0]}:{listener.getsockname()[1]}"
