"""The reference: a process that answers an empty gRPC call, with the authority's certificate."""

import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from types import SimpleNamespace

import grpc

from airlane_lab.servers import ANY_PORT
from airlane_node.transport.credentials import Credentials
from airlane_node.transport.identity import Role
from airlane_node.transport.process import run_server

METHOD = "/benchmark.Echo/Empty"


@asynccontextmanager
async def _serving(folder: Path) -> AsyncIterator[SimpleNamespace]:
    async def empty(request: bytes, context: object) -> bytes:
        return b""

    _, service, method = METHOD.split("/")
    handler = grpc.method_handlers_generic_handler(
        service, {method: grpc.unary_unary_rpc_method_handler(empty)}
    )
    credentials = Credentials(folder, Role.AUTHORITY)
    certificate_pem, key_pem = credentials.pems
    roots = credentials.trust.ca_certificate_pem.encode()
    tls = grpc.ssl_server_credentials([(key_pem, certificate_pem)], roots, require_client_auth=True)
    server = grpc.aio.server(handlers=[handler], options=[("grpc.so_reuseport", 0)])
    port = server.add_secure_port(ANY_PORT, tls)
    await server.start()
    try:
        yield SimpleNamespace(address=f"127.0.0.1:{port}")
    finally:
        await server.stop(None)


if __name__ == "__main__":
    run_server(_serving(Path(sys.argv[1])), stop_with_stdin=True)
