"""Each member's budget of probes, and the grid on which it is answered.

Every booking and every probe has a due, at the time that it is about. A member's flights in one
clock hour earn it credit, which pays only for probes about that hour. So nothing can be saved up,
or borrowed from next month. The credit is capped by how much the other members fly in that hour, so
false flights cannot buy many looks at each of theirs. The balance pays for what credit does not.
"""

import hashlib
import logging
import math
from collections.abc import Iterable
from dataclasses import astuple, dataclass, fields
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

from airlane.v1 import reservation_pb2 as states
from airlane.v1.admin_pb2 import ProbeBudget
from airlane_core.encoding.wire import FederationSettings
from airlane_core.model.errors import InvalidInputError, LimitError, RefusedError
from airlane_core.model.legs import US_PER_S
from airlane_core.trust.reservation import FLYING_STATES
from airlane_node.authority.state.booking_store import Booking
from airlane_node.authority.state.schema import GRID_KEY
from airlane_node.scheduling.policies import EXACT_TIMES, Grid
from airlane_node.storage.database import Database, upsert

MAX_GRANT = 10_000_000
# The cap on one hour's credit: so many probes, and so many more for each flight of another member.
CREDIT_CAP, CREDIT_CAP_PER_RIVAL_FLIGHT = 50, 1
# Stored amounts are in millionths of a probe.
_PROBE = 1_000_000
_HOUR_US = 3_600 * US_PER_S
# An aircraft that left on time may be reported a little later.
_NO_SHOW_US = 10 * US_PER_S
# In a due's `is_held`. A lone probe had no other member's flight to find, so the cap spares it.
_PROBED, _HELD, _PROBED_ALONE = 0, 1, 2
_ENOUGH = 2**62
_log = logging.getLogger(__name__)


@dataclass(slots=True)
class _Account:
    balance: int
    settled_us: int
    flown: int = 0
    probes: int = 0
    turned_away: int = 0
    turned_away_us: int = 0


class _Hour(NamedTuple):
    """A member's probes about one clock hour."""

    start_us: int
    probes: int
    lone_probes: int


_COLUMNS = [it.name for it in fields(_Account)]
_SAVE_ACCOUNT = upsert("accounts", ["uss"], _COLUMNS)
_SAVE_DUE = upsert("dues", ["uss", "id"], ["due_us", "worth", "is_held"])
_ADD_PROBE = (
    "INSERT INTO dues (uss, id, due_us, worth, is_held) VALUES (?, ?, ?, ?, ?)"
    " ON CONFLICT (uss, id) DO NOTHING"
)
_RIVALS = "uss IN (SELECT uss FROM accounts WHERE uss <> ?)"
# A booking that was flown, or may yet be.
_FLIGHT = f"is_held = {_HELD} AND (worth > 0 OR worth < 0 AND due_us > ?)"
# The probes that are not yet paid for. A booking that was never flown is one.
_UNPAID = (
    "SELECT id, due_us, is_held FROM dues WHERE uss = ? AND worth < 0"
    f" AND is_held IN ({_PROBED}, {_PROBED_ALONE}) UNION ALL SELECT id, due_us, is_held FROM dues"
    f" WHERE uss = ? AND worth < 0 AND is_held = {_HELD} AND due_us <= ?"
)
_UNPAID_BY_HOUR = (
    f"SELECT due_us / {_HOUR_US}, is_held, count(*) FROM ({_UNPAID}) AS unpaid GROUP BY 1, 2"
    " ORDER BY 1"
)
_PAY = (
    f"UPDATE dues SET worth = 0 WHERE uss = ? AND id IN (SELECT id FROM ({_UNPAID}) AS unpaid"
    " WHERE due_us >= ? AND due_us < ? ORDER BY is_held, id LIMIT ?)"
)


def _id_of(question: bytes) -> str:
    return f"?{question.hex()}"  # as no booking's id can be


