"""The administrator's client of the lane authority."""

from collections.abc import Mapping, Sequence
from contextlib import aclosing
from os import PathLike
from pathlib import Path

from airlane.v1 import admin_pb2 as pb
from airlane.v1 import edition_pb2
from airlane.v1.common_pb2 import Signed
from airlane.v1.log_pb2 import PRIVACY_UNSPECIFIED, Privacy
from airlane.v1.network_pb2 import Line, Network, Proposal
from airlane_client.rpc.base import BlockingClient, Calls, blocking, takes_text
from airlane_client.rpc.trip_messages import window_from
from airlane_core.encoding.documents import Document
from airlane_core.encoding.files import MIB, read_text
from airlane_core.encoding.wire import FederationSettings, enum_words, parse
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.times import Time, now_us
from airlane_core.trust.flight_audit import FlightAudit, FlightAuditReport
from airlane_core.trust.roots import KEY_REVOCATION_FORMAT

MAX_EDITION_BYTES = 60 * MIB


class OverseerCalls(Calls):
    """What an administrator and a regulator can both read."""

    _is_for_authority = True

    async def network(self, *, edition: int | None = None) -> Network:
        """The network, verified; by default that of the edition in force."""
        request = pb.AdminServiceGetNetworkRequest(edition=edition)
        response = await self._call(request, pb.AdminServiceGetNetworkResponse)
        return self.profile.trust.open(response.network, Network)

    async def streets(self) -> list[Line]:
        """The streets that the network was built from, if the authority has them."""
        request = pb.AdminServiceGetStreetsRequest()
        return list((await self._call(request, pb.AdminServiceGetStreetsResponse)).streets)

    @takes_text
    async def audit(self, *, reason: str = "") -> FlightAuditReport:
        """Check the log and every reservation: commitments, the chart, and closest approach.

        Members can read a regulator's `reason`.
        """
        # They are checked only once all have come, so that few can change meanwhile.
        asked = pb.ReadReservationsRequest(reason=reason)
        async with aclosing(self._connection.stream(asked, pb.ReadReservationsResponse)) as pages:
            audit = FlightAudit(self.profile.trust, [page async for page in pages])
        request = pb.AdminServiceReadLogRequest()
        log = self._connection.stream(request, pb.AdminServiceReadLogResponse)
        async with aclosing(log):
            async for response in log:
                audit.read(response)
        return audit.report()


