"""The volumes of another system's operational intent or constraint, as one block."""

import math
from typing import NamedTuple

import shapely

from airlane.v1 import log_pb2
from airlane.v1 import traffic_pb2 as pb
from airlane.v1.common_pb2 import Window
from airlane_core.model.datum import Datum
from airlane_core.model.errors import InvalidInputError, LimitError, StaleVersionError
from airlane_core.model.times import HORIZON_US
from airlane_core.model.zones import Height
from airlane_core.record.facts import checked_reason
from airlane_node.airspace.areas import Volume, lanes_in_volumes
from airlane_node.airspace.network import Network
from airlane_node.airspace.prediction import Extent
from airlane_node.authority.operations import blocking, closing, rules, traffic_sources
from airlane_node.authority.operations.closure_request import area_of, volumes_of
from airlane_node.authority.operations.tracking import MAX_ID_CHARS, datum_from
from airlane_node.authority.state.transaction import Transaction

# F3548-21, OiMaxVertices. A circle counts as the polygon that holds it.
MAX_VERTICES = 10_000
MAX_REPORTS_HELD, MAX_VERTICES_HELD = 200, 100_000
_NEARBY_M = 1_000.0
_MOST_HEIGHT_M = 1e6


class Outside(NamedTuple):
    # It has no areas if nothing is to be held.
    block: log_pb2.Block
    datum_lacks: list[str]
    is_cut_short: bool


def outside_for(
    network: Network, extent: Extent, source: str, request: pb.ReportVolumesRequest, now_us: int
) -> Outside:
    """Slow on a city, so it is worked out beside the writer."""
    if not 0 < len(request.id) <= MAX_ID_CHARS:
        raise InvalidInputError(f"the volumes need an id of 1 to {MAX_ID_CHARS} characters")
    rings = [ring for it in request.volumes for ring in (it.outline, *it.outline.holes)]
    _check_size(sum(max(len(it.corners or it.plane_corners), 3) for it in rings))
    datum, (low, high) = datum_from(request.datum, network), extent
    around = shapely.box(*low[:2], *high[:2])
    volumes, vertices = list[Volume](), 0
    for number, given in enumerate(request.volumes, 1):
        try:
            parts = _volumes_for(given, network, datum, now_us)
        except InvalidInputError as error:
            raise InvalidInputError(f"volume {number}: {error}") from None
        vertices += sum(int(shapely.get_num_coordinates(it.shape)) - 1 for it in parts)
        _check_size(vertices)
        volumes += (it for it in parts if shapely.dwithin(it.shape, around, _NEARBY_M))
    _require_above_ground(volumes, low[2] if network.has_terrain else 0)
    block = log_pb2.Block(
        id=f"volumes-{rules.fingerprint(source, request.id).hex()[:12]}",
        kind=log_pb2.BLOCK_KIND_TRAFFIC,
        reason=checked_reason(request.description or request.id),
        source=source,
        source_version=request.version if request.HasField("version") else None,
        areas=map(area_of, volumes),
    )
    periods: dict[str, list[Window]] = {}
    for area, lanes in zip(block.areas, lanes_in_volumes(network, volumes), strict=True):
        for lane in lanes:
            periods.setdefault(lane, []).append(area.period)
    block.lanes.extend(sorted(periods))
    block.lane_periods.extend(_span(periods[lane]) for lane in block.lanes)
    if volumes:
        block.period.CopyFrom(_span([it.period for it in block.areas]))
    has_heights = any(it.lower or it.upper for it in volumes)
    return Outside(
        block,
        datum.lacks(network.has_terrain, is_pressure=False) if has_heights else [],
        block.period.end_us == now_us + HORIZON_US,
    )


def put(transaction: Transaction, block: log_pb2.Block, made_for: Network) -> bool:
    """Whether a block was withdrawn. Follow it with `closing.go_on`, as for a closure."""
    ledger = transaction.ledger
    traffic_sources.require_allowed(ledger, block.source)
    closing.place_in_edition(ledger, block, made_for)
    if (standing := ledger.blocks.get(block.id)) == block:
        return False
    if ledger.network.version != made_for.version:
        raise StaleVersionError("the network changed meanwhile; send the volumes again")
    is_numbered = block.HasField("source_version")
    if standing and is_numbered and block.source_version < standing.source_version:
        raise StaleVersionError(
            f"version {standing.source_version} of these volumes is already held, and this is "
            f"version {block.source_version}"
        )
    if block.areas:
        _check_room(transaction, block)
    blocking.lift(transaction, block.id)
    if block.areas:
        closing.begin(transaction, block)
    return bool(standing and not block.areas)


def _check_room(transaction: Transaction, block: log_pb2.Block) -> None:
    current = transaction.ledger.current_blocks(transaction.now_us)
    held = [it for it in current if it.areas and it.source == block.source and it.id != block.id]
    vertices = sum(len(area.east_m) for it in (block, *held) for area in it.areas)
    if len(held) >= MAX_REPORTS_HELD or vertices > MAX_VERTICES_HELD:
        raise LimitError(
            f"a source may have {MAX_REPORTS_HELD} intents and constraints near the network, with "
            f"{MAX_VERTICES_HELD:,} vertices in all; withdraw some"
        )


def _require_above_ground(volumes: list[Volume], ground_m: float) -> None:
    """Such a mistake must not replace volumes that were right."""
    top_m = max((it.upper.metres if it.upper else math.inf for it in volumes), default=math.inf)
    if top_m < ground_m:
        raise InvalidInputError(
            f"its top is {ground_m - top_m:,.0f} m below the ground; F3548's heights are above "
            "the WGS84 ellipsoid, not above the ground"
        )


def _check_size(vertices: int) -> None:
    if vertices > MAX_VERTICES:
        raise InvalidInputError(f"the volumes may have at most {MAX_VERTICES:,} vertices in all")


def _volumes_for(
    given: pb.TimedVolume, network: Network, datum: Datum, now_us: int
) -> list[Volume]:
    """Nothing, for one that is over or lies beyond the horizon."""
    outline, has_terrain = given.outline, network.has_terrain
    if outline.HasField("lower") or outline.HasField("upper") or outline.holes:
        raise InvalidInputError("its outline may have no holes, and no heights of its own")
    if not (abs(given.lower_m) <= _MOST_HEIGHT_M and abs(given.upper_m) <= _MOST_HEIGHT_M):
        raise InvalidInputError("its heights must be within 1,000 km; leave one out for no limit")
    if given.HasField("lower_m") and given.HasField("upper_m") and given.lower_m > given.upper_m:
        raise InvalidInputError("its lower height is above its upper one")
    if given.HasField("start_us") and given.HasField("end_us") and given.start_us > given.end_us:
        raise InvalidInputError("it ends before it starts")
    lower = upper = None
    if given.HasField("lower_m"):
        lower = Height(datum.from_ellipsoid(given.lower_m, has_terrain)[0], has_terrain)
    if given.HasField("upper_m"):
        upper = Height(datum.from_ellipsoid(given.upper_m, has_terrain)[1], has_terrain)
    shapes, horizon_us = volumes_of(outline, network.origin), now_us + HORIZON_US
    start_us = max(given.start_us, 0) if given.HasField("start_us") else now_us
    end_us = min(given.end_us, horizon_us) if given.HasField("end_us") else horizon_us
    if end_us < max(start_us, now_us):
        return []
    return [Volume(it.shape, lower, upper, (start_us, end_us)) for it in shapes]


def _span(periods: list[Window]) -> Window:
    return Window(
        start_us=min(it.start_us for it in periods), end_us=max(it.end_us for it in periods)
    )