class Budgets:
    """As of one instant. Where the federation sets no budget, nothing is counted or refused."""

    def __init__(self, database: Database, settings: FederationSettings, now_us: int) -> None:
        self._database, self._terms, self._now_us = database, settings.probing, now_us
        self.is_kept = settings.HasField("probing")
        self._earned = round(self._terms.earned_per_flight * _PROBE)
        self._solvent: set[str] = set()
        self._grids: dict[str, Grid] = {}

    def grid_of(self, uss: str) -> Grid:
        if not self.is_kept:
            return EXACT_TIMES
        if uss not in self._grids:
            digest = hashlib.sha256(f"{self._database.meta(GRID_KEY)} {uss}".encode()).digest()
            step_us = self._terms.grid_us
            self._grids[uss] = Grid(step_us, int.from_bytes(digest) % step_us)
        return self._grids[uss]

    def require_some(self, uss: str) -> None:
        if not self.is_kept or uss in self._solvent:
            return
        account, hours = self._settled(uss), self._hours(uss)
        needs_credit = account.balance < _PROBE * (1 + sum(it.probes for it in hours))
        if needs_credit and self._left(uss, account, hours) < _PROBE:
            if account.turned_away_us < self._now_us - _HOUR_US:
                _log.warning("%s has used up its budget of probes", uss)
            account.turned_away, account.turned_away_us = account.turned_away + 1, self._now_us
            self._save(uss, account)
            raise LimitError(
                f"{uss} has used up its budget for refusals, cancellations, moves and bookings "
                f"never flown. {self._terms.refill_per_hour:g} come back each hour, and the "
                "administrator can grant more"
            )
        self._solvent.add(uss)

    def spend(self, uss: str, question: bytes, about_us: int) -> None:
        """The same question is paid for once, so a retry or a lost reply costs nothing more."""
        if self.is_kept:
            self._database.rows(_ADD_PROBE, [uss, _id_of(question), *self._probe(uss, about_us)])

    def spend_in_each_hour(self, uss: str, question: bytes, times_us: Iterable[int]) -> None:
        """Or a question about a busy hour could be paid for with a quiet one's credit."""
        for number, time_us in enumerate({it // _HOUR_US: it for it in times_us}.values()):
            self.spend(uss, question + bytes(number), time_us)

    def spend_on_period(self, uss: str, question: bytes, start_us: int, end_us: int) -> None:
        """Likewise, no other hour than the present pays for a long period."""
        self.spend(uss, question, end_us if end_us - start_us <= _HOUR_US else self._now_us)

    def has_spent(self, uss: str, question: bytes) -> bool:
        sql = "SELECT 1 FROM dues WHERE uss = ? AND id = ?"
        return self.is_kept and bool(self._database.rows(sql, [uss, _id_of(question)]))

    def hold(self, booking: Booking) -> None:
        """For a slot newly given, which costs a probe unless it is flown."""
        if self.is_kept:
            stated, due_us = booking.stated, booking.launch_us + _NO_SHOW_US
            self._database.rows(_SAVE_DUE, [stated.uss, stated.id, due_us, -_PROBE, _HELD])

    def follow(self, before: Booking, after: Booking) -> None:
        """A due that is settled stays so: no later change of state earns a second time."""
        if not self.is_kept:
            return
        was, stated = before.stated.state, after.stated
        if stated.state in FLYING_STATES:
            due = before.launch_us + _NO_SHOW_US, self._earned, _HELD
        elif stated.state == states.BOOKING_STATE_BOOKED:
            due = after.launch_us + _NO_SHOW_US, -_PROBE, _HELD
        elif was == states.BOOKING_STATE_REVOKED:
            return
        elif stated.state == states.BOOKING_STATE_REVOKED:
            # A member can bring a revocation on itself only by reporting a risk, or withdrawing.
            is_blameless = stated.cause not in (states.CAUSE_AT_RISK, states.CAUSE_NOT_READY)
            due = before.launch_us, self._earned if is_blameless else 0, _HELD
        elif was in FLYING_STATES and 2 * self._now_us >= before.launch_us + before.land_us:
            return
        else:  # cancelled, or ended before it could have got half way
            due = self._probe(stated.uss, before.launch_us)
        self._database.rows(
            "UPDATE dues SET due_us = ?, worth = ?, is_held = ? WHERE uss = ? AND id = ?",
            [*due, stated.uss, stated.id],
        )

    def grant(self, uss: str, probes: int) -> None:
        if not self.is_kept:
            raise RefusedError("this federation keeps no budget of probes")
        if not 1 <= probes <= MAX_GRANT:
            raise InvalidInputError(f"a grant is of 1 to {MAX_GRANT:,} probes, not {probes}")
        account = self._settled(uss)
        owed = sum(self._shortfall(uss, it) for it in self._hours(uss))
        account.balance = max(account.balance, probes * _PROBE + owed)
        self._save(uss, account)

    def standing(self, uss: str) -> ProbeBudget:
        account, hours = self._stored(uss) or self._new_account(), self._hours(uss)
        return ProbeBudget(
            uss=uss,
            left=round(self._left(uss, account, hours) / _PROBE, 2),
            flown=account.flown + self._flights("uss = ?", uss, 0, self._now_us + 1),
            held=self._flights("uss = ?", uss, self._now_us + 1, _ENOUGH),
            probes=account.probes + sum(it.probes for it in hours),
            turned_away=account.turned_away,
            turned_away_us=account.turned_away_us or None,
        )

    def _probe(self, uss: str, about_us: int) -> tuple[int, int, int]:
        self._solvent.discard(uss)
        has_rival = self._flights(_RIVALS, uss, about_us - _HOUR_US, about_us + _HOUR_US, most=1)
        return about_us, -_PROBE, _PROBED if has_rival else _PROBED_ALONE

    def _flights(
        self, whose: str, uss: str, from_us: int, until_us: int, most: int = _ENOUGH
    ) -> int:
        """Counting is the slow part, so it stops at the `most` that could matter."""
        count: int = self._database.value(
            f"SELECT count(*) FROM (SELECT 1 FROM dues WHERE {whose} AND {_FLIGHT}"
            " AND due_us >= ? AND due_us < ? LIMIT ?) AS flights",
            [uss, self._now_us, from_us, until_us, most],
        )
        return count

    def _hours(self, uss: str) -> list[_Hour]:
        rows = self._database.rows(_UNPAID_BY_HOUR, [uss, uss, self._now_us])
        hours = []
        for hour, same in groupby(rows, itemgetter(0)):
            counts = {kind: count for _, kind, count in same}
            hours.append(_Hour(hour * _HOUR_US, sum(counts.values()), counts.get(_PROBED_ALONE, 0)))
        return hours

    def _shortfall(self, uss: str, hour: _Hour) -> int:
        """The part of an hour's probes that its credit does not pay for."""
        period, cost = (hour.start_us, hour.start_us + _HOUR_US), hour.probes * _PROBE
        own = self._flights("uss = ?", uss, *period, most=math.ceil(cost / (self._earned or 1)))
        credit, cap = min(own * self._earned, cost), (CREDIT_CAP + hour.lone_probes) * _PROBE
        if credit > cap:
            cap += CREDIT_CAP_PER_RIVAL_FLIGHT * _PROBE * self._flights(_RIVALS, uss, *period)
        return cost - min(credit, cap)

    def _left(self, uss: str, account: _Account, hours: list[_Hour]) -> int:
        balance = account.balance - sum(self._shortfall(uss, it) for it in hours)
        return self._refilled(balance, account.settled_us)

    def _refilled(self, balance: int, since_us: int) -> int:
        refill = self._terms.refill_per_hour * max(self._now_us - since_us, 0) / _HOUR_US
        return max(balance, round(min(balance + refill * _PROBE, self._terms.allowance * _PROBE)))

    def _settled(self, uss: str) -> _Account:
        """Once an hour, the balance pays for what credit has not, and old dues are dropped.

        That is done for all members at once, as each one's dues set the others' cap.
        """
        if (account := self._stored(uss)) is None:
            self._save(uss, account := self._new_account())
        hour_us = self._now_us - self._now_us % _HOUR_US
        if account.settled_us >= hour_us:
            return account
        closed_us, accounts = hour_us - _HOUR_US, {}  # later flights may still be in the air
        for name, *row in self._database.rows(f"SELECT uss, {', '.join(_COLUMNS)} FROM accounts"):
            accounts[name] = it = _Account(*row)
            for hour in self._hours(name):
                owed, paid = self._shortfall(name, hour), hour.probes
                if hour.start_us >= closed_us:
                    owed = (paid := owed // _PROBE) * _PROBE
                    period = hour.start_us, hour.start_us + _HOUR_US
                    self._database.rows(_PAY, [name, name, name, self._now_us, *period, paid])
                it.balance, it.probes = it.balance - owed, it.probes + paid
            it.balance = self._refilled(it.balance, it.settled_us)
            it.settled_us = max(it.settled_us, self._now_us)
            it.flown += self._flights("uss = ?", name, 0, closed_us)
        self._database.rows("DELETE FROM dues WHERE due_us < ?", [closed_us])
        for name, it in accounts.items():
            self._save(name, it)
        return accounts[uss]

    def _stored(self, uss: str) -> _Account | None:
        sql = f"SELECT {', '.join(_COLUMNS)} FROM accounts WHERE uss = ?"
        return _Account(*rows[0]) if (rows := self._database.rows(sql, [uss])) else None

    def _new_account(self) -> _Account:
        return _Account(round(self._terms.allowance * _PROBE), self._now_us)

    def _save(self, uss: str, account: _Account) -> None:
        self._database.rows(_SAVE_ACCOUNT, [uss, *astuple(account)])
