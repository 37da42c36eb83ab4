"""An emergency service's console: the closures and other traffic, and its own circles."""

import asyncio
from typing import Any

from airlane.v1.network_pb2 import Line, Network
from airlane_client.console.backend import POLL_TIMEOUT_S, Backend, RequestBody
from airlane_client.rpc.traffic import TrafficClient
from airlane_core.trust.profile import Profile


class EmergencyBackend(Backend):
    role = "emergency"

    def __init__(self, profile: Profile) -> None:
        super().__init__(profile)
        self._client = TrafficClient(profile)
        self._poller = TrafficClient(profile, timeout_s=POLL_TIMEOUT_S)
        self._streets_read: list[Line] = []
        self.actions = {"close": self._close_circle, "reopen": self._reopen}

    async def close(self) -> None:
        self._client.close()
        self._poller.close()

    async def _network(self, edition: int | None = None) -> Network:
        network, self._streets_read = await asyncio.to_thread(self._client.map)
        return network

    async def _streets(self) -> list[Line]:
        return self._streets_read

    async def _follow(self) -> None:
        await self._keep_polling(self._poll)

    async def _poll(self) -> None:
        airspace = await asyncio.to_thread(self._poller.airspace)
        await self._show_airspace(airspace.network_version, airspace.blocks)
        self.page.put("state", "status", {"name": airspace.source})

    async def _close_circle(self, body: RequestBody) -> dict[str, Any]:
        centre = self.chart.polygon([(body.get("north", float), body.get("east", float))])
        answer = await asyncio.to_thread(
            self._client.close_circle,
            degrees=next(((it.latitude_deg, it.longitude_deg) for it in centre.corners), None),
            metres=next(((it.east_m, it.north_m) for it in centre.plane_corners), None),
            radius_m=body.get("radius_m", float),
            between=(period := body.span_us()),
            reason=body.get("reason", str),
        )
        return {**period._asdict(), "revoked": answer.revoked, "warned": answer.warned}

    async def _reopen(self, body: RequestBody) -> dict[str, Any]:
        await asyncio.to_thread(self._client.reopen_circle, body.get("id", str))
        return {}
