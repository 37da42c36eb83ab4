"""The SDK's telemetry stream, while its node stops and starts."""

import asyncio
import queue
import time

import pytest

from airlane_client import AsyncClient, Client, UnavailableError
from support.federation import Federation
from support.flying import position


@pytest.fixture(scope="module")
def booked(tmp_path_factory):
    """Yields the federation, and positions that can be told apart by their deviation."""
    with Federation(tmp_path_factory.mktemp("box"), operators=1) as fed:
        flight = fed.clients[0].reserve(fed.trip(in_s=100, span_s=0))
        yield fed, lambda number: position(fed, flight, above_m=number / 10)


def numbers(verdicts):
    return [round(it.deviation_m * 10) for it in verdicts]


def test_the_blocking_client_gives_one_verdict_for_each_position_across_a_restart(booked):
    (fed, at), waiting = booked, queue.Queue()
    with Client(fed.box.profiles[0]) as client:
        verdicts = client.telemetry(at(it) for it in iter(waiting.get, None))
        waiting.put(1)
        first = next(verdicts)
        fed.stop_node(0)  # gRPC's thread is now waiting inside the generator
        for it in (2, 3, 4, None):
            waiting.put(it)
        fed.start_node(0)
        assert numbers([first, *verdicts]) == [1, 2, 3, 4]


def test_the_async_client_keeps_its_callers_generator_across_a_restart(booked):
    fed, at = booked

    async def restart():
        await asyncio.to_thread(fed.stop_node, 0)
        await asyncio.to_thread(fed.start_node, 0)

    async def positions(restarted):
        yield at(1)
        await restarted.wait()
        yield at(2)
        yield at(3)

    async def judge():
        restarted = asyncio.Event()
        async with AsyncClient(fed.box.profiles[0]) as client:
            verdicts = client.telemetry(positions(restarted))
            first = await anext(verdicts)
            second = asyncio.ensure_future(anext(verdicts))
            await restart()
            restarted.set()
            return [first, await second, *[it async for it in verdicts]]

    assert numbers(asyncio.run(judge())) == [1, 2, 3]


def test_a_node_that_stays_away_leaves_error_verdicts_and_then_an_error(booked):
    (fed, at), waiting = booked, queue.Queue()
    with Client(fed.box.profiles[0]) as client:
        verdicts = client.telemetry(iter(waiting.get, None), reconnect_s=0.5)
        waiting.put(at(1))
        next(verdicts)
        fed.stop_node(0)
        try:
            waiting.put(at(2))
            assert "not judged" in next(verdicts).error
            with pytest.raises(UnavailableError, match=r"tried for 0\.5 s"):
                next(verdicts)
            began_s = time.monotonic()
            with pytest.raises(UnavailableError):  # one that has never answered is not waited for
                next(client.telemetry([at(3)]))
            assert time.monotonic() - began_s < 30
        finally:
            waiting.put(None)
            fed.start_node(0)


def test_the_callers_own_error_comes_after_the_verdicts_before_it(booked):
    fed, at = booked
    verdicts = fed.clients[0].telemetry(at(1 / it) for it in (1, 0))
    assert numbers([next(verdicts)]) == [1]
    with pytest.raises(ZeroDivisionError):
        next(verdicts)
