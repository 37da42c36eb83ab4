"""The administrator's client of the lane authority."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

from airlane.v1 import admin_pb2 as pb
from airlane.v1.admin_pb2_grpc import AdminServiceStub
from airlane.v1.common_pb2 import Signed
from airlane.v1.network_pb2 import Line, Network, Proposal
from airlane_client.rpc.calls import Steps
from airlane_client.rpc.connection import Connection, blocking
from airlane_client.rpc.trip_messages import window_from
from airlane_core.encoding.documents import Document
from airlane_core.encoding.wire import parse
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.times import Time, now_us
from airlane_core.trust.roots import KEY_REVOCATION_FORMAT, Trust


def _status(trust: Trust) -> Steps[pb.AdminServiceGetStatusResponse]:
    """The log's revision, the members and the blocks."""
    response: pb.AdminServiceGetStatusResponse = yield (
        "GetStatus",
        pb.AdminServiceGetStatusRequest(),
    )
    trust.heed(response.members)
    return response


def _network(trust: Trust) -> Steps[Network]:
    """The current network, verified."""
    return trust.open((yield "GetNetwork", pb.AdminServiceGetNetworkRequest()).network, Network)


def _streets(trust: Trust) -> Steps[list[Line]]:
    """The streets that the network was built from, if the authority has them."""
    return list((yield "GetStreets", pb.AdminServiceGetStreetsRequest()).streets)


def _lane_load(trust: Trust, *, between: tuple[Time, Time]) -> Steps[dict[str, int]]:
    """The number of flights in each lane that has any in the period."""
    load = yield "GetLaneLoad", pb.GetLaneLoadRequest(period=window_from(between, now_us()))
    return dict(zip(load.lane, load.flights, strict=True))


def _proposals(trust: Trust) -> Steps[list[Proposal]]:
    """Every member's proposals."""
    return list((yield "ListProposals", pb.AdminServiceListProposalsRequest()).proposals)


def _decide(trust: Trust, proposal_id: str, *, approve: bool, reason: str = "") -> Steps[Proposal]:
    """Approve or reject a proposal."""
    request = pb.DecideProposalRequest(id=proposal_id, approve=approve, reason=reason)
    response: pb.DecideProposalResponse = yield "DecideProposal", request
    return response.proposal


def _close_lanes(
    trust: Trust,
    lanes: Sequence[str] = (),
    *,
    between: tuple[Time, Time],
    polygons: Sequence[pb.Polygon] = (),
    reason: str = "",
    allow_no_lanes: bool = False,
    dry_run: bool = False,
) -> Steps[pb.CloseLanesResponse]:
    """Close lanes, and those in or near polygons, for a period; or only say what that would do."""
    period = window_from(between, now_us())
    request = pb.CloseLanesRequest(
        lanes=lanes, polygons=polygons, period=period, reason=reason, allow_no_lanes=allow_no_lanes
    )
    if dry_run:
        asked = pb.GetClosureEffectRequest(closure=request)
        preview: pb.GetClosureEffectResponse = yield "GetClosureEffect", asked
        return preview.effect
    response: pb.CloseLanesResponse = yield "CloseLanes", request
    return response


def _reopen(trust: Trust, block_id: str) -> Steps[None]:
    """Lift a block early."""
    yield "Reopen", pb.ReopenRequest(id=block_id)


def _set_priority(trust: Trust, uss: str, *, granted: bool) -> Steps[None]:
    """Grant or withdraw a member's right to book priority flights."""
    yield "SetPriority", pb.SetPriorityRequest(uss=uss, granted=granted)


def _revoke_certificate(trust: Trust, serial: str) -> Steps[None]:
    """Have servers and callers refuse a certificate."""
    yield "RevokeCertificate", pb.RevokeCertificateRequest(serial=serial)


def _resume(trust: Trust) -> Steps[None]:
    """Let a restored authority write without waiting for the remaining members."""
    yield "Resume", pb.ResumeRequest()


def _grant_probes(trust: Trust, uss: str, probes: int) -> Steps[pb.ProbeBudget]:
    """Forgive a member's debt of probes, and leave it at least this many."""
    response: pb.GrantProbesResponse = yield (
        "GrantProbes",
        pb.GrantProbesRequest(uss=uss, probes=probes),
    )
    return response.budget


def _revoke_key(trust: Trust, path: str | PathLike[str]) -> Steps[None]:
    """Publish the file that `airlane-node federation revoke-key` wrote."""
    signed = Document.read(Path(path), KEY_REVOCATION_FORMAT).binary("signed")
    yield "DisownKey", pb.DisownKeyRequest(disowning=parse(Signed, signed, InvalidInputError))


class AdminClient(Connection):
    """A blocking client; it needs an administrator's profile."""

    _stub_type = AdminServiceStub
    _service = pb.DESCRIPTOR.services_by_name["AdminService"]
    _for_authority = True

    status = blocking(_status)
    network = blocking(_network)
    streets = blocking(_streets)
    lane_load = blocking(_lane_load)
    proposals = blocking(_proposals)
    decide = blocking(_decide)
    close_lanes = blocking(_close_lanes)
    reopen = blocking(_reopen)
    set_priority = blocking(_set_priority)
    revoke_certificate = blocking(_revoke_certificate)
    resume = blocking(_resume)
    grant_probes = blocking(_grant_probes)
    revoke_key = disown_key = blocking(_revoke_key)
