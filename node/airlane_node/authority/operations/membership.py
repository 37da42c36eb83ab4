"""The signed member list."""

import re

from airlane.v1.log_pb2 import Member, Members
from airlane_client.model.errors import InvalidInputError, NotFoundError
from airlane_node.authority.state.transaction import Draft
from airlane_node.transport.settings import split_address


def _with(draft: Draft, member: Member) -> None:
    current = draft.ledger.members
    if member not in current.members:
        others = [it for it in current.members if it.name != member.name]
        listed = sorted([*others, member], key=lambda it: it.name)
        draft.set_members(Members(members=listed, revoked_serials=current.revoked_serials))


def enter(draft: Draft, uss: str, address: str) -> None:
    split_address(address)
    known = draft.ledger.member(uss)
    _with(draft, Member(name=uss, address=address, priority=bool(known and known.priority)))


def set_priority(draft: Draft, uss: str, granted: bool) -> None:
    known = draft.ledger.member(uss)
    if known is None:
        raise NotFoundError(f"no member named {uss!r:.60} has joined")
    _with(draft, Member(name=uss, address=known.address, priority=granted))


def revoke_certificate(draft: Draft, serial: str) -> None:
    digits = serial.strip().replace(":", "")
    if not re.fullmatch(r"[0-9A-Fa-f]{1,40}", digits):
        raise InvalidInputError(f"{serial!r:.60} is not a serial number in hexadecimal")
    serials = sorted({*draft.ledger.revoked_serials, f"{int(digits, 16):x}"})
    if len(serials) > len(draft.ledger.revoked_serials):
        draft.set_members(Members(members=draft.ledger.members.members, revoked_serials=serials))
