"""The closures and other traffic round a flight, for its incident file."""

from collections.abc import Iterable, Sequence

from airlane.v1.history_pb2 import IncidentStatement, Path
from airlane.v1.log_pb2 import Block
from airlane_core.model.legs import US_PER_S, Window
from airlane_node.ledger.block_record import BlockRecord, blocks_in
from airlane_node.ledger.state import Ledger
from airlane_node.transport.shares import give_way

NEAR_M, NEAR_US = 1_000.0, 300 * US_PER_S


async def add_blocks(
    statement: IncidentStatement, record: BlockRecord, ledger: Ledger, span: Window
) -> None:
    import shapely  # slow to import, and seldom needed here

    def line(east_m: Sequence[float], north_m: Sequence[float]) -> shapely.LineString:
        points = list(zip(east_m, north_m, strict=True))
        return shapely.LineString([*points, points[-1]])  # so that one point will do

    flight = statement.flight
    paths: Iterable[Path] = (flight.track, *(it.path for it in flight.plans))
    ways = shapely.MultiLineString([line(it.east_m, it.north_m) for it in paths if it.time_us])
    shapely.prepare(ways)
    period = Window(span.start_us - NEAR_US, span.end_us + NEAR_US)

    def add_if_near(block: Block) -> None:
        network, is_kept = (home := ledger.of(block.edition)).network, home.edition == block.edition
        ends = (network.ends(it) for it in block.lanes if is_kept and it in network.lanes)
        lanes = [((a[0], b[0]), (a[1], b[1])) for a, b in ends]
        shapes = [
            *(shapely.Polygon(line(it.east_m, it.north_m).coords) for it in block.areas),
            *(line(it.ends_m[0::3], it.ends_m[1::3]) for it in block.movements),
            *(line(*it) for it in lanes),
        ]
        if shapes and shapely.dwithin(ways, shapes, NEAR_M).any():
            statement.blocks.append(block)
            for east_m, north_m in lanes:
                statement.closed_lanes.add(east_m=east_m, north_m=north_m)

    for journal in (record.areas, record.tracks):
        for blocks in blocks_in(journal, period):
            for block in blocks:
                add_if_near(block)
            await give_way()
