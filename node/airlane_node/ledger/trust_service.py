"""TrustService, which both servers offer."""

from collections.abc import Callable

from airlane.v1 import trust_pb2 as pb
from airlane_node.ledger.state import Ledger


class TrustServicer:
    PROTO_FILE = pb.DESCRIPTOR

    def __init__(self, ledger: Callable[[], Ledger]) -> None:
        self._ledger = ledger

    async def get_withdrawals(
        self, request: pb.GetWithdrawalsRequest, caller: object
    ) -> pb.GetWithdrawalsResponse:
        ledger = self._ledger()
        ledger.require_log()
        return pb.GetWithdrawalsResponse(
            revoked_serials=ledger.members.revoked_serials,
            disowned_keys=ledger.members.disowned_keys,
            revision=ledger.tip.revision,
        )
