"""Keeping away from a server whose certificate is revoked.

gRPC neither shows a caller its server's certificate nor takes a list to refuse. So a handshake of
our own fetches the certificate, and the channel then trusts that one alone. A server that shows us
one certificate and gRPC another gets no call.
"""

import asyncio
import socket
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from cryptography import x509

from airlane_core.model.errors import UnavailableError
from airlane_core.rpc.channels import no_secure_connection, unreachable
from airlane_core.trust.profile import Profile, split_address


class Pin(NamedTuple):
    serial: str
    certificate_pem: str


def fetch_pin(profile: Profile, timeout_s: float) -> Pin:
    with (
        _our_errors(profile),
        socket.create_connection(_place(profile), timeout_s) as plain,
        _context(profile).wrap_socket(plain, server_hostname=profile.server_name) as secure,
    ):
        return _unless_revoked(profile, secure.getpeercert(binary_form=True) or b"")


async def await_pin(profile: Profile, timeout_s: float) -> Pin:
    seen = b""

    class Look(asyncio.Protocol):
        def connection_made(self, transport: asyncio.BaseTransport) -> None:
            nonlocal seen  # now, as the server hangs up on a caller that shows no certificate
            seen = transport.get_extra_info("ssl_object").getpeercert(binary_form=True)

    with _our_errors(profile):
        async with asyncio.timeout(timeout_s):
            transport, _ = await asyncio.get_running_loop().create_connection(
                Look, *_place(profile), ssl=_context(profile), server_hostname=profile.server_name
            )
        transport.abort()
        return _unless_revoked(profile, seen)


def _place(profile: Profile) -> tuple[str, int]:
    host, port = split_address(profile.address)
    return host.strip("[]"), port


def _context(profile: Profile) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(cadata=profile.trust.ca_certificate_pem)
    context.set_alpn_protocols(["h2"])
    return context


def _unless_revoked(profile: Profile, certificate_der: bytes) -> Pin:
    serial = f"{x509.load_der_x509_certificate(certificate_der).serial_number:x}"
    if serial in profile.trust.revoked_serials:
        raise UnavailableError(
            f"the server at {profile.address} has the certificate {serial}, which is revoked; "
            "it may be an impostor"
        )
    return Pin(serial, ssl.DER_cert_to_PEM_cert(certificate_der))


@contextmanager
def _our_errors(profile: Profile) -> Iterator[None]:
    try:
        yield
    except ssl.SSLError:
        raise no_secure_connection(profile.address) from None
    except (OSError, UnicodeError):
        raise unreachable(profile.address) from None
