"""The signed member list, with the certificates and keys that are no longer trusted."""

import re

from airlane.v1.common_pb2 import Signed
from airlane.v1.log_pb2 import Member, Members
from airlane_core.encoding.wire import KeyRevocation
from airlane_core.model.errors import InvalidInputError, NotFoundError, RefusedError
from airlane_node.authority.state.transaction import Transaction
from airlane_node.ledger.state import Ledger
from airlane_node.transport.identity import Identity
from airlane_node.transport.settings import split_address


def _draft(transaction: Transaction) -> Members:
    return Members.FromString(transaction.ledger.members.SerializeToString())


def _with(transaction: Transaction, member: Member) -> None:
    current, draft = transaction.ledger.members.members, _draft(transaction)
    if member not in current:
        others = [it for it in current if it.name != member.name]
        del draft.members[:]
        draft.members.extend(sorted([*others, member], key=lambda it: it.name))
        transaction.set_members(draft)


def is_entered(ledger: Ledger, caller: Identity, address: str) -> bool:
    known = ledger.member(caller.member)
    has_address = known is not None and known.address == address
    return has_address and ledger.revoked_serials.issuperset(caller.replaced_serials)


def enter(transaction: Transaction, caller: Identity, address: str) -> None:
    split_address(address)
    for serial in caller.replaced_serials:
        revoke_certificate(transaction, serial)
    known = transaction.ledger.member(uss := caller.member)
    _with(transaction, Member(name=uss, address=address, priority=bool(known and known.priority)))


def require_member(transaction: Transaction, uss: str) -> Member:
    if (known := transaction.ledger.member(uss)) is None:
        raise NotFoundError(f"no member named {uss!r:.60} has joined")
    return known


def set_priority(transaction: Transaction, uss: str, granted: bool) -> None:
    address = require_member(transaction, uss).address
    _with(transaction, Member(name=uss, address=address, priority=granted))


def revoke_certificate(transaction: Transaction, serial: str) -> None:
    digits = serial.strip().replace(":", "")
    if not re.fullmatch(r"[0-9A-Fa-f]{1,40}", digits):
        raise InvalidInputError(f"{serial!r:.60} is not a serial number in hexadecimal")
    serials = sorted({*transaction.ledger.revoked_serials, f"{int(digits, 16):x}"})
    if len(serials) > len(transaction.ledger.revoked_serials):
        draft = _draft(transaction)
        draft.revoked_serials[:] = serials
        transaction.set_members(draft)


def revoke_key(transaction: Transaction, signed: Signed) -> None:
    """Only from a revision after all that the key truly signed, or the log itself would be void."""
    stated = transaction.ledger.trust.open_from_root(signed, KeyRevocation)
    if signed in transaction.ledger.members.disowned_keys:
        return
    if stated.key_id == transaction.key_id:
        raise RefusedError(f"the authority still signs with {stated.key_id}; rotate the key first")
    log, tip = transaction.log, transaction.ledger.tip.revision
    last = tip
    while last >= stated.from_revision and (it := log.entry(last)) and it.key_id != stated.key_id:
        last -= 1
    if last >= stated.from_revision:
        raise RefusedError(
            f"the authority itself may have signed revision {last} with {stated.key_id}; "
            f"revoke it from revision {last + 1}"
        )
    if stated.from_revision > tip + 1:
        raise RefusedError(
            f"the log ends at revision {tip}, so revoke the key from revision {tip + 1} or before"
        )
    draft = _draft(transaction)
    draft.disowned_keys.append(signed)
    transaction.set_members(draft)
