"""Each caller's share of the processor. Alone it may use all; beside others, half or a quarter.

A caller pays in advance what its calls usually cost, so that many cannot get in before the first is
charged for. One in debt waits before its next request is even read. Work that cannot be interrupted
is what delays the others, so requests that can ask for a long stretch of it have a ration besides.

gRPC's limits count calls and not their cost, and one call can cost a thousand times another. With
those limits alone, a member that floods the authority starves the rest.
"""

import asyncio
import math
import sys
import time
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, ParamSpec, TypeVar

from airlane.v1.rpc_options_pb2 import WORKLOAD_FLYING, WORKLOAD_MONITORING, WORKLOAD_PROPOSING
from airlane_core.model.errors import LimitError
from airlane_core.rpc.methods import Method

P = ParamSpec("P")
T = TypeVar("T")


class _Terms(NamedTuple):
    share: float
    # The processor time that it may use at once.
    burst_s: float


_BESIDE_EQUALS = _Terms(1 / 2, 0.05)
_BESIDE_A_QUIET_CALLER = _Terms(1 / 4, 0.003)
_LONG_WORK = _Terms(1 / 200, 0.1)
# A stretch of work counts as long by degrees, between these.
_SHORT_S, _LONG_S = 0.005, 0.015
_MOST_DEBT_S = 20.0
_BUSY = 0.03
# gRPC's work on a message, which no step sees, and about what each byte of a request will cost.
_MESSAGE_S, _BYTE_S = 0.0004, 5e-8
# A caller counts as there for this long after each call.
_PRESENT_S = 2.0
_LONGEST_WAIT_S = 5.0
_TICK_S = 0.001
# An instant refusal would only bring the next call sooner.
REFUSAL_DELAY_S = 1.0
_USUAL_SWITCH_S, _BRISK_SWITCH_S = sys.getswitchinterval(), 0.0002


class Shares:
    def __init__(self) -> None:
        self._accounts: dict[str, dict[object, Account]] = {}
        self._present: dict[str, tuple[float, Account]] = {}

    def account(self, caller: str, method: Method, *, makes_present: bool) -> "Account":
        """One for each workload, so that a flood of bookings never holds up a warning."""
        has_own = method.workload in (WORKLOAD_FLYING, WORKLOAD_PROPOSING)
        kind = method.workload if has_own else "streams" if method.streams_responses else "calls"
        own = self._accounts.setdefault(caller, {})
        if (account := own.get(kind)) is None:
            siblings = () if kind == WORKLOAD_FLYING else own.values()
            account = Account(lambda: self.others(caller), siblings, may_refuse=kind == "calls")
            own[kind] = account
        if makes_present and not (
            method.streams_responses or method.workload == WORKLOAD_MONITORING
        ):
            self._present[caller] = time.monotonic(), account
        return account

    def others(self, caller: str) -> list["Account"]:
        since_s = time.monotonic() - _PRESENT_S
        for gone in [name for name, (seen_s, _) in self._present.items() if seen_s < since_s]:
            del self._present[gone]
        return [account for name, (_, account) in self._present.items() if name != caller]


class _Debt:
    def __init__(self) -> None:
        self.paid_s = 0.0
        self.queue = asyncio.Lock()

    def add(self, cost_s: float, terms: _Terms) -> None:
        now_s = time.monotonic()
        paid_s = max(self.paid_s, now_s - terms.burst_s / terms.share) + cost_s / terms.share
        self.paid_s = min(paid_s, now_s + _MOST_DEBT_S)


