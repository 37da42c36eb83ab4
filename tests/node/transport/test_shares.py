"""Shares of the processor, on a simulated clock. `scripts/benchmark --flood` measures them."""

import asyncio
from types import SimpleNamespace

import pytest

from airlane_core.model.errors import LimitError
from airlane_core.rpc.methods import Method
from airlane_node.transport import shares
from support.callers import METHODS


@pytest.fixture
def clock(monkeypatch):
    now, real_sleep = SimpleNamespace(s=1_000.0, tick=lambda: None), asyncio.sleep

    def advance(by_s):
        now.s += by_s
        now.tick()

    async def sleep(for_s):
        advance(for_s)
        await real_sleep(0)

    now.advance = advance
    monkeypatch.setattr(shares.asyncio, "sleep", sleep)
    readings = SimpleNamespace(monotonic=lambda: now.s, process_time=lambda: now.s)
    monkeypatch.setattr(shares, "time", readings)
    return now


def account(books, caller, method="Reserve"):
    rpc = Method.described_by(METHODS[f"AuthorityService.{method}"])
    return books.account(caller, rpc, makes_present=True)


async def part_used(clock, own, step_s, calls=400, is_rationed=False):
    shares.current_account.set(own)
    began_s = clock.s
    for _ in range(calls):
        await own.turn()
        async with shares.rationed(is_rationed):
            shares.charged(clock.advance)(step_s)
    return calls * step_s / (clock.s - began_s)


def beside_a_quiet_caller(clock):
    books = shares.Shares()
    clock.tick = lambda: account(books, "quiet")
    clock.tick()
    return books


def test_a_caller_that_is_alone_may_use_everything(clock):
    own = account(shares.Shares(), "busy")
    assert asyncio.run(part_used(clock, own, 0.05, is_rationed=True)) == pytest.approx(1)


def test_beside_a_quiet_caller_it_gets_a_quarter_and_its_warnings_do_not_wait(clock):
    books = beside_a_quiet_caller(clock)
    assert 0.2 < asyncio.run(part_used(clock, account(books, "busy"), 0.004)) < 0.26
    account(books, "busy").charge(3)
    before_s = clock.s
    asyncio.run(account(books, "busy", "ReportRisk").turn())
    assert clock.s == before_s


def test_only_requests_that_may_be_long_are_rationed_and_only_when_they_are(clock):
    def used(caller, step_s, is_rationed):
        return asyncio.run(part_used(clock, account(books, caller), step_s, 400, is_rationed))

    books = beside_a_quiet_caller(clock)
    assert used("long", 0.02, True) < 0.006
    assert used("decoys", 0.02, False) > 0.2
    assert used("short", 0.004, True) > 0.2


def test_a_call_that_would_wait_too_long_is_refused(monkeypatch):
    monkeypatch.setattr(shares, "_LONGEST_WAIT_S", 0.01)
    monkeypatch.setattr(shares, "_PRESENT_S", 60)
    books = shares.Shares()
    account(books, "quiet")
    account(books, "busy").charge(10)
    with pytest.raises(LimitError, match="share of the processor"):
        asyncio.run(account(books, "busy").turn())
