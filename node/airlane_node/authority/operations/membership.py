"""The signed member list."""

import re

from airlane.v1.log_pb2 import Member, Members
from airlane_client.model.errors import InvalidInputError, NotFoundError
from airlane_node.authority.state.transaction import Transaction
from airlane_node.transport.settings import split_address


def _with(transaction: Transaction, member: Member) -> None:
    current = transaction.ledger.members
    if member not in current.members:
        others = [it for it in current.members if it.name != member.name]
        listed = sorted([*others, member], key=lambda it: it.name)
        transaction.set_members(Members(members=listed, revoked_serials=current.revoked_serials))


def enter(transaction: Transaction, uss: str, address: str) -> None:
    split_address(address)
    known = transaction.ledger.member(uss)
    _with(transaction, Member(name=uss, address=address, priority=bool(known and known.priority)))


def set_priority(transaction: Transaction, uss: str, granted: bool) -> None:
    known = transaction.ledger.member(uss)
    if known is None:
        raise NotFoundError(f"no member named {uss!r:.60} has joined")
    _with(transaction, Member(name=uss, address=known.address, priority=granted))


def revoke_certificate(transaction: Transaction, serial: str) -> None:
    digits = serial.strip().replace(":", "")
    if not re.fullmatch(r"[0-9A-Fa-f]{1,40}", digits):
        raise InvalidInputError(f"{serial!r:.60} is not a serial number in hexadecimal")
    serials = sorted({*transaction.ledger.revoked_serials, f"{int(digits, 16):x}"})
    if len(serials) > len(transaction.ledger.revoked_serials):
        transaction.set_members(
            Members(members=transaction.ledger.members.members, revoked_serials=serials)
        )
