"""A gRPC server with mutual TLS, health, reflection and metrics."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import replace
from functools import cache
from typing import Any

import grpc
from google.protobuf import text_format
from google.protobuf.descriptor_pb2 import FileDescriptorProto
from grpc_health.v1 import health_pb2
from grpc_reflection.v1alpha import reflection, reflection_pb2

from airlane.v1.rpc_options_pb2 import EFFECT_READ, ROLE_ANY
from airlane_core.model.errors import InvalidInputError, NotFoundError
from airlane_core.model.legs import US_PER_S
from airlane_core.rpc.channels import keepalive_options
from airlane_core.rpc.methods import Method
from airlane_node.storage import stalls
from airlane_node.transport.carrier import Carrier
from airlane_node.transport.credentials import Credentials
from airlane_node.transport.gate import MAX_REQUEST_BYTES, Gate, Rpc, rpcs_of
from airlane_node.transport.identity import Identity, Role
from airlane_node.transport.metrics import Metrics
from airlane_node.transport.process import background, every
from airlane_node.transport.settings import ServerSettings, split_address

HANDSHAKE_TIMEOUT_S = 10
IDLE_CONNECTION_S = 300
_GRACE_S = 1.0
_OPTIONS = (
    ("grpc.so_reuseport", 0),
    ("grpc.max_receive_message_length", MAX_REQUEST_BYTES),
    ("grpc.max_concurrent_streams", 512),
    ("grpc.server_handshake_timeout_ms", HANDSHAKE_TIMEOUT_S * 1_000),
    ("grpc.max_connection_idle_ms", IDLE_CONNECTION_S * 1_000),
)


def _is_fault(record: logging.LogRecord) -> bool:
    """gRPC logs an error if a caller hangs up just as its call's status is being sent."""
    return not (record.exc_info and isinstance(record.exc_info[1], grpc.aio.InternalError))


logging.getLogger("grpc._cython.cygrpc").addFilter(_is_fault)


@asynccontextmanager
async def serving(
    settings: ServerSettings,
    credentials: Credentials,
    rpcs: Sequence[Rpc],
    *,
    main_role: Role,
    admit: Callable[[Identity], None],
    is_healthy: Callable[[], bool],
    metrics: Metrics,
    scraper: Role,
) -> AsyncIterator[str]:
    """Serve until the block is left, and yield the address bound."""
    gate = Gate(settings, metrics, admit, main_role)
    rpcs = [*rpcs, *rpcs_of(Carrier(gate, rpcs))]
    names = list(dict.fromkeys(rpc.method.service for rpc in rpcs))
    standard = _standard_rpcs(names, lambda: not stalls.cause() and is_healthy())
    handlers = gate.handlers([*rpcs, *standard])
    cap = "grpc.max_allowed_incoming_connections", min(settings.max_connections, 2**31 - 1)
    server = grpc.aio.server(handlers=handlers, options=[*_OPTIONS, *keepalive_options(), cap])
    address = _bind(server, settings.listen, credentials)
    metrics.gauge("stalled", "1 while storage does not answer.", lambda: bool(stalls.cause()))
    metrics.gauge(
        "certificate_expiry_seconds",
        "When the server's certificate expires, in Unix time.",
        lambda: credentials.identity.expires_us / US_PER_S,
    )
    async with AsyncExitStack() as stack:
        await server.start()
        stack.push_async_callback(server.stop, _GRACE_S)
        if settings.metrics_listen:
            listener = await metrics.listen(
                settings.metrics_listen, credentials, lambda who: gate.check(who, [scraper])
            )
            stack.callback(listener.close)
        await stack.enter_async_context(
            background(every(1.0, credentials.refresh), every(1.0, gate.cut_lapsed_streams))
        )
        yield address


