"""Mutual-TLS channels, and gRPC's errors as ours."""

from typing import Any

import grpc

from airlane_core.encoding.files import MIB
from airlane_core.model.errors import AirlaneError, NotAllowedError, UnavailableError
from airlane_core.trust.profile import Profile, split_address

# A whole city's network travels as one message.
MAX_RESPONSE_BYTES = 256 * MIB
KEEPALIVE_MS = 10_000
_WINDOW_BYTES = MIB // 4

_BY_STATUS: dict[str, type[AirlaneError]] = {
    **{kind.status: kind for kind in AirlaneError.__subclasses__()},
    "UNAUTHENTICATED": NotAllowedError,
}
_NO_ANSWER = ("UNAVAILABLE", "DEADLINE_EXCEEDED", "CANCELLED")
_TLS_WORDS = ("ssl", "tls", "handshake", "certificate", "verification")
# Our servers mark their own refusals, to tell them from failures of the transport.
OWN_ERROR_KEY = "airlane-error"


class UnimplementedError(AirlaneError):
    """The server is of an earlier release, which lacks the RPC."""


_BY_STATUS["UNIMPLEMENTED"] = UnimplementedError


def keepalive_options() -> list[tuple[str, int]]:
    """For both ends. gRPC's own threads answer pings, so a peer that is only busy is kept."""
    return [
        ("grpc.keepalive_time_ms", KEEPALIVE_MS),
        ("grpc.keepalive_timeout_ms", KEEPALIVE_MS),
        # This is the one that ends the wait for a ping's answer. Unset, it is a minute.
        ("grpc.http2.ping_timeout_ms", KEEPALIVE_MS),
        ("grpc.keepalive_permit_without_calls", 1),
        ("grpc.http2.max_pings_without_data", 0),
        ("grpc.http2.min_ping_interval_without_data_ms", KEEPALIVE_MS // 2),
        # A ping queues behind data. On a slow link, a window that grew would make it time out.
        ("grpc.http2.bdp_probe", 0),
        ("grpc.http2.lookahead_bytes", _WINDOW_BYTES),
    ]


def channel_arguments(
    profile: Profile, only_pem: str = ""
) -> tuple[str, grpc.ChannelCredentials, Any]:
    """For either kind of `secure_channel`. With `only_pem`, no other certificate is trusted."""
    split_address(profile.address)
    credentials = grpc.ssl_channel_credentials(
        (only_pem or profile.trust.ca_certificate_pem).encode(),
        profile.key_pem.encode(),
        profile.certificate_pem.encode(),
    )
    options = [
        ("grpc.default_authority", profile.server_name),
        ("grpc.enable_http_proxy", 0),
        ("grpc.use_local_subchannel_pool", 1),
        ("grpc.max_receive_message_length", MAX_RESPONSE_BYTES),
        *keepalive_options(),
        ("grpc.initial_reconnect_backoff_ms", 100),
        ("grpc.max_reconnect_backoff_ms", 1_000),
    ]
    # Left bare, a host that shares its name with one of gRPC's resolvers would select it.
    return f"dns:///{profile.address}", credentials, options


def error_of(status: str, message: str) -> AirlaneError:
    return _BY_STATUS.get(status, AirlaneError)(message or status)


def error_from(failure: Any, address: str) -> AirlaneError:
    status, details = failure.code().name, failure.details() or ""
    from_server = any(key == OWN_ERROR_KEY for key, _ in failure.trailing_metadata() or ())
    if from_server or status not in _NO_ANSWER:
        return error_of(status, details)
    if status == "DEADLINE_EXCEEDED":
        return UnavailableError(f"{address} did not answer in time")
    if "timed out" in details.lower():  # in the handshake
        return UnavailableError(f"{address} did not answer in time")
    if any(word in details.lower() for word in _TLS_WORDS):
        return no_secure_connection(address)
    return unreachable(address)


def no_secure_connection(address: str) -> UnavailableError:
    return UnavailableError(
        f"no secure connection to {address}; it may be another member's server, "
        "or a certificate may be expired or from another federation"
    )


def unreachable(address: str) -> UnavailableError:
    return UnavailableError(
        f"cannot reach {address}; check that it is running and that this certificate is valid"
    )
