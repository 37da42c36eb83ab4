"""From a source's targets to blocks that predict them.

Each change of a block is a signed log entry. So `sift` runs beside the writer, and passes on only
the targets that are near the network and have left their predictions.
"""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from airlane.v1 import log_pb2
from airlane.v1 import traffic_pb2 as pb
from airlane.v1.common_pb2 import Window
from airlane_core.model.clock import MAX_SKEW_US
from airlane_core.model.datum import Datum, Span
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.legs import US_PER_S
from airlane_core.model.traffic import MAX_TARGETS_AT_ONCE, STALE_AFTER_US
from airlane_node.airspace.network import Network
from airlane_node.airspace.prediction import TRAFFIC_SEPARATION_M, Extent, Prediction, extent_of
from airlane_node.authority.operations import blocking, rules, traffic_sources
from airlane_node.authority.state.transaction import Transaction
from airlane_node.ledger.state import Ledger

# For each source, so that one source's flood cannot push out another's helicopter.
MAX_TRACKS = 40
MAX_ID_CHARS, _MAX_CALL_SIGN_CHARS = 100, 20
# Two receivers date one broadcast a little differently.
_SAME_REPORT_US = US_PER_S // 2
# The error of a satellite height, and of an altimeter that is set right.
_HEIGHT_ERROR_M = 45.0
# Air that is 30 K from the standard atmosphere's moves an altimeter by this share of its height.
_TEMPERATURE_SHARE = 0.12
_MOST_MPS, _MOST_HEIGHT_M, _MOST_DISTANCE_M = 1_000.0, 100_000.0, 1e8
_ICAO_ADDRESS = re.compile(r"[0-9A-Fa-f]{6}")


class Track(NamedTuple):
    block_id: str
    label: str
    prediction: Prediction


def extent_in(ledger: Ledger) -> Extent:
    return extent_of(*(it.network for it in ledger.editions))


def datum_from(message: pb.Datum, network: Network) -> Datum:
    datum = Datum(**{field.name: value for field, value in message.ListFields()})
    datum.check_fits(network.has_terrain)
    return datum


def sift(
    ledger: Ledger, source: str, request: pb.ReportTargetsRequest, now_us: int
) -> tuple[list[Track], pb.ReportTargetsResponse]:
    """The tracks to write, the most threatening first, and a count of all the others."""
    if len(request.targets) > MAX_TARGETS_AT_ONCE:
        raise InvalidInputError(f"a report may have at most {MAX_TARGETS_AT_ONCE:,} targets")
    network, tally = ledger.network, pb.ReportTargetsResponse()
    datum, extent = datum_from(request.datum, network), extent_in(ledger)
    if not network.origin and any(it.HasField("degrees") for it in request.targets):
        raise InvalidInputError("this network has no place on the Earth; give targets in metres")
    latest: dict[str, pb.Target] = {}
    for target in sorted(request.targets, key=lambda it: it.time_us):
        if now_us - STALE_AFTER_US <= target.time_us <= now_us + MAX_SKEW_US:
            latest[target.id.lower() if _is_address(target.id) else target.id] = target
        else:
            tally.stale += 1
    changed, lacks = [], set[str]()
    for name, target in latest.items():
        if (prediction := _prediction_for(target, network, extent, datum)) is None:
            tally.invalid += 1
        elif math.inf in (threat := prediction.threat(extent, now_us)):
            tally.distant += 1
        else:
            if (kind := target.WhichOneof("height")) and kind != "up_m":
                is_pressure = kind == "pressure_altitude_m"
                lacks.update(datum.lacks(network.has_terrain, is_pressure=is_pressure))
            track = Track(_block_id(source, name), _label_of(target), prediction)
            if _is_covered(ledger, track, now_us):
                tally.tracked += 1
            else:
                changed.append((threat, track))
    tally.datum_lacks.extend(sorted(lacks))
    return [track for _, track in sorted(changed, key=lambda it: it[0])], tally


def has_room(ledger: Ledger, source: str, track: Track, now_us: int) -> bool:
    return _giving_way(ledger, source, track, now_us) != track.block_id


def put(transaction: Transaction, source: str, track: Track) -> int:
    """Returns how many tracks, this or another, were given up to stay within the limit."""
    ledger, now_us = transaction.ledger, transaction.now_us
    traffic_sources.require_allowed(ledger, source)
    if _is_covered(ledger, track, now_us):  # another source's report came first
        return 0
    giving_way = _giving_way(ledger, source, track, now_us)
    if giving_way != track.block_id:
        blocking.impose(transaction, _block_for(ledger.network, source, track, now_us))
        blocking.lift(transaction, giving_way)
    return int(bool(giving_way))


def expired(ledger: Ledger, now_us: int) -> list[str]:
    """They bind nobody, but a day of them would slow whatever goes through the blocks."""
    return [
        it.id
        for it in ledger.blocks.values()
        if it.kind == log_pb2.BLOCK_KIND_TRAFFIC and it.period.end_us + MAX_SKEW_US < now_us
    ]


def lift_expired(transaction: Transaction) -> None:
    for block_id in expired(transaction.ledger, transaction.now_us)[:MAX_TRACKS]:
        blocking.lift(transaction, block_id)


def _is_address(target_id: str) -> bool:
    return bool(_ICAO_ADDRESS.fullmatch(target_id))


