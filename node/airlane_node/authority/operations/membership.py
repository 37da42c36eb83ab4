"""The signed member list, with the certificates and keys that are no longer trusted."""

import re

from airlane.v1.authority_pb2 import JoinRequest
from airlane.v1.common_pb2 import Signed
from airlane.v1.log_pb2 import Member, Members
from airlane_core.encoding.wire import KeyRevocation
from airlane_core.model.errors import InvalidInputError, NotFoundError, RefusedError
from airlane_node.authority.state.entry_draft import EntryDraft
from airlane_node.ledger.state import Ledger
from airlane_node.transport.identity import Identity
from airlane_node.transport.settings import split_address


def _draft(ledger: Ledger) -> Members:
    return Members.FromString(ledger.members.SerializeToString())


def _with(entry: EntryDraft, member: Member) -> None:
    current, draft = entry.ledger.members.members, _draft(entry.ledger)
    if member not in current:
        others = [it for it in current if it.name != member.name]
        del draft.members[:]
        draft.members.extend(sorted([*others, member], key=lambda it: it.name))
        entry.set_members(draft)


def is_entered(ledger: Ledger, caller: Identity, request: JoinRequest) -> bool:
    known = ledger.member(caller.member)
    is_known = known is not None and known == _joined(ledger, caller, request)
    return is_known and ledger.revoked_serials.issuperset(caller.replaced_serials)


def _joined(ledger: Ledger, caller: Identity, request: JoinRequest) -> Member:
    known = ledger.member(caller.member)
    return Member(
        name=caller.member,
        address=request.address,
        priority=bool(known and known.priority),
        reads_editions=request.reads_editions,
    )


def enter(entry: EntryDraft, caller: Identity, request: JoinRequest) -> None:
    split_address(request.address)
    for serial in caller.replaced_serials:
        revoke_certificate(entry, serial)
    _with(entry, _joined(entry.ledger, caller, request))


def require_member(ledger: Ledger, uss: str) -> Member:
    if (known := ledger.member(uss)) is None:
        raise NotFoundError(f"no member named {uss!r:.60} has joined")
    return known


def set_priority(entry: EntryDraft, uss: str, granted: bool) -> None:
    member = Member.FromString(require_member(entry.ledger, uss).SerializeToString())
    member.priority = granted
    _with(entry, member)


def revoke_certificate(entry: EntryDraft, serial: str) -> None:
    digits = serial.strip().replace(":", "")
    if not re.fullmatch(r"[0-9A-Fa-f]{1,40}", digits):
        raise InvalidInputError(f"{serial!r:.60} is not a serial number in hexadecimal")
    serials = sorted({*entry.ledger.revoked_serials, f"{int(digits, 16):x}"})
    if len(serials) > len(entry.ledger.revoked_serials):
        draft = _draft(entry.ledger)
        draft.revoked_serials[:] = serials
        entry.set_members(draft)


def revoke_key(entry: EntryDraft, signed: Signed) -> None:
    """Only from a revision after all that the key truly signed, or the log itself would be void."""
    stated = entry.ledger.trust.open_from_root(signed, KeyRevocation)
    if signed in entry.ledger.members.disowned_keys:
        return
    if stated.key_id == entry.key_id:
        raise RefusedError(f"the authority still signs with {stated.key_id}; rotate the key first")
    log, tip = entry.log, entry.ledger.tip.revision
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
    draft = _draft(entry.ledger)
    draft.disowned_keys.append(signed)
    entry.set_members(draft)
