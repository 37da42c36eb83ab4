"""Each member's budget of probes, and the grid on which it is answered.

Every booking and every probe has a due, which is settled when the time that it is about has come. A
booking is then worth a share of a probe if it was flown, and costs a whole one if it was not. Until
then its share is lent. The loan pays only for dues still to come, so bookings made for next month
cannot pay for looking at today.
"""

import hashlib
import logging
import math
import secrets
from dataclasses import astuple, dataclass, fields

from airlane.v1 import reservation_pb2 as states
from airlane.v1.admin_pb2 import ProbeBudget
from airlane_core.encoding.wire import FederationSettings
from airlane_core.model.errors import InvalidInputError, LimitError, RefusedError
from airlane_core.model.legs import US_PER_S
from airlane_core.trust.reservation import FLYING_STATES
from airlane_node.authority.state.booking_store import Booking
from airlane_node.scheduling.policies import EXACT_TIMES, Grid
from airlane_node.storage.database import Database, upsert

MAX_GRANT = 10_000_000
# Stored amounts are in millionths of a probe.
_PROBE = 1_000_000
_HOUR_US = 3_600 * US_PER_S
# An aircraft that left on time may be reported a little later.
_NO_SHOW_US = 10 * US_PER_S
_GRID_KEY = "grid_key"
_log = logging.getLogger(__name__)


@dataclass(slots=True)
class _Account:
    balance: int
    settled_us: int
    flown: int = 0
    probes: int = 0
    turned_away: int = 0
    turned_away_us: int = 0


_COLUMNS = [it.name for it in fields(_Account)]
_SAVE_ACCOUNT = upsert("accounts", ["uss"], _COLUMNS)
_SAVE_DUE = upsert("dues", ["uss", "id"], ["due_us", "worth", "is_held"])
_FALLEN_DUE = "FROM dues WHERE uss = ? AND is_held IN (0, 1) AND due_us <= ?"


