"""An administrator's console: members, load and proposals, and the calls that close and decide."""

import asyncio
import time
from collections import Counter
from functools import partial
from typing import Any

from airlane.v1.admin_pb2 import AdminServiceGetStatusResponse
from airlane.v1.network_pb2 import PROPOSAL_STATE_PENDING, Line, Network, Proposal
from airlane_client.console.backend import POLL_TIMEOUT_S, Backend, RequestBody, checked
from airlane_client.console.chart import Place
from airlane_client.rpc.admin import AdminClient
from airlane_core.encoding.wire import to_plain
from airlane_core.model.errors import AirlaneError, InvalidInputError
from airlane_core.model.legs import US_PER_S
from airlane_core.model.times import PROOF_TIMEOUT_S
from airlane_core.rpc.tasks import until_one_ends
from airlane_core.trust.profile import Profile

_LOAD_PERIOD, _DELAY_PERIOD = ("now", "now+10m"), ("now-10m", "now+10m")
# Counting takes the authority's own thread, so it is asked to spend only this share on it.
_LOAD_SHARE = 0.05
_LOAD_LASTS_S = 5.0
_BUSIEST_LANES = 5


class AdministratorBackend(Backend):
    role = "administrator"

    def __init__(self, profile: Profile) -> None:
        super().__init__(profile)
        self._client = AdminClient(profile)
        self._prover = AdminClient(profile, timeout_s=PROOF_TIMEOUT_S)
        self._poller = AdminClient(profile, timeout_s=POLL_TIMEOUT_S)
        self._proposals_shown: tuple[int, list[Proposal]] | None = None
        self._revision = 0
        self.actions = {
            "preview": partial(self._close_lanes, dry_run=True),
            "close": partial(self._close_lanes, dry_run=False),
            "reopen": self._reopen,
            "decide": self._decide,
        }

    async def close(self) -> None:
        self._client.close()
        self._prover.close()
        self._poller.close()

    async def _network(self, edition: int | None = None) -> Network:
        try:
            return await asyncio.to_thread(self._client.network, edition=edition)
        except AirlaneError as error:
            if type(error) is not AirlaneError:
                raise
            raise AirlaneError(f"it may be too old for the console; it said: {error}") from None

    async def _streets(self) -> list[Line]:
        return await asyncio.to_thread(self._client.streets)

    async def _follow(self) -> None:
        await self._poll()
        await until_one_ends(self._keep_polling(self._poll), self._keep_load())

    async def _poll(self) -> None:
        status = await asyncio.to_thread(self._poller.status)
        await self._show_airspace(status.network_version, status.blocks, status.editions)
        self._show_sources(status.members)
        self._revision = status.revision
        shown = {"name": "administrator", "held": status.held_because, "members": _members(status)}
        self.page.put("state", "status", shown)
        proposals = await asyncio.to_thread(self._poller.proposals)
        pending = [it for it in proposals if it.state == PROPOSAL_STATE_PENDING]
        if (status.network_version, pending) != self._proposals_shown:
            self._proposals_shown = status.network_version, pending
            self.page.replace("proposals", {it.id: self.chart.proposal(it) for it in pending})

    async def _keep_load(self) -> None:
        while True:
            began_s, revision = time.monotonic(), self._revision
            load = await asyncio.to_thread(self._client.lane_load, between=_LOAD_PERIOD)
            self.page.put("state", "load", list(load.items()))
            busiest = [
                {"lane": lane, "where": self.chart.names.where([lane]), "flights": flights}
                for lane, flights in Counter(load).most_common(_BUSIEST_LANES)
            ]
            self.page.put("state", "busiest", busiest)
            if self.chart.network.HasField("chart"):
                delays = await asyncio.to_thread(self._client.launch_delays, between=_DELAY_PERIOD)
                self.page.put("state", "delays", self.chart.delays(delays))
            await asyncio.sleep(min((time.monotonic() - began_s) / _LOAD_SHARE, _LOAD_LASTS_S))
            while revision == self._revision and time.monotonic() - began_s < _LOAD_LASTS_S:
                await asyncio.sleep(0.05)

    async def _close_lanes(self, body: RequestBody, *, dry_run: bool) -> dict[str, Any]:
        period = body.between() if "end" in body else body.span_us()
        answer = await asyncio.to_thread(
            self._prover.close_lanes,  # a large closure takes as long as a proof
            between=period,
            polygons=[self.chart.polygon([_corner(it) for it in body.get("corners", list)])],
            reason=body.get("reason", str),
            dry_run=dry_run,
        )
        return {
            **period._asdict(),
            "lanes": list(answer.block.lanes),
            "revoked": answer.revoked,
            "warned": answer.warned,
        }

    async def _reopen(self, body: RequestBody) -> dict[str, Any]:
        await asyncio.to_thread(self._client.reopen, body.get("id", str))
        return {}

    async def _decide(self, body: RequestBody) -> dict[str, Any]:
        approve, reason = body.get("approve", bool), body.get("reason", str)
        decided = await asyncio.to_thread(
            self._prover.decide, body.get("id", str), approve=approve, reason=reason
        )
        return {"network_version": decided.network_version}


def _corner(value: Any) -> Place:
    if len(pair := checked(value, list, "a corner")) != 2:
        raise InvalidInputError("a corner must be two numbers")
    return checked(pair[0], float, "a corner"), checked(pair[1], float, "a corner")


def _members(status: AdminServiceGetStatusResponse) -> list[dict[str, Any]]:
    budgets = {it.uss: int(it.left) for it in status.budgets}
    with_priority = {it.name for it in status.members.members if it.priority}
    return [
        {
            "name": it.uss,
            "connected": it.connected,
            "followed_us": None if it.connected else it.followed_us or None,
            "clock_skew_s": round(it.clock_skew_us / US_PER_S),
            "alarms": [to_plain(alarm) for alarm in it.alarms],
            "probes_left": budgets.get(it.uss),
            "priority": it.uss in with_priority,
            "is_forked": it.uss in status.forked_members,
        }
        for it in status.health
    ]