class AdminCalls(OverseerCalls):
    async def status(self) -> pb.AdminServiceGetStatusResponse:
        """The log's revision, the members and the blocks."""
        request = pb.AdminServiceGetStatusRequest()
        response = await self._call(request, pb.AdminServiceGetStatusResponse)
        self.profile.trust.heed(response.members)
        return response

    async def editions(self) -> list[FederationSettings]:
        """The settings of each edition that is in force, coming or still in use, verified."""
        signed = (await self.status()).editions
        return [self.profile.trust.open(it, FederationSettings) for it in signed]

    @takes_text
    async def publish_edition(
        self,
        *,
        starts: Time,
        network: str | PathLike[str] | None = None,
        privacy: str | None = None,
        rules: Mapping[str, float] | None = None,
        reason: str = "",
        without_members: Sequence[str] = (),
        dry_run: bool = False,
    ) -> edition_pb2.EditionEffect:
        """Announce a new network file, privacy setting or rules. A dry run changes nothing."""
        settings = {word: it for it, word in enum_words(Privacy).items() if it}
        if privacy is not None and privacy not in settings:
            raise InvalidInputError(f"the privacy must be one of {', '.join(settings)}")
        if unknown := set(rules or ()) - set(edition_pb2.RuleChanges.DESCRIPTOR.fields_by_name):
            raise InvalidInputError(f"there is no rule {min(unknown)!r:.60}")
        draft = edition_pb2.EditionDraft(
            starts_us=window_from((starts, starts), now_us()).start_us,
            network_json=read_text(Path(network), MAX_EDITION_BYTES) if network else "",
            rules=edition_pb2.RuleChanges(**rules or {}),
            privacy=settings[privacy] if privacy else PRIVACY_UNSPECIFIED,
            reason=reason,
            without_members=without_members,
        )
        if dry_run:
            trial = edition_pb2.GetEditionEffectRequest(draft=draft)
            return (await self._call(trial, edition_pb2.GetEditionEffectResponse)).effect
        request = edition_pb2.PublishEditionRequest(draft=draft)
        response = await self._call(request, edition_pb2.PublishEditionResponse)
        charter = self.profile.trust.open(response.charter, FederationSettings)
        response.effect.charter.CopyFrom(charter)
        return response.effect

    async def withdraw_edition(self, edition: int) -> None:
        """Withdraw an edition that has not started."""
        request = edition_pb2.WithdrawEditionRequest(edition=edition)
        await self._call(request, edition_pb2.WithdrawEditionResponse)

    async def lane_load(self, *, between: tuple[Time, Time]) -> dict[str, int]:
        """The number of flights in each lane that has any in the period."""
        request = pb.GetLaneLoadRequest(period=window_from(between, now_us()))
        load = await self._call(request, pb.GetLaneLoadResponse)
        return dict(zip(load.lane, load.flights, strict=True))

    async def launch_delays(self, *, between: tuple[Time, Time]) -> list[pb.LaunchDelay]:
        """On a city network, how long each site's flights in the period had to wait."""
        request = pb.GetLaunchDelaysRequest(period=window_from(between, now_us()))
        return list((await self._call(request, pb.GetLaunchDelaysResponse)).sites)

    async def proposals(self) -> list[Proposal]:
        """Every member's proposals."""
        request = pb.AdminServiceListProposalsRequest()
        return list((await self._call(request, pb.AdminServiceListProposalsResponse)).proposals)

    @takes_text
    async def decide(self, proposal_id: str, *, approve: bool, reason: str = "") -> Proposal:
        """Approve or reject a proposal."""
        request = pb.DecideProposalRequest(id=proposal_id, approve=approve, reason=reason)
        return (await self._call(request, pb.DecideProposalResponse)).proposal

    @takes_text
    async def close_lanes(
        self,
        lanes: Sequence[str] = (),
        *,
        between: tuple[Time, Time],
        polygons: Sequence[pb.Polygon] = (),
        reason: str = "",
        allow_no_lanes: bool = False,
        dry_run: bool = False,
    ) -> pb.CloseLanesResponse:
        """Close lanes, and those in or near polygons, for a period. A dry run changes nothing."""
        request = pb.CloseLanesRequest(
            lanes=lanes,
            polygons=polygons,
            period=window_from(between, now_us()),
            reason=reason,
            allow_no_lanes=allow_no_lanes,
        )
        if dry_run:
            preview = pb.GetClosureEffectRequest(closure=request)
            return (await self._call(preview, pb.GetClosureEffectResponse)).effect
        return await self._call(request, pb.CloseLanesResponse)

    @takes_text
    async def reopen(self, block_id: str) -> None:
        """Lift a block early."""
        await self._call(pb.ReopenRequest(id=block_id), pb.ReopenResponse)

    @takes_text
    async def set_priority(self, uss: str, *, granted: bool) -> None:
        """Grant or withdraw a member's right to book priority flights."""
        await self._call(pb.SetPriorityRequest(uss=uss, granted=granted), pb.SetPriorityResponse)

    @takes_text
    async def allow_traffic(self, name: str, *, is_member: bool = False) -> None:
        """Let a feed, or a member, report other traffic. Doing so again clears its alarms."""
        request = pb.SetTrafficSourceRequest(name=name, is_member=is_member, allowed=True)
        await self._call(request, pb.SetTrafficSourceResponse)

    @takes_text
    async def disallow_traffic(
        self, name: str, *, is_member: bool = False, lift_blocks: bool = False
    ) -> None:
        """Refuse its reports. Its blocks stand until they end, unless they are lifted."""
        request = pb.SetTrafficSourceRequest(
            name=name, is_member=is_member, lift_blocks=lift_blocks
        )
        await self._call(request, pb.SetTrafficSourceResponse)

    @takes_text
    async def revoke_certificate(self, serial: str) -> None:
        """Have servers and callers refuse a certificate."""
        await self._call(pb.RevokeCertificateRequest(serial=serial), pb.RevokeCertificateResponse)

    async def resume(self) -> None:
        """Let a restored authority write without waiting for the remaining members."""
        await self._call(pb.ResumeRequest(), pb.ResumeResponse)

    @takes_text
    async def grant_probes(self, uss: str, probes: int) -> pb.ProbeBudget:
        """Forgive a member's debt of probes, and leave it at least this many."""
        request = pb.GrantProbesRequest(uss=uss, probes=probes)
        return (await self._call(request, pb.GrantProbesResponse)).budget

    @takes_text
    async def revoke_key(self, path: str | PathLike[str]) -> None:
        """Publish the file that `airlane-node federation revoke-key` wrote."""
        signed = Document.read(Path(path), KEY_REVOCATION_FORMAT).binary("signed")
        request = pb.DisownKeyRequest(disowning=parse(Signed, signed, InvalidInputError))
        await self._call(request, pb.DisownKeyResponse)


class AdminClient(BlockingClient[AdminCalls]):
    """A blocking client; it needs an administrator's profile."""

    _calls_type = AdminCalls

    status = blocking(AdminCalls.status)
    network = blocking(AdminCalls.network)
    streets = blocking(AdminCalls.streets)
    editions = blocking(AdminCalls.editions)
    publish_edition = blocking(AdminCalls.publish_edition)
    withdraw_edition = blocking(AdminCalls.withdraw_edition)
    lane_load = blocking(AdminCalls.lane_load)
    launch_delays = blocking(AdminCalls.launch_delays)
    proposals = blocking(AdminCalls.proposals)
    decide = blocking(AdminCalls.decide)
    close_lanes = blocking(AdminCalls.close_lanes)
    reopen = blocking(AdminCalls.reopen)
    set_priority = blocking(AdminCalls.set_priority)
    allow_traffic = blocking(AdminCalls.allow_traffic)
    disallow_traffic = blocking(AdminCalls.disallow_traffic)
    revoke_certificate = blocking(AdminCalls.revoke_certificate)
    resume = blocking(AdminCalls.resume)
    grant_probes = blocking(AdminCalls.grant_probes)
    revoke_key = blocking(AdminCalls.revoke_key)
    audit = blocking(AdminCalls.audit)
    disown_key = revoke_key  # its released name