def draw_grids(database: Database, key: str = "") -> None:
    database.set_meta(_GRID_KEY, key or secrets.token_hex(16))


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
            digest = hashlib.sha256(f"{self._database.meta(_GRID_KEY)} {uss}".encode()).digest()
            step_us = self._terms.grid_us
            self._grids[uss] = Grid(step_us, int.from_bytes(digest) % step_us)
        return self._grids[uss]

    def require_some(self, uss: str) -> None:
        if not self.is_kept or uss in self._solvent:
            return
        account = self._account(uss)
        is_spent = self._left(uss, account, enough=_PROBE) < _PROBE
        if is_spent:
            if account.turned_away_us < self._now_us - _HOUR_US:
                _log.warning("%s has used up its budget of probes", uss)
            account.turned_away, account.turned_away_us = account.turned_away + 1, self._now_us
        self._settle(uss, account)
        if is_spent:
            raise LimitError(
                f"{uss} has used up its budget for refusals, cancellations, moves and bookings "
                f"never flown. Each flight flown earns {self._terms.earned_per_flight:g}, "
                f"{self._terms.refill_per_hour:g} come back each hour, and the administrator can "
                "grant more"
            )
        self._solvent.add(uss)

    def spend(self, uss: str, question: bytes, about_us: int) -> None:
        """The same question is paid for once, so a retry or a lost reply costs nothing more."""
        if self.is_kept:
            self._solvent.discard(uss)
            self._database.rows(_SAVE_DUE, [uss, _id_of(question), about_us, -_PROBE, 0])

    def has_spent(self, uss: str, question: bytes) -> bool:
        sql = "SELECT 1 FROM dues WHERE uss = ? AND id = ?"
        return self.is_kept and bool(self._database.rows(sql, [uss, _id_of(question)]))

    def hold(self, booking: Booking) -> None:
        """For a slot newly given, which costs a probe unless it is flown."""
        if self.is_kept:
            stated, due_us = booking.stated, booking.launch_us + _NO_SHOW_US
            self._database.rows(_SAVE_DUE, [stated.uss, stated.id, due_us, -_PROBE, 1])

    def follow(self, before: Booking, after: Booking) -> None:
        """A due that is settled stays so: no later change of state earns a second time."""
        if not self.is_kept:
            return
        was, stated = before.stated.state, after.stated
        if stated.state in FLYING_STATES:
            due = after.land_us, self._earned, 1
        elif stated.state == states.BOOKING_STATE_BOOKED:
            due = after.launch_us + _NO_SHOW_US, -_PROBE, 1
        elif was == states.BOOKING_STATE_REVOKED:
            return
        elif stated.state == states.BOOKING_STATE_REVOKED:
            # A member can bring a revocation on itself only by reporting a risk, or withdrawing.
            is_blameless = stated.cause not in (states.CAUSE_AT_RISK, states.CAUSE_NOT_READY)
            due = before.launch_us, self._earned if is_blameless else 0, 1
        elif was in FLYING_STATES and 2 * self._now_us >= before.launch_us + before.land_us:
            return
        else:  # cancelled, or ended before it could have got half way
            due = before.launch_us, -_PROBE, 0
            self._solvent.discard(stated.uss)
        self._database.rows(
            "UPDATE dues SET due_us = ?, worth = ?, is_held = ? WHERE uss = ? AND id = ?",
            [*due, stated.uss, stated.id],
        )

    def grant(self, uss: str, probes: int) -> None:
        if not self.is_kept:
            raise RefusedError("this federation keeps no budget of probes")
        if not 1 <= probes <= MAX_GRANT:
            raise InvalidInputError(f"a grant is of 1 to {MAX_GRANT:,} probes, not {probes}")
        account = self._account(uss)
        account.balance = max(account.balance, (probes + self._count(uss, is_held=False)) * _PROBE)
        self._settle(uss, account)

    def standing(self, uss: str) -> ProbeBudget:
        account = self._account(uss)
        return ProbeBudget(
            uss=uss,
            left=round(self._left(uss, account) / _PROBE, 2),
            flown=account.flown,
            held=self._count(uss, is_held=True),
            probes=account.probes + self._count(uss, is_held=False),
            turned_away=account.turned_away,
            turned_away_us=account.turned_away_us or None,
        )

    def _account(self, uss: str) -> _Account:
        """With all that has fallen due. Nothing is written."""
        allowance = round(self._terms.allowance * _PROBE)
        rows = self._database.rows(
            f"SELECT {', '.join(_COLUMNS)} FROM accounts WHERE uss = ?", [uss]
        )
        account = _Account(*rows[0]) if rows else _Account(allowance, self._now_us)
        hours = max(self._now_us - account.settled_us, 0) / _HOUR_US
        refilled = account.balance + round(hours * self._terms.refill_per_hour * _PROBE)
        account.balance = max(account.balance, min(refilled, allowance))
        account.settled_us = max(account.settled_us, self._now_us)
        for worth, count in self._database.rows(
            f"SELECT worth, count(*) {_FALLEN_DUE} GROUP BY worth", [uss, self._now_us]
        ):
            account.balance += worth * count
            account.flown += count * (worth > 0)
            account.probes += count * (worth < 0)
        return account

    def _settle(self, uss: str, account: _Account) -> None:
        self._database.rows(f"DELETE {_FALLEN_DUE}", [uss, self._now_us])
        self._database.rows(_SAVE_ACCOUNT, [uss, *astuple(account)])

    def _left(self, uss: str, account: _Account, enough: float = math.inf) -> int:
        """Counting the bookings held is the slow part, so it stops once there is `enough`."""
        if account.balance < 0:
            return account.balance
        left = account.balance - _PROBE * self._count(uss, is_held=False)
        return left if left >= enough else left + self._earned * self._count(uss, is_held=True)

    def _count(self, uss: str, *, is_held: bool) -> int:
        count: int = self._database.value(
            "SELECT count(*) FROM dues WHERE uss = ? AND is_held = ? AND due_us > ?",
            [uss, int(is_held), self._now_us],
        )
        return count
