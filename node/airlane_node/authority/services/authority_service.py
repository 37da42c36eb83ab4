"""AuthorityService. It only translates; the rules are in the modules that it calls."""

import asyncio
from collections.abc import AsyncIterator, Callable, Sequence
from functools import partial
from typing import Any

from airlane.v1 import authority_pb2 as pb
from airlane.v1.common_pb2 import Signed, Window
from airlane.v1.log_pb2 import FeedPage
from airlane.v1.reservation_pb2 import Standing
from airlane.v1.trade_pb2 import TradeConsent, TradeOffer
from airlane_core.model.errors import UnavailableError
from airlane_core.record.facts import checked_period
from airlane_core.trust.member_signing import open_from_member
from airlane_core.trust.roots import hash_of
from airlane_node.authority.operations import (
    amending,
    diverting,
    flying,
    membership,
    owned_sites,
    recovery,
    reserving,
    rules,
    stops,
    trading,
)
from airlane_node.authority.services.overview import Overview
from airlane_node.authority.settings import AuthoritySettings
from airlane_node.authority.state.booking_store import Booking
from airlane_node.authority.state.budgets import Budgets
from airlane_node.authority.state.member_clocks import MemberClocks
from airlane_node.authority.state.transaction import Transaction
from airlane_node.authority.writing import proposals
from airlane_node.authority.writing.committer import Authority
from airlane_node.authority.writing.job_queue import Writer
from airlane_node.ledger import feed, requests
from airlane_node.scheduling.placement import Ask, best_slot, clear_only_of, windows_for
from airlane_node.transport.identity import Identity
from airlane_node.transport.limits import RateLimit
from airlane_node.transport.shares import charged, in_thread, rationed


