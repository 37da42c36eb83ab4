"""Bringing a profile up to date with the trust that the federation has withdrawn."""

from dataclasses import replace
from pathlib import Path

from airlane.v1 import trust_pb2 as pb
from airlane.v1.trust_pb2_grpc import TrustServiceStub
from airlane_client.rpc.calls import Steps
from airlane_client.rpc.connection import Connection, blocking
from airlane_core.trust.profile import AUTHORITY_SERVER_NAME, Profile
from airlane_core.trust.roots import Trust


def _refresh(trust: Trust) -> Steps[None]:
    response: pb.GetWithdrawalsResponse = yield "GetWithdrawals", pb.GetWithdrawalsRequest()
    trust.withdraw(response.revoked_serials, response.disowned_keys)


class _TrustClient(Connection):
    _stub_type = TrustServiceStub
    _for_authority = None

    refresh = blocking(_refresh)


def refresh_profile(path: Path, authority_address: str | None = None) -> Trust:
    """From the profile's own server, or from the authority."""
    profile = source = Profile.load(path)
    if authority_address:
        source = replace(profile, address=authority_address, server_name=AUTHORITY_SERVER_NAME)
    with _TrustClient(source) as client:
        client.refresh()
    profile.save(path)
    return profile.trust
