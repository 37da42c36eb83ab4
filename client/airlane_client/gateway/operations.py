"""Which RPCs the gateway offers, and how each looks over HTTP."""

from dataclasses import dataclass
from typing import Any

from airlane.v1 import (
    admin_pb2,
    edition_pb2,
    flight_service_pb2,
    history_pb2,
    regulator_pb2,
    traffic_pb2,
    trust_pb2,
)
from airlane.v1 import rpc_options_pb2 as options
from airlane_core.encoding.files import MIB
from airlane_core.rpc.methods import Method, methods_in

MAX_BODY_BYTES, MAX_LARGE_BODY_BYTES = 4 * MIB, 128 * MIB
AT_NODE = flight_service_pb2, history_pb2, trust_pb2
AT_AUTHORITY = admin_pb2, edition_pb2, regulator_pb2, traffic_pb2, trust_pb2
FOR_TRAFFIC = (traffic_pb2,)
# The HTTP status of each gRPC status, and its meaning.
HTTP_STATUSES = {
    "INVALID_ARGUMENT": (400, "The request is wrong, or past a stated limit."),
    "UNAUTHENTICATED": (401, "The token is missing or wrong."),
    "PERMISSION_DENIED": (403, "The profile's certificate does not permit this."),
    "NOT_FOUND": (404, "There is no such thing, or it is not yours."),
    "ABORTED": (409, "The version named is not the current one."),
    "ALREADY_EXISTS": (409, "The idempotency key was used for a different request."),
    "OUT_OF_RANGE": (410, "That part of the log is no longer kept."),
    "FAILED_PRECONDITION": (422, "The answer is no: no safe time, or the wrong state."),
    "RESOURCE_EXHAUSTED": (429, "A rate, a size or a quota is exceeded."),
    "INTERNAL": (500, "The server failed, or is too old for this call."),
    "DATA_LOSS": (502, "Something that had to be signed does not verify."),
    "UNAVAILABLE": (503, "No answer came. A write may have happened, so send it again."),
}


@dataclass(frozen=True, slots=True)
class Operation:
    method: Method

    @property
    def service(self) -> str:
        return self.method.service.rpartition(".")[2]

    @property
    def path(self) -> str:
        return f"/v1/{self.service}/{self.method.name}"

    @property
    def fields(self) -> Any:
        """Of its request, by name."""
        return self.method.request_type.DESCRIPTOR.fields_by_name

    @property
    def writes(self) -> bool:
        return self.method.effect != options.EFFECT_READ

    @property
    def verb(self) -> str:
        """A read whose request fits in a query is a GET."""
        is_flat = not any(it.is_repeated or it.message_type for it in self.fields.values())
        return "GET" if is_flat and not self.writes else "POST"

    @property
    def is_resumable(self) -> bool:
        return self.method.streams_responses and "after_sequence" in self.fields

    @property
    def may_be_replayed(self) -> bool:
        """A clearance is never given from memory, nor is any other word on an aircraft aloft."""
        return self.writes and self.method.workload != options.WORKLOAD_FLYING

    @property
    def most_body_bytes(self) -> int:
        return MAX_LARGE_BODY_BYTES if self.method.has_large_request else MAX_BODY_BYTES


def operations_in(*modules: Any) -> list[Operation]:
    return [Operation(it) for module in modules for it in methods_in(module.DESCRIPTOR).values()]
