"""EditionService."""

from airlane.v1 import edition_pb2 as pb
from airlane_node.authority.operations import editions
from airlane_node.authority.writing.committer import Authority
from airlane_node.authority.writing.edition_desk import EditionDesk
from airlane_node.authority.writing.job_queue import Writer
from airlane_node.transport.identity import Identity


class EditionServicer:
    PROTO_FILE = pb.DESCRIPTOR

    def __init__(self, authority: Authority, writer: Writer, desk: EditionDesk) -> None:
        self._authority, self._writer, self._desk = authority, writer, desk

    @property
    def _revision(self) -> int:
        return self._authority.ledger.tip.revision

    async def get_edition_effect(
        self, request: pb.GetEditionEffectRequest, caller: Identity
    ) -> pb.GetEditionEffectResponse:
        effect, _, _ = await self._desk.effect_of(request.draft)
        return pb.GetEditionEffectResponse(effect=effect, revision=self._revision)

    async def publish_edition(
        self, request: pb.PublishEditionRequest, caller: Identity
    ) -> pb.PublishEditionResponse:
        effect = await self._desk.publish(request.draft)
        charter = self._authority.ledger.editions[-1].signed_settings
        return pb.PublishEditionResponse(charter=charter, effect=effect, revision=self._revision)

    async def withdraw_edition(
        self, request: pb.WithdrawEditionRequest, caller: Identity
    ) -> pb.WithdrawEditionResponse:
        await self._writer.submit("", lambda it: editions.withdraw(it, request.edition))
        return pb.WithdrawEditionResponse(revision=self._revision)
