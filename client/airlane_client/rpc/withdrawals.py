"""Bringing a profile up to date with the trust that the federation has withdrawn."""

from dataclasses import replace
from pathlib import Path

from airlane.v1 import trust_pb2 as pb
from airlane_client.rpc.base import DEFAULT_TIMEOUT_S, finish
from airlane_core.rpc.connection import BlockingConnection
from airlane_core.trust.profile import AUTHORITY_SERVER_NAME, Profile
from airlane_core.trust.roots import Trust


def refresh_profile(path: Path, authority_address: str | None = None) -> Trust:
    """From the profile's own server, or from the authority."""
    profile = source = Profile.load(path)
    if authority_address:
        source = replace(profile, address=authority_address, server_name=AUTHORITY_SERVER_NAME)
    connection = BlockingConnection(source, DEFAULT_TIMEOUT_S)
    try:
        response = finish(connection.call(pb.GetWithdrawalsRequest(), pb.GetWithdrawalsResponse))
    finally:
        finish(connection.close())
    profile.trust.withdraw(response.revoked_serials, response.disowned_keys)
    profile.save(path)
    return profile.trust
