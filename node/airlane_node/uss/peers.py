"""The other nodes: comparing heads with them, and catching up from them."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing
from dataclasses import dataclass

from airlane.v1 import peer_pb2 as pb
from airlane.v1.authority_pb2 import AuthorityServiceGetSnapshotResponse
from airlane.v1.log_pb2 import SnapshotPart
from airlane_core.model.errors import (
    AirlaneError,
    CompactedError,
    UnavailableError,
    VerificationError,
)
from airlane_core.rpc.connection import Response
from airlane_core.trust.profile import uss_server_name
from airlane_node.transport.credentials import Credentials
from airlane_node.transport.link import Link
from airlane_node.transport.process import Tasks
from airlane_node.uss.authority_link import AuthorityLink
from airlane_node.uss.replica.alarms import Alarms
from airlane_node.uss.replica.log_copy import ForkError, Replica

_Part = AuthorityServiceGetSnapshotResponse | pb.PeerServiceGetSnapshotResponse
PEER_TIMEOUT_S = 2.0
# A peer is often ahead for a moment; only a lead that lasts is worth fetching.
_PATIENCE_S = 0.5
# After this long, a source must have kept up this rate, so that one that drips is given up.
_FREE_S, _LEAST_BYTES_PER_S = 300.0, 10_000


async def _at_pace(stream: AsyncGenerator[Response, None]) -> AsyncGenerator[Response, None]:
    now_s = asyncio.get_running_loop().time
    due_s = now_s() + _FREE_S
    async with aclosing(stream) as responses:
        async for response in responses:
            if now_s() > (due_s := due_s + response.ByteSize() / _LEAST_BYTES_PER_S):
                raise UnavailableError("the log comes too slowly from this server")
            yield response


async def snapshot_parts(stream: AsyncGenerator[_Part, None]) -> AsyncIterator[SnapshotPart]:
    async with aclosing(_at_pace(stream)) as responses:
        async for response in responses:
            yield response.part


@dataclass
class Peers:
    credentials: Credentials
    # Members to ask before the signed member list is known, by name.
    first_addresses: dict[str, str]
    replica: Replica
    alarms: Alarms
    authority: AuthorityLink
    tasks: Tasks

    def __post_init__(self) -> None:
        self._links: dict[str, Link] = {}
        self._busy: set[str] = set()

    def links(self) -> dict[str, Link]:
        listed = {it.name: it.address for it in self.replica.ledger.members.members if it.address}
        addresses = {**self.first_addresses, **listed}
        for name, link in list(self._links.items()):
            if link.addresses != [addresses.get(name)]:  # it has moved
                self.tasks.spawn(self._links.pop(name).close())
        for name, address in addresses.items():
            if name != self.credentials.identity.member and name not in self._links:
                server_name = uss_server_name(name)
                self._links[name] = Link(self.credentials, [address], server_name)
        return self._links

    def gossip(self) -> None:
        """One round of checks on the log: against each peer's, and against our own flights."""
        for name, link in self.links().items():
            if name not in self._busy:
                self._busy.add(name)
                self.tasks.spawn(self._visit(name, link))

    async def _visit(self, name: str, link: Link) -> None:
        try:
            # Being away is no fault, and a fork is the authority's, which has its own alarm.
            await self._compare(link)
        except VerificationError as error:
            if not isinstance(error, ForkError):
                message = f"the peer {name} sent a false log: {error}"
                self.alarms.sound(message, subject=f"peer {name}")
        except AirlaneError:
            return
        finally:
            self._busy.discard(name)

    async def _compare(self, link: Link) -> None:
        replica = self.replica
        request = pb.CompareHeadsRequest(head=replica.head)
        response = await link.call(request, pb.CompareHeadsResponse, PEER_TIMEOUT_S)
        if response.HasField("contradiction"):
            replica.compare(response.contradiction, relayed=True)
        if not response.HasField("head"):
            return
        theirs = replica.compare(response.head, relayed=True)
        await replica.reach(theirs, _PATIENCE_S if self.authority.is_connected else 0)
        if replica.revision < theirs:
            try:
                await self._read_log(link)
            except CompactedError:
                asked = pb.PeerServiceGetSnapshotRequest()
                parts = snapshot_parts(link.stream(asked, pb.PeerServiceGetSnapshotResponse))
                await replica.take_snapshot(parts, relayed=True)
                await self._read_log(link)
            if replica.revision < theirs:
                raise VerificationError(
                    f"it has revision {theirs} but withheld the entries after {replica.revision}"
                )

    async def _read_log(self, link: Link) -> None:
        request = pb.PeerServiceReadLogRequest(after_revision=self.replica.revision)
        stream = link.stream(request, pb.PeerServiceReadLogResponse)
        async with aclosing(_at_pace(stream)) as responses:
            async for response in responses:
                self.replica.take(response.page, relayed=True)

    async def close(self) -> None:
        for link in self._links.values():
            await link.close()