class Account:
    def __init__(
        self,
        others: Callable[[], list["Account"]],
        siblings: Iterable["Account"],
        *,
        may_refuse: bool,
    ) -> None:
        """Those of its `siblings` that are busy divide one share with it."""
        self.others, self._siblings, self._may_refuse = others, siblings, may_refuse
        self._debt, self.long_debt = _Debt(), _Debt()
        self._usual_turn_s = self._since_turn_s = self._advance_s = 0.0
        # Its part of the processor in about the last second.
        self._load = self._load_at_s = 0.0

    def _load_now(self, now_s: float) -> float:
        return self._load * math.exp(self._load_at_s - now_s)

    def _terms(self, others: list["Account"]) -> _Terms:
        now_s = time.monotonic()
        loads = [it._load_now(now_s) for it in self._siblings if it is not self]
        if all(2 * it._load_now(now_s) >= self._load + sum(loads) for it in others):
            return _BESIDE_EQUALS
        share, burst_s = _BESIDE_A_QUIET_CALLER
        return _Terms(share / (1 + sum(load > _BUSY for load in loads)), burst_s)

    def charge(self, step_s: float) -> None:
        if others := self.others():
            now_s = time.monotonic()
            self._load, self._load_at_s = self._load_now(now_s) + step_s, now_s
            self._since_turn_s += step_s
            covered_s = min(step_s, self._advance_s)
            self._advance_s -= covered_s
            self._debt.add(step_s - covered_s, self._terms(others))

    async def turn(self, request_bytes: int = 0) -> None:
        if self._debt.paid_s > time.monotonic() or self._debt.queue.locked():
            await self.acquire(self._debt)
            self._debt.queue.release()
        if others := self.others():
            most_s = _BESIDE_EQUALS.burst_s
            self._usual_turn_s += (min(self._since_turn_s, most_s) - self._usual_turn_s) / 8
            self._since_turn_s = 0.0
            expected_s = max(self._usual_turn_s, request_bytes * _BYTE_S)
            self._advance_s = min(self._advance_s + expected_s, most_s)
            self._debt.add(expected_s + _MESSAGE_S, self._terms(others))

    async def acquire(self, debt: _Debt) -> None:
        """Be first in its queue, with the debt paid or nobody left to owe it to."""
        try:
            async with asyncio.timeout(_LONGEST_WAIT_S if self._may_refuse else None):
                await debt.queue.acquire()
                try:
                    while (owed_s := debt.paid_s - time.monotonic()) > 0:
                        if not self.others():
                            debt.paid_s = 0.0
                            break
                        await asyncio.sleep(min(max(owed_s, _TICK_S), _PRESENT_S))
                except BaseException:
                    debt.queue.release()
                    raise
        except TimeoutError:
            raise LimitError("over this caller's share of the processor; slow down") from None


current_account: ContextVar[Account | None] = ContextVar("account", default=None)
_rationed: ContextVar[_Debt | None] = ContextVar("rationed", default=None)


async def another_turn(request_bytes: int = 0) -> None:
    """For the present call, before more work than most calls need."""
    if account := current_account.get():
        await account.turn(request_bytes)


async def give_way() -> None:
    """Between the steps of a long read, so that positions and bookings are not held up."""
    await asyncio.sleep(0)
    await another_turn()


@asynccontextmanager
async def rationed(applies: bool = True) -> AsyncIterator[None]:
    """One such call of a caller at a time. What is `charged` inside may count as long work."""
    if not applies or (account := current_account.get()) is None or not account.others():
        yield
        return
    await account.acquire(account.long_debt)
    token = _rationed.set(account.long_debt)
    try:
        yield
    finally:
        _rationed.reset(token)
        account.long_debt.queue.release()


def charged(work: Callable[P, T], *, elsewhere: bool = True) -> Callable[P, T]:
    """For work on behalf of the present call. Unless done `elsewhere`, its steps already count."""
    account, long_debt = current_account.get(), _rationed.get()
    if account is None:
        return work

    def timed(*arguments: P.args, **options: P.kwargs) -> T:
        began_s = time.process_time()
        try:
            return work(*arguments, **options)
        finally:
            spent_s = time.process_time() - began_s
            if elsewhere:
                account.charge(spent_s)
            if long_debt and spent_s > _SHORT_S:
                degree = min((spent_s - _SHORT_S) / (_LONG_S - _SHORT_S), 1)
                long_debt.add(spent_s * degree, _LONG_WORK)

    return timed


async def in_thread(work: Callable[..., T], *arguments: Any) -> T:
    """Long work beside the loop, which would else wait 5 ms for Python's lock at each turn."""
    began_s = time.monotonic()
    sys.setswitchinterval(_BRISK_SWITCH_S)
    try:
        return await asyncio.to_thread(work, *arguments)
    finally:
        sys.setswitchinterval(_USUAL_SWITCH_S)
        if account := current_account.get():
            account.charge(time.monotonic() - began_s)
