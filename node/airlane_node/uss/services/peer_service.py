"""PeerService. It reads only the replica, never the flight store."""

from collections.abc import AsyncIterator

from airlane.v1 import peer_pb2 as pb
from airlane_node.ledger import feed
from airlane_node.transport.identity import Identity
from airlane_node.uss.operations.trading import Trader
from airlane_node.uss.replica.log_copy import ForkError, Replica


class PeerServicer:
    PROTO_FILE = pb.DESCRIPTOR

    def __init__(self, replica: Replica, trader: Trader) -> None:
        self._replica, self._trader = replica, trader

    async def read_log(
        self, request: pb.PeerServiceReadLogRequest, caller: Identity
    ) -> AsyncIterator[pb.PeerServiceReadLogResponse]:
        replica = self._replica
        for page in feed.pages(replica.log, request.after_revision, replica.revision, replica.head):
            yield pb.PeerServiceReadLogResponse(page=page)

    async def get_snapshot(
        self, request: pb.PeerServiceGetSnapshotRequest, caller: Identity
    ) -> AsyncIterator[pb.PeerServiceGetSnapshotResponse]:
        for part in feed.snapshot_parts(self._replica.log):
            yield pb.PeerServiceGetSnapshotResponse(part=part)

    async def compare_heads(
        self, request: pb.CompareHeadsRequest, caller: Identity
    ) -> pb.CompareHeadsResponse:
        try:
            if request.HasField("head"):
                self._replica.compare(request.head, relayed=True)
        except ForkError as fork:
            return pb.CompareHeadsResponse(head=self._replica.head, contradiction=fork.ours)
        return pb.CompareHeadsResponse(head=self._replica.head)

    async def ask_to_yield(
        self, request: pb.AskToYieldRequest, caller: Identity
    ) -> pb.AskToYieldResponse:
        self._trader.hear(caller.member, request.offer)
        return pb.AskToYieldResponse()