def _block_id(source: str, name: str) -> str:
    """Each source has its own, so that none can move or evict another's."""
    own = rules.fingerprint(source, name).hex()[:12]
    return f"track-{name}-{own[:6]}" if _is_address(name) else f"track-{own}"


def _label_of(target: pb.Target) -> str:
    words = target.call_sign.strip() or target.id
    return "".join(filter(str.isprintable, words[:_MAX_CALL_SIGN_CHARS]))


def _prediction_for(
    target: pb.Target, network: Network, extent: Extent, datum: Datum
) -> Prediction | None:
    """None for a target that makes no sense. It must not cost the others their report."""
    if target.HasField("metres"):
        east_m, north_m = target.metres.east_m, target.metres.north_m
    elif target.HasField("degrees") and network.origin:
        place = target.degrees
        try:
            east_m, north_m = network.origin.to_metres(place.latitude_deg, place.longitude_deg)
        except InvalidInputError:
            return None
    else:
        return None
    velocity, (low_m, high_m) = target.velocity_mps, _heights_m(target, network, extent, datum)
    if not (
        0 < len(target.id) <= MAX_ID_CHARS
        and len(velocity) in (0, 3)
        and math.hypot(*velocity) <= _MOST_MPS
        and math.hypot(east_m, north_m) <= _MOST_DISTANCE_M
        and math.hypot(low_m, high_m) <= _MOST_HEIGHT_M
    ):
        return None
    # One that may be at any height cannot climb out of the way.
    climb_mps = velocity[2] if velocity and target.WhichOneof("height") else 0.0
    return Prediction(
        target.time_us,
        (east_m, north_m, (low_m + high_m) / 2),
        (velocity[0], velocity[1], climb_mps) if velocity else None,
        (high_m - low_m) / 2,
    )


def _heights_m(target: pb.Target, network: Network, extent: Extent, datum: Datum) -> Span:
    error_m = _HEIGHT_ERROR_M
    match target.WhichOneof("height"):
        case "up_m":
            return target.up_m, target.up_m
        case "ellipsoid_height_m":
            low_m, high_m = datum.from_ellipsoid(target.ellipsoid_height_m, network.has_terrain)
        case "pressure_altitude_m":
            low_m, high_m = datum.from_pressure(target.pressure_altitude_m, network.has_terrain)
            error_m += _TEMPERATURE_SHARE * abs((low_m + high_m) / 2 - extent.low[2])
        case _:
            return extent.low[2], extent.high[2]
    return low_m - error_m, high_m + error_m


def _block_for(network: Network, source: str, track: Track, now_us: int) -> log_pb2.Block:
    prediction, steps = track.prediction, list(track.prediction.steps(now_us))
    return log_pb2.Block(
        id=track.block_id,
        kind=log_pb2.BLOCK_KIND_TRAFFIC,
        period=Window(start_us=steps[0].entry_us, end_us=steps[-1].exit_us),
        reason=track.label,
        source=source,
        separation_m=TRAFFIC_SEPARATION_M,
        velocity_mps=prediction.velocity_mps,
        movements=[
            log_pb2.Movement(
                ends_m=[*it.start, *it.end],
                entry_us=it.entry_us,
                exit_us=it.exit_us,
                clearance_m=TRAFFIC_SEPARATION_M + network.rules.leeway_m + it.allowance_m,
                height_spread_m=prediction.height_spread_m,
            )
            for it in steps
        ],
    )


def _prediction_in(block: log_pb2.Block) -> Prediction:
    first, velocity = block.movements[0], block.velocity_mps
    return Prediction(
        first.entry_us,
        (first.ends_m[0], first.ends_m[1], first.ends_m[2]),
        (velocity[0], velocity[1], velocity[2]) if velocity else None,
        first.height_spread_m,
    )


def _is_covered(ledger: Ledger, track: Track, now_us: int) -> bool:
    """By its own source's block or, if it has none, by another's for the same aircraft."""
    block = ledger.blocks.get(track.block_id)
    if block is not None and block.period.end_us >= now_us:
        standing = _prediction_in(block)
        is_no_newer = track.prediction.time_us < standing.time_us + _SAME_REPORT_US
        return is_no_newer or standing.covers(track.prediction)
    aircraft = track.block_id.rpartition("-")[0]
    return aircraft != "track" and any(
        _prediction_in(it).covers(track.prediction)
        for it in ledger.current_blocks(now_us)
        if it.id.rpartition("-")[0] == aircraft
    )


def _tracks_of(ledger: Ledger, source: str, now_us: int) -> Iterator[log_pb2.Block]:
    return (it for it in ledger.current_blocks(now_us) if it.movements and it.source == source)


def _giving_way(ledger: Ledger, source: str, track: Track, now_us: int) -> str:
    """The id of the least threatening track, which may be the new one, if there are too many."""
    held = {it.id: it for it in _tracks_of(ledger, source, now_us)}
    if track.block_id in held or len(held) < MAX_TRACKS:
        return ""
    # Of equal threats the first is chosen, so the new one does not displace its equal.
    rivals = {track.block_id: track.prediction} | {it: _prediction_in(held[it]) for it in held}
    extent = extent_in(ledger)
    return max(rivals, key=lambda it: rivals[it].threat(extent, now_us))
