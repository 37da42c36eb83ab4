"""What the protos declare about each RPC. Callers and servers both act on this, never on a name."""

from dataclasses import dataclass
from functools import cache
from typing import Any

from google.protobuf.message import Message
from google.protobuf.message_factory import GetMessageClass

from airlane.v1 import rpc_options_pb2 as options

# The roles in certificates that each declared role admits.
ADMITTED_ROLES: dict[int, tuple[str, ...]] = {
    options.ROLE_ANY: ("authority", "uss", "client", "admin", "feed", "emergency", "regulator"),
    options.ROLE_USS: ("uss",),
    options.ROLE_CLIENT: ("client",),
    options.ROLE_USS_WIDE_CLIENT: ("client",),
    options.ROLE_ADMIN: ("admin",),
    options.ROLE_TRAFFIC_SOURCE: ("feed", "uss", "client"),
    options.ROLE_EMERGENCY: ("emergency",),
    options.ROLE_REGULATOR: ("regulator",),
    options.ROLE_OVERSEER: ("admin", "regulator"),
}


@dataclass(frozen=True, slots=True)
class Method:
    service: str
    name: str
    request_type: type[Message]
    response_type: type[Message]
    streams_requests: bool
    streams_responses: bool
    role: options.Role.ValueType
    effect: options.Effect.ValueType
    workload: options.Workload.ValueType
    has_large_request: bool
    has_large_response: bool
    is_batchable: bool

    @classmethod
    def described_by(cls, descriptor: Any) -> "Method":
        declared = descriptor.GetOptions().Extensions
        return cls(
            descriptor.containing_service.full_name,
            descriptor.name,
            GetMessageClass(descriptor.input_type),
            GetMessageClass(descriptor.output_type),
            descriptor.client_streaming,
            descriptor.server_streaming,
            declared[options.role],
            declared[options.effect],
            declared[options.workload],
            declared[options.large_request],
            declared[options.large_response],
            declared[options.batchable],
        )

    @property
    def full_name(self) -> str:
        return f"{self.service}.{self.name}"

    @property
    def path(self) -> str:
        return f"/{self.service}/{self.name}"


def method_for(request_type: type[Message], response_type: type[Message] | None = None) -> Method:
    """Each RPC has a request and a response of its own, so their types name it."""
    method = methods_in(request_type.DESCRIPTOR.file).get(request_type)
    if method is None or response_type not in (None, method.response_type):
        raise TypeError(f"no RPC answers {request_type} with {response_type}")
    return method


@cache
def methods_in(file: Any) -> dict[type[Message], Method]:
    """Those of a .proto file's descriptor, by the type of their request."""
    described = (it for service in file.services_by_name.values() for it in service.methods)
    return {method.request_type: method for method in map(Method.described_by, described)}
