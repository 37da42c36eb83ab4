"""Certificates of every kind, and raw calls to any RPC with them."""

from datetime import timedelta

import grpc
from google.protobuf.message_factory import GetMessageClass
from grpc_health.v1 import health_pb2
from grpc_reflection.v1alpha import reflection_pb2

from airlane.v1 import (
    admin_pb2,
    authority_pb2,
    edition_pb2,
    flight_service_pb2,
    history_pb2,
    peer_pb2,
    pieces_pb2,
    regulator_pb2,
    traffic_pb2,
    trust_pb2,
)
from airlane_client import Profile, RegulatorClient
from airlane_core.rpc.channels import channel_arguments
from airlane_core.trust.profile import AUTHORITY_SERVER_NAME
from airlane_node.federation import certificates
from airlane_node.federation.roots import Roots
from airlane_node.transport.identity import Limits, Role, identity_of

TIMEOUT_S = 60
METHODS = {
    f"{service.name}.{method.name}": method
    for module in (
        admin_pb2,
        authority_pb2,
        edition_pb2,
        flight_service_pb2,
        history_pb2,
        peer_pb2,
        pieces_pb2,
        regulator_pb2,
        traffic_pb2,
        trust_pb2,
        health_pb2,
        reflection_pb2,
    )
    for service in module.DESCRIPTOR.services_by_name.values()
    for method in service.methods
}


def server_of(federation, server):
    """The address and name of "authority" or of "uss-N"."""
    if server == "authority":
        return federation.authority.address, AUTHORITY_SERVER_NAME
    return federation.nodes[int(server[4:]) - 1].address, f"{server}.uss.airlane"


def issue(federation, server, role, member, *, life_s=3_600, ca=None, **limits):
    """A profile with a new certificate, for calling `server`."""
    roots, key = Roots.load(federation.box.federation), certificates.new_key()
    life = timedelta(seconds=life_s)
    issued = (ca or roots.ca).issue(key.public_key(), Role(role), member, life, Limits(**limits))
    pems = certificates.to_pem(issued).decode(), certificates.key_pem(key).decode()
    return Profile(*server_of(federation, server), *pems, roots.trust)


def identity(profile):
    return identity_of(profile.certificate_pem.encode())


def connect(profile):
    return grpc.secure_channel(*channel_arguments(profile))


def start(channel, name, *requests, more=()):
    """Any RPC as a stream of responses. A request is a message, or bytes sent as they are."""
    method = METHODS[name]
    call = channel.stream_stream(
        f"/{method.containing_service.full_name}/{method.name}",
        request_serializer=lambda it: it if isinstance(it, bytes) else it.SerializeToString(),
        response_deserializer=GetMessageClass(method.output_type).FromString,
    )
    return call((it for part in (requests, more) for it in part), timeout=TIMEOUT_S)


def outcome(channel, name, request=b""):
    """The status and its text, as far as the first response."""
    call = start(channel, name, request)
    try:
        next(call, None)
        if not METHODS[name].server_streaming:
            list(call)
    except grpc.RpcError as failure:
        return failure.code().name, failure.details()
    finally:
        call.cancel()
    return "OK", ""


def status(channel, name, request=b""):
    return outcome(channel, name, request)[0]


def ask_authority(federation, method, request, member=0):
    """As a member that runs its own software would."""
    response_type = GetMessageClass(METHODS[f"AuthorityService.{method}"].output_type)
    return federation.run(federation.nodes[member].node.authority.call(request, response_type))


def regulator(federation):
    return RegulatorClient(issue(federation, "authority", "regulator", "inspector"))