class AuthorityServicer:
    PROTO_FILE = pb.DESCRIPTOR

    def __init__(
        self,
        settings: AuthoritySettings,
        authority: Authority,
        writer: Writer,
        desk: proposals.NetworkDesk,
        overview: Overview,
        clocks: MemberClocks,
    ) -> None:
        self._overview, self._clocks = overview, clocks
        self._authority, self._writer, self._desk = authority, writer, desk
        per_minute = settings.sealed_queries_per_minute
        self._sealed_queries = RateLimit(
            per_minute / 60, per_minute, f"{per_minute:g} window queries a minute"
        )

    @property
    def _revision(self) -> int:
        return self._authority.ledger.tip.revision

    async def _change(
        self,
        operation: Callable[[Transaction, str, Any], Booking],
        request: Any,
        caller: Identity,
        *,
        is_emergency: bool = False,
    ) -> dict[str, Any]:
        uss = caller.member
        booking = await self._writer.submit(
            uss, lambda transaction: operation(transaction, uss, request), is_emergency=is_emergency
        )
        return {"reservation": booking.signed, "revision": booking.stated.revision}

    async def join(self, request: pb.JoinRequest, caller: Identity) -> pb.JoinResponse:
        uss, roll_call = caller.member, self._writer.roll_call
        self._clocks.note(uss, request.time_us if request.HasField("time_us") else None)
        response = await self._writer.submit(
            uss, lambda transaction: recovery.join(transaction, uss, request), while_held=True
        )
        roll_call.heard(uss)
        must_wait = response.HasField("recover_after_revision") or self._authority.held_because
        if not (must_wait or membership.is_entered(self._authority.ledger, caller, request)):
            await self._writer.submit(uss, lambda it: membership.enter(it.entry, caller, request))
        return response

    async def recover(self, request: pb.RecoverRequest, caller: Identity) -> pb.RecoverResponse:
        uss = caller.member
        await self._writer.submit(
            uss, lambda transaction: recovery.recover(transaction, uss, request), while_held=True
        )
        return pb.RecoverResponse(revision=self._revision)

    async def get_network(
        self, request: pb.AuthorityServiceGetNetworkRequest, caller: Identity
    ) -> pb.AuthorityServiceGetNetworkResponse:
        return pb.AuthorityServiceGetNetworkResponse(
            network=self._authority.ledger.signed_network, revision=self._revision
        )

    async def get_streets(
        self, request: pb.AuthorityServiceGetStreetsRequest, caller: Identity
    ) -> pb.AuthorityServiceGetStreetsResponse:
        streets = await self._overview.streets()
        return pb.AuthorityServiceGetStreetsResponse(streets=streets, revision=self._revision)

    async def report_health(
        self, request: pb.ReportHealthRequest, caller: Identity
    ) -> pb.ReportHealthResponse:
        self._overview.take_report(caller.member, request)
        time_us = request.time_us if request.HasField("time_us") else None
        self._clocks.note(caller.member, time_us, request.clock_skew_us)
        is_city = any(it.network.chart for it in self._authority.ledger.editions)
        digest = self._authority.estates.listing(caller.member).digest if is_city else b""
        return pb.ReportHealthResponse(revision=self._revision, sites_digest=digest)

    async def list_lookups(
        self, request: pb.AuthorityServiceListLookupsRequest, caller: Identity
    ) -> pb.AuthorityServiceListLookupsResponse:
        lookups = self._authority.bookings.archive.lookups
        found = await lookups.about(caller.member, checked_period(request.period))
        return pb.AuthorityServiceListLookupsResponse(lookups=found, revision=self._revision)

    async def list_owned_sites(
        self, request: pb.ListOwnedSitesRequest, caller: Identity
    ) -> pb.ListOwnedSitesResponse:
        response = pb.ListOwnedSitesResponse(revision=self._revision)
        response.MergeFrom(self._authority.estates.listing(caller.member))
        return response

    async def set_site(
        self, request: pb.AuthorityServiceSetSiteRequest, caller: Identity
    ) -> pb.AuthorityServiceSetSiteResponse:
        uss = caller.member
        text = self._authority.estates.survey_text(self._authority.ledger.edition)
        async with rationed():
            survey = await in_thread(owned_sites.parsed_survey, text)
            site_id = await self._writer.submit(
                uss, lambda it: owned_sites.set_site(it, uss, request.settings, survey)
            )
        return pb.AuthorityServiceSetSiteResponse(id=site_id, revision=self._revision)

    async def remove_site(
        self, request: pb.AuthorityServiceRemoveSiteRequest, caller: Identity
    ) -> pb.AuthorityServiceRemoveSiteResponse:
        uss = caller.member
        await self._writer.submit(uss, lambda it: owned_sites.remove_site(it, uss, request.id))
        return pb.AuthorityServiceRemoveSiteResponse(revision=self._revision)

    async def get_windows(
        self, request: pb.AuthorityServiceGetWindowsRequest, caller: Identity
    ) -> pb.AuthorityServiceGetWindowsResponse:
        uss, ledger = caller.member, self._authority.ledger.at(request.window.start_us)
        ledger.disclosure.require_windows(ledger.network)
        async with rationed():
            if ledger.network.chart and ledger.settings.HasField("probing"):
                return await self._writer.submit(
                    uss, lambda it: self._paid_windows(it, request, uss)
                )
            if not ledger.disclosure.publishes_legs:
                self._sealed_queries.take(uss)
            return charged(self._windows, elsewhere=False)(request, uss)

    def _paid_windows(
        self, transaction: Transaction, request: pb.AuthorityServiceGetWindowsRequest, uss: str
    ) -> pb.AuthorityServiceGetWindowsResponse:
        transaction.turn_to(transaction.ledger.at(request.window.start_us).edition)
        transaction.budgets.require_some(uss)
        response = self._windows(request, uss)
        question = rules.fingerprint(request, *response.windows)
        window = request.window
        transaction.budgets.spend_on_period(uss, question, window.start_us, window.end_us)
        return response

    def _windows(
        self, request: pb.AuthorityServiceGetWindowsRequest, uss: str
    ) -> pb.AuthorityServiceGetWindowsResponse:
        authority, ledger = self._authority, self._authority.ledger.at(request.window.start_us)
        network = authority.estates.network_for(ledger.network, uss)
        asked = [request.plan, *request.alternatives]
        requests.check_count("plans", len(asked), requests.MAX_PLANS if network.chart else 1)
        survey_text = partial(authority.estates.survey_text, ledger.edition)
        plans = stops.checked_plans(network, survey_text, asked)
        window = requests.part_in(ledger, requests.future_window(request.window, authority.clock()))
        arrive_by_us = request.arrive_by_us if request.HasField("arrive_by_us") else None
        policy = requests.policy_from(request.policy)
        grid = Budgets(authority.database, ledger.settings, authority.clock()).grid_of(uss)
        ask = Ask(plans, window, policy, request.desired_us, arrive_by_us, grid=grid)
        response = pb.AuthorityServiceGetWindowsResponse(revision=self._revision)
        shown = (it.schedule for it in ledger.editions if not ledger.shows_more_than(it))
        with clear_only_of(ledger.schedule, (it for it in shown if it is not ledger.schedule)):
            if not request.HasField("desired_us"):
                found = windows_for(ledger.schedule, ask)
                response.windows.extend(Window(start_us=it[0], end_us=it[1]) for it in found)
            elif slot := best_slot(ledger.schedule, ask):
                response.windows.add(start_us=slot.launch_us, end_us=slot.launch_us)
                response.best_plan = plans.index(slot.plan)
        return response

    async def check_stops(
        self, request: pb.CheckStopsRequest, caller: Identity
    ) -> pb.CheckStopsResponse:
        estates, ledger = self._authority.estates, self._authority.ledger.of(request.edition)
        network = estates.network_for(ledger.network, caller.member)
        survey_text = estates.survey_text(ledger.edition)
        async with rationed():
            await in_thread(stops.explain, network, survey_text, request.points_m[:])
        return pb.CheckStopsResponse(revision=self._revision)

    async def reserve(
        self, request: pb.AuthorityServiceReserveRequest, caller: Identity
    ) -> pb.AuthorityServiceReserveResponse:
        self._clocks.require_agreement()
        authority, offer = self._authority, None
        if request.HasField("offer"):
            authority_id = authority.trust.authority_id
            offer = open_from_member(request.offer, TradeOffer, caller.certificate, authority_id)
        async with rationed(reserving.is_large(request)):
            bookings = await self._writer.submit(
                caller.member,
                lambda transaction: reserving.reserve(
                    transaction, authority.quota, caller.member, request, offer
                ),
                adds_only=reserving.adds_only(request),
                new_names=reserving.new_names(caller.member, request),
            )
        return pb.AuthorityServiceReserveResponse(
            reservations=[booking.signed for booking in bookings],
            revision=max(booking.stated.revision for booking in bookings),
        )

    async def reschedule(
        self, request: pb.AuthorityServiceRescheduleRequest, caller: Identity
    ) -> pb.AuthorityServiceRescheduleResponse:
        def operation(transaction: Transaction, uss: str, request: Any) -> Booking:
            return reserving.reschedule(transaction, self._authority.quota, uss, request)

        self._clocks.require_agreement()
        changed = await self._change(operation, request, caller)
        return pb.AuthorityServiceRescheduleResponse(**changed)

    async def cancel(
        self, request: pb.AuthorityServiceCancelRequest, caller: Identity
    ) -> pb.AuthorityServiceCancelResponse:
        changed = await self._change(reserving.cancel, request, caller)
        return pb.AuthorityServiceCancelResponse(**changed)

    async def withdraw(self, request: pb.WithdrawRequest, caller: Identity) -> pb.WithdrawResponse:
        return pb.WithdrawResponse(**await self._change(reserving.withdraw, request, caller))

    async def activate(self, request: pb.ActivateRequest, caller: Identity) -> pb.ActivateResponse:
        if not request.recovery:
            self._clocks.require_agreement()
        return pb.ActivateResponse(**await self._change(flying.activate, request, caller))

    async def report_risk(
        self, request: pb.ReportRiskRequest, caller: Identity
    ) -> pb.ReportRiskResponse:
        changed = await self._change(flying.report_risk, request, caller, is_emergency=True)
        return pb.ReportRiskResponse(**changed)

    async def end(self, request: pb.EndRequest, caller: Identity) -> pb.EndResponse:
        return pb.EndResponse(**await self._change(flying.end, request, caller))

    async def amend(
        self, request: pb.AuthorityServiceAmendRequest, caller: Identity
    ) -> pb.AuthorityServiceAmendResponse:
        uss = caller.member
        booking, option, hold_us = await self._writer.submit(
            uss, lambda it: amending.amend(it, uss, request), is_emergency=not request.is_trial
        )
        return pb.AuthorityServiceAmendResponse(
            reservation=booking.signed,
            revision=booking.stated.revision,
            option=option,
            hold_us=hold_us,
        )

    async def release_old_path(
        self, request: pb.ReleaseOldPathRequest, caller: Identity
    ) -> pb.ReleaseOldPathResponse:
        changed = await self._change(amending.release_old_path, request, caller)
        return pb.ReleaseOldPathResponse(**changed)

    async def divert(
        self, request: pb.AuthorityServiceDivertRequest, caller: Identity
    ) -> pb.AuthorityServiceDivertResponse:
        changed = await self._change(diverting.divert, request, caller, is_emergency=True)
        return pb.AuthorityServiceDivertResponse(**changed)

    async def get_booking(
        self, request: pb.GetBookingRequest, caller: Identity
    ) -> pb.GetBookingResponse:
        if self._authority.held_because:
            raise UnavailableError(self._authority.held_because)
        # Read first, as another replica may be writing.
        stands_at = self._revision if request.wants_standing else 0
        booking = rules.own_booking(self._authority.bookings, caller.member, request.id)
        self._authority.refresh()  # another replica's commit may not have reached a standby
        standing = None
        if request.wants_standing:
            stated = Standing(reservation_hash=hash_of(booking.signed), revision=stands_at)
            standing = self._authority.signer.sign(stated, self._authority.clock())
        return pb.GetBookingResponse(
            reservation=booking.signed, revision=self._revision, standing=standing
        )

    async def watch_bookings(
        self, request: pb.WatchBookingsRequest, caller: Identity
    ) -> AsyncIterator[pb.WatchBookingsResponse]:
        after = feed.check_cursor(request.after_revision)
        while True:
            if self._authority.held_because:
                raise UnavailableError(self._authority.held_because)
            found, after = self._authority.bookings.changed(caller.member, after, self._revision)
            yield pb.WatchBookingsResponse(reservations=found, revision=after)
            await self._wait_beyond(after, found)

    async def _wait_beyond(self, revision: int, sent: Sequence[Signed]) -> None:
        await asyncio.sleep(feed.rest_s(sent))
        if revision >= self._revision:
            await self._writer.committed.wait()

    async def consent_to_trade(
        self, request: pb.ConsentToTradeRequest, caller: Identity
    ) -> pb.ConsentToTradeResponse:
        authority_id, uss = self._authority.trust.authority_id, caller.member
        given = open_from_member(request.consent, TradeConsent, caller.certificate, authority_id)
        await self._writer.submit(
            uss,
            lambda transaction: trading.consent(
                transaction.database, transaction.now_us, uss, given, request.consent
            ),
            adds_only=True,
        )
        return pb.ConsentToTradeResponse(revision=self._revision)

    async def propose_change(
        self, request: pb.AuthorityServiceProposeChangeRequest, caller: Identity
    ) -> pb.AuthorityServiceProposeChangeResponse:
        proposal = await self._desk.propose(caller.member, request.change)
        return pb.AuthorityServiceProposeChangeResponse(proposal=proposal, revision=self._revision)

    async def list_proposals(
        self, request: pb.AuthorityServiceListProposalsRequest, caller: Identity
    ) -> pb.AuthorityServiceListProposalsResponse:
        found = proposals.listed(self._authority.database, caller.member)
        return pb.AuthorityServiceListProposalsResponse(proposals=found, revision=self._revision)

    async def follow(
        self, request: pb.AuthorityServiceFollowRequest, caller: Identity
    ) -> AsyncIterator[pb.AuthorityServiceFollowResponse]:
        after = feed.check_cursor(request.after_revision)
        await self._writer.roll_call.wait()  # a head would vouch for a log that may be short
        with self._overview.followed_by(caller.member):
            while True:
                head = self._authority.head()
                entries = self._authority.log.page(after, self._revision)
                caught_up = (after := after + len(entries)) >= self._revision
                yield pb.AuthorityServiceFollowResponse(page=FeedPage(entries=entries, head=head))
                if caught_up:
                    await self._wait_beyond(after, entries)

    async def get_snapshot(
        self, request: pb.AuthorityServiceGetSnapshotRequest, caller: Identity
    ) -> AsyncIterator[pb.AuthorityServiceGetSnapshotResponse]:
        for part in feed.snapshot_parts(self._authority.log):
            yield pb.AuthorityServiceGetSnapshotResponse(part=part)