def _bind(server: grpc.aio.Server, listen: str, credentials: Credentials) -> str:
    def configuration() -> grpc.ServerCertificateConfiguration:
        certificate_pem, key_pem = credentials.pems
        roots = credentials.trust.ca_certificate_pem.encode()
        return grpc.ssl_server_certificate_configuration([(key_pem, certificate_pem)], roots)

    in_use = credentials.pems

    def renewed() -> Any:
        nonlocal in_use
        if credentials.pems is in_use:
            return None
        in_use = credentials.pems
        return configuration()

    host, port = split_address(listen)
    tls = grpc.dynamic_ssl_server_credentials(configuration(), renewed, True)
    try:
        # gRPC says only that it failed, and is content if it binds one of a name's addresses.
        for family, *_, place in socket.getaddrinfo(
            host.strip("[]"), port, type=socket.SOCK_STREAM
        ):
            socket.create_server(place, family=family).close()
        return f"{host}:{server.add_secure_port(listen, tls)}"
    except (OSError, RuntimeError, UnicodeError) as error:
        cause = str(getattr(error, "strerror", None) or "the port is in use").split(" (")[0]
        raise InvalidInputError(f"cannot listen on {listen}: {cause.lower()}") from None


@cache
def _reflection_v1() -> Any:
    """The library has only v1alpha, from which v1 differs in nothing but its package's name."""
    pool, name = reflection_pb2.DESCRIPTOR.pool, "grpc.reflection.v1.ServerReflection"
    with suppress(KeyError):
        return pool.FindServiceByName(name)
    alpha = FileDescriptorProto.FromString(reflection_pb2.DESCRIPTOR.serialized_pb)
    alpha.ClearField("options")  # which mark it as deprecated
    text = text_format.MessageToString(alpha).replace("v1alpha", "v1")
    renamed = text_format.Parse(text, FileDescriptorProto())
    renamed.name = "grpc/reflection/v1/reflection.proto"
    pool.AddSerializedFile(renamed.SerializeToString())
    return pool.FindServiceByName(name)


def _standard_rpcs(names: list[str], is_healthy: Callable[[], bool]) -> list[Rpc]:
    """Health and reflection, open to every role but behind the same gate."""

    async def check(request: Any, caller: Identity) -> Any:
        if request.service not in ("", *names):
            raise NotFoundError(f"there is no service {request.service!r:.60}")
        return health_pb2.HealthCheckResponse(status="SERVING" if is_healthy() else "NOT_SERVING")

    async def list_all(request: Any, caller: Identity) -> Any:
        current = await check(health_pb2.HealthCheckRequest(), caller)
        listing = health_pb2.HealthListResponse  # type: ignore[attr-defined]  # the stubs lag
        return listing(statuses=dict.fromkeys(["", *names], current))

    async def watch(request: Any, caller: Identity) -> AsyncIterator[Any]:
        last = None
        while True:
            if (current := await check(request, caller)) != last:
                yield (last := current)
            await asyncio.sleep(0.5)

    health = health_pb2.DESCRIPTOR.services_by_name["Health"]
    mirrors = reflection_pb2.DESCRIPTOR.services_by_name["ServerReflection"], _reflection_v1()
    listed = [*names, *(it.full_name for it in (health, *mirrors))]
    reflector: Any = reflection.aio.ReflectionServicer(listed)

    async def reflect(requests: AsyncIterator[Any], caller: Identity) -> AsyncIterator[Any]:
        kind = reflection_pb2.ServerReflectionRequest
        as_alpha = (kind.FromString(it.SerializeToString()) async for it in requests)
        async for response in reflector.ServerReflectionInfo(as_alpha, caller):
            yield response

    behaviours: dict[str, Any] = {
        "Check": check,
        "List": list_all,
        "Watch": watch,
        "ServerReflectionInfo": reflect,
    }
    methods = (Method.described_by(it) for service in (health, *mirrors) for it in service.methods)
    return [
        Rpc(replace(it, role=ROLE_ANY, effect=EFFECT_READ), behaviour, touches_state=False)
        for it in methods
        if (behaviour := behaviours.get(it.name))
    ]
