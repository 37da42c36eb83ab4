"""Who may report other traffic, and the alarms about them.

Both are in the signed member list, so every member has them. When each source was last heard
changes too often for the log. It is in `meta`, where every replica sees it.
"""

import json
from typing import NamedTuple

from airlane.v1.log_pb2 import Members, TrafficSource
from airlane_core.model.errors import NotAllowedError, NotFoundError
from airlane_core.model.legs import US_PER_S
from airlane_node.authority.operations import blocking, membership
from airlane_node.authority.state.transaction import Transaction
from airlane_node.ledger.state import Ledger
from airlane_node.storage.database import Database
from airlane_node.transport.identity import Identity, Role, check_member_name

SILENT_AFTER_US = 15 * US_PER_S
NOTED_EVERY_US = 3 * US_PER_S
# So that a flood which comes and goes raises one alarm, and not a log entry each time.
_FLOOD_LINGERS_US = 30 * US_PER_S
_HEARD_KEY = "traffic_heard"


class Heard(NamedTuple):
    reported_us: int = 0
    flooded_us: int = 0


def source_name(name: str, *, is_member: bool) -> str:
    """As a block's `source` has it. A feed and a member may have the same name."""
    return f"{'member' if is_member else 'feed'} {name}"


def _name_of(source: TrafficSource) -> str:
    return source_name(source.name, is_member=source.is_member)


def source_of(caller: Identity) -> str:
    if caller.role is Role.EMERGENCY:
        return f"emergency service {caller.member}"
    return source_name(caller.member, is_member=caller.role is not Role.FEED)


def require_allowed(ledger: Ledger, source: str) -> None:
    if source not in map(_name_of, ledger.members.traffic_sources):
        raise NotAllowedError(
            f"the {source} may not report traffic; an administrator can allow that with "
            f"airlane admin allow-traffic --{source}"
        )


def allow(transaction: Transaction, name: str, *, is_member: bool) -> None:
    """Allowing it again clears its alarms, and it is not watched until it next reports."""
    if is_member:
        membership.require_member(transaction.ledger, name)
    source = TrafficSource(name=check_member_name(name), is_member=is_member)
    _set(transaction, [*_others(transaction.ledger, _name_of(source)), source])
    _note(transaction.database, _name_of(source), None)


def disallow(transaction: Transaction, name: str, *, is_member: bool, lift_blocks: bool) -> None:
    source, ledger = source_name(name, is_member=is_member), transaction.ledger
    others = _others(ledger, source)
    blocks = [it.id for it in ledger.blocks.values() if lift_blocks and it.source == source]
    if len(others) == len(ledger.members.traffic_sources) and not blocks:
        raise NotFoundError(f"{source!r:.60} is not among the sources of traffic")
    _set(transaction, others)
    _note(transaction.database, source, None)
    for block_id in blocks:
        blocking.lift(transaction, block_id)


def heard(database: Database) -> dict[str, Heard]:
    return {name: Heard(*it) for name, it in json.loads(database.meta(_HEARD_KEY) or "{}").items()}


def note_report(transaction: Transaction, source: str, is_flooded: bool) -> None:
    require_allowed(transaction.ledger, source)
    before, now_us = heard(transaction.database).get(source, Heard()), transaction.now_us
    _note(transaction.database, source, Heard(now_us, now_us if is_flooded else before.flooded_us))
    set_alarms(transaction, only=source)


def with_alarms(
    ledger: Ledger, database: Database, now_us: int, only: str = ""
) -> list[TrafficSource]:
    """The sources as the member list should now have them."""
    times, sources = heard(database), []
    for it in ledger.members.traffic_sources:
        if only in ("", _name_of(it)) and (last := times.get(_name_of(it))):
            flooded_us = it.flooded_since_us or last.flooded_us
            is_silent = now_us - last.reported_us > SILENT_AFTER_US
            it = TrafficSource(
                name=it.name,
                is_member=it.is_member,
                is_live=True,
                silent_since_us=last.reported_us if is_silent else 0,
                flooded_since_us=flooded_us if now_us - last.flooded_us < _FLOOD_LINGERS_US else 0,
            )
        sources.append(it)
    return sources


def set_alarms(transaction: Transaction, only: str = "") -> None:
    ledger, database = transaction.ledger, transaction.database
    _set(transaction, with_alarms(ledger, database, transaction.now_us, only))


def _others(ledger: Ledger, source: str) -> list[TrafficSource]:
    return [it for it in ledger.members.traffic_sources if _name_of(it) != source]


def _set(transaction: Transaction, sources: list[TrafficSource]) -> None:
    draft = Members.FromString(transaction.ledger.members.SerializeToString())
    del draft.traffic_sources[:]
    draft.traffic_sources.extend(sorted(sources, key=_name_of))
    if draft != transaction.ledger.members:
        transaction.entry.set_members(draft)


def _note(database: Database, source: str, times: Heard | None) -> None:
    known = {**heard(database), source: times}
    database.set_meta(_HEARD_KEY, json.dumps({name: it for name, it in known.items() if it}))
