"""Sending calls with a fixed number in flight, and starting the processes at the other end."""

import asyncio
import sys
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from statistics import median, quantiles
from typing import Any, TypeVar

import grpc

from airlane_core.model.errors import AirlaneError, RefusedError, UnavailableError
from airlane_core.rpc.channels import error_from
from airlane_lab.benchmark.workload import IN_FLIGHT

T = TypeVar("T")


@dataclass
class Round:
    # Each good answer, by the number of its request.
    answers: dict[int, Any] = field(default_factory=dict)
    latencies_s: list[float] = field(default_factory=list)
    failures: list[AirlaneError] = field(default_factory=list)
    per_s: float = 0.0


async def drive(
    call: Callable[[T], Awaitable[Any]], requests: Sequence[T], in_flight: int = IN_FLIGHT
) -> Round:
    """Nothing is sent twice."""
    result, waiting = Round(), enumerate(requests)

    async def work() -> None:
        for number, request in waiting:
            sent_s = time.perf_counter()
            try:
                result.answers[number] = await call(request)
            except grpc.RpcError as failure:
                result.failures.append(error_from(failure, "the server"))
            except AirlaneError as error:
                result.failures.append(error)
            else:
                result.latencies_s.append(time.perf_counter() - sent_s)

    started_s = time.perf_counter()
    await asyncio.gather(*(work() for _ in range(in_flight)))
    result.per_s = len(result.answers) / (time.perf_counter() - started_s)
    if len(result.answers) < 2:
        raise UnavailableError(f"the benchmark's calls failed: {result.failures[0]}")
    return result


def summary(rounds: Sequence[Round]) -> dict[str, float]:
    percentiles_s = quantiles(
        [s for it in rounds for s in it.latencies_s], n=100, method="inclusive"
    )
    failures = [failure for it in rounds for failure in it.failures]
    refused = sum(isinstance(failure, RefusedError) for failure in failures)
    return {
        "per_s": round(median(it.per_s for it in rounds), 1),
        "p50_ms": round(percentiles_s[49] * 1_000, 2),
        "p99_ms": round(percentiles_s[98] * 1_000, 2),
        "succeeded": sum(len(it.answers) for it in rounds),
        "refused": refused,
        "errors": len(failures) - refused,
    }


def ratio(values: Iterable[float], references: Iterable[float], digits: int = 3) -> float:
    """Each round against its neighbour in time, so that a busy spell slows both."""
    return round(median(a / b for a, b in zip(values, references, strict=True)), digits)


@asynccontextmanager
async def module_running(
    title: str, module: str, *arguments: object, stderr: int | None = None
) -> AsyncIterator[list[bytes]]:
    """Yield the lines that it prints: one when it is ready, and the rest once the block is left."""
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-m", module, *map(str, arguments)),
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
        stderr=stderr,
    )
    assert process.stdin is not None and process.stdout is not None
    try:
        if not (line := await process.stdout.readline()):
            raise UnavailableError(f"{title} did not start")
        yield (lines := [line])
    finally:
        process.stdin.close()
        await process.wait()
    lines += (await process.stdout.read()).splitlines()
