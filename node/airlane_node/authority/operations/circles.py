"""The circles that an emergency service closes."""

from airlane.v1 import admin_pb2, log_pb2
from airlane.v1 import traffic_pb2 as pb
from airlane_core.model.errors import InvalidInputError, LimitError, NotFoundError
from airlane_core.model.legs import US_PER_S
from airlane_node.airspace.network import Network
from airlane_node.authority.operations import blocking, closing, rules
from airlane_node.authority.operations.closure_request import Closure, closure_for
from airlane_node.authority.state.transaction import Transaction

# Anything larger or longer is for an administrator to close.
MAX_RADIUS_M, MAX_HOURS, MAX_CIRCLES = 5_000, 24, 20


def circle_for(network: Network, source: str, request: pb.CloseCircleRequest) -> Closure:
    if not 1 <= request.radius_m <= MAX_RADIUS_M:
        raise InvalidInputError(
            f"the radius must be 1 to {MAX_RADIUS_M:,} m, not {request.radius_m:g}"
        )
    if request.period.end_us - request.period.start_us > MAX_HOURS * 3_600 * US_PER_S:
        raise InvalidInputError(f"a circle may be closed for at most {MAX_HOURS} hours at a time")
    circle = admin_pb2.Polygon(
        corners=[request.degrees] if request.HasField("degrees") else [],
        plane_corners=[request.metres] if request.HasField("metres") else [],
        radius_m=request.radius_m,
    )
    closure = closure_for(
        network,
        admin_pb2.CloseLanesRequest(
            polygons=[circle], period=request.period, reason=request.reason
        ),
    )
    closure.block.id, closure.block.source = rules.fingerprint(source, request).hex()[:16], source
    return closure


def close(transaction: Transaction, closure: Closure, made_for: Network) -> log_pb2.Block:
    block, current = closure.block, transaction.ledger.current_blocks(transaction.now_us)
    if sum(it.source == block.source and it.id != block.id for it in current) >= MAX_CIRCLES:
        raise LimitError(f"an emergency service may have {MAX_CIRCLES} circles closed at once")
    return closing.close(transaction, closure, made_for)


def reopen(transaction: Transaction, source: str, block_id: str) -> None:
    block = transaction.ledger.blocks.get(block_id)
    if block is None or block.source != source:
        raise NotFoundError(f"the {source} has closed no circle {block_id!r:.60}")
    blocking.lift(transaction, block_id)
