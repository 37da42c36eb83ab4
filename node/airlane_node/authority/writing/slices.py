"""Going through a closure's flights, a slice at a time."""

from collections.abc import Callable

from airlane.v1.log_pb2 import Block
from airlane_node.authority.operations.closing import Progress, go_on
from airlane_node.authority.state.transaction import Transaction
from airlane_node.authority.writing.job_queue import Writer


async def in_slices(
    writer: Writer, step: Callable[[Transaction, int], Progress]
) -> tuple[int, int]:
    """Counts the flights revoked and warned. `step` gets the time to go on from, at first 0."""
    done, revoked, warned = Progress(0, 0, 0), 0, 0

    def next_step(transaction: Transaction) -> Progress:
        return step(transaction, done.next_us or 0)

    while done.next_us is not None:
        done = await writer.submit_slice(next_step)
        revoked, warned = revoked + done.revoked, warned + done.warned
    return revoked, warned


async def close_in_slices(
    writer: Writer, begin: Callable[[Transaction], Block]
) -> tuple[Block, int, int]:
    """`begin` puts the block in place. Returns it, and the flights revoked and warned."""
    block = Block()

    def step(transaction: Transaction, from_us: int) -> Progress:
        if not from_us:
            block.CopyFrom(begin(transaction))
        return go_on(transaction, block.id)

    revoked, warned = await in_slices(writer, step)
    return block, revoked, warned
