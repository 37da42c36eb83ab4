"""Networks, plans and blocks to and from their protocol messages."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict
from functools import lru_cache
from sys import intern

import shapely

from airlane.v1 import common_pb2, log_pb2
from airlane.v1 import network_pb2 as pb
from airlane.v1.admin_pb2 import Polygon
from airlane_core.encoding.wire import limits_from, origin_of, way_columns, ways_of
from airlane_core.model.aircraft import AircraftLimits
from airlane_core.model.zones import Height, Ring
from airlane_node.airspace.areas import Volume
from airlane_node.airspace.chart import Chart, EmergencySpot, PackedChart, unpack
from airlane_node.airspace.network import Junction, Lane, Network, Pads, Rules, Site
from airlane_node.scheduling.blocks import Block
from airlane_node.scheduling.movements import Movement
from airlane_node.scheduling.plan import Plan


@lru_cache(maxsize=1_024)
def _one_copy(value: float) -> float:
    """A city's lanes repeat few values, as they repeat ids."""
    return value


def junctions_from(messages: Iterable[pb.Junction]) -> list[Junction]:
    return [
        Junction(intern(it.id), it.east_m, it.north_m, it.up_m, it.ground_m or 0.0)
        for it in messages
    ]


def lanes_from(messages: Iterable[pb.Lane]) -> list[Lane]:
    return [
        Lane(
            intern(it.id),
            intern(it.start),
            intern(it.end),
            _one_copy(it.min_speed_mps),
            _one_copy(it.max_speed_mps),
            it.retiring,
            _one_copy(it.headway_s) if it.HasField("headway_s") else None,
            it.guarded,
            tuple(it.ground_profile_m),
        )
        for it in messages
    ]


def sites_from(messages: Iterable[pb.Site]) -> list[Site]:
    return [
        Site(
            it.id,
            it.launch,
            it.land,
            it.name,
            it.retiring,
            tuple(Pads(p.launch, p.land) for p in it.pads),
        )
        for it in messages
    ]


def _chart_from(message: pb.Chart) -> Chart:
    packed = PackedChart(*(getattr(message, name) for name in PackedChart._fields[:-1]))
    spots = (EmergencySpot(it.name, it.east_m, it.north_m, it.height_m) for it in message.spots)
    return unpack(packed._replace(spots=tuple(spots)))


def _chart_message(packed: PackedChart) -> pb.Chart:
    values = packed._asdict()
    values["spots"] = [pb.EmergencySpot(**it._asdict()) for it in packed.spots]
    return pb.Chart(**values)


def network_from(message: pb.Network) -> Network:
    rules = message.rules
    return Network(
        junctions_from(message.junctions),
        lanes_from(message.lanes),
        sites_from(message.sites),
        Rules(*(getattr(rules, name) for name in Rules.__match_args__)),
        origin_of(message),
        message.version,
        limits_from(message.aircraft, AircraftLimits()) if message.HasField("aircraft") else None,
        _chart_from(message.chart) if message.HasField("chart") else None,
    )


def junction_message(it: Junction) -> pb.Junction:
    return pb.Junction(
        id=it.id, east_m=it.east_m, north_m=it.north_m, up_m=it.up_m, ground_m=it.ground_m
    )


def lane_message(it: Lane) -> pb.Lane:
    return pb.Lane(**{name: getattr(it, name) for name in Lane.__match_args__})


def limits_message(limits: AircraftLimits | None) -> pb.AircraftLimits | None:
    return pb.AircraftLimits(**asdict(limits)) if limits else None


def site_message(it: Site) -> pb.Site:
    pads = (pb.Pads(launch=launch, land=land) for launch, land in it.pads)
    return pb.Site(
        id=it.id, launch=it.launch, land=it.land, name=it.name, retiring=it.retiring, pads=pads
    )


def origin_message(network: Network) -> pb.Origin | None:
    return pb.Origin(**asdict(network.origin)) if network.origin else None


def network_message(network: Network) -> pb.Network:
    return pb.Network(
        version=network.version,
        origin=origin_message(network),
        rules=pb.Rules(**asdict(network.rules)),
        junctions=map(junction_message, network.junctions.values()),
        lanes=map(lane_message, network.lanes.values()),
        sites=map(site_message, network.sites.values()),
        aircraft=limits_message(network.aircraft),
        chart=_chart_message(network.chart.packed) if network.chart else None,
    )


def plan_message(plan: Plan) -> common_pb2.Plan:
    lanes, ends_m = way_columns(plan.lanes)
    stays_us = [plan.offsets_us[at + 1] - plan.offsets_us[at] for at in plan.stays]
    return common_pb2.Plan(
        lanes=lanes, speeds_mps=plan.speeds_mps, connector_ends_m=ends_m, stays_us=stays_us
    )


def block_from(message: log_pb2.Block, network: Network, home: Network | None = None) -> Block:
    """`home` is the network of the block's own edition, if that is another."""
    period, periods = message.period, tuple((it.start_us, it.end_us) for it in message.lane_periods)
    block = Block(
        message.id,
        tuple(ways_of(message)),
        period.start_us,
        period.end_us,
        periods,
        tuple(volumes_from(message.areas)) if network.chart or home else (),
        message.kind == log_pb2.BLOCK_KIND_AT_RISK,
        tuple(map(_movement_from, message.movements)),
    )
    return block.seen_from(network, home) if home else block


def _movement_from(it: log_pb2.Movement) -> Movement:
    x, y, z, to_x, to_y, to_z = it.ends_m
    return Movement(
        (x, y, z), (to_x, to_y, to_z), it.entry_us, it.exit_us, it.clearance_m, it.height_spread_m
    )


def movement_message(it: Movement) -> log_pb2.Movement:
    return log_pb2.Movement(
        ends_m=[*it.start, *it.end],
        entry_us=it.entry_us,
        exit_us=it.exit_us,
        clearance_m=it.clearance_m,
        height_spread_m=it.height_spread_m,
    )


def volumes_from(areas: Iterable[log_pb2.Area]) -> list[Volume]:
    def ring(area: log_pb2.Area) -> Ring:
        return list(zip(area.east_m, area.north_m, strict=True))

    def period_us(area: log_pb2.Area) -> tuple[int, int] | None:
        return (area.period.start_us, area.period.end_us) if area.HasField("period") else None

    return [
        Volume(shapely.Polygon(ring(it), list(map(ring, it.holes))), *heights_of(it), period_us(it))
        for it in areas
    ]


def heights_of(of: Polygon | log_pb2.Area) -> tuple[Height | None, Height | None]:
    lower = Height(of.lower.height_m, of.lower.above_sea) if of.HasField("lower") else None
    upper = Height(of.upper.height_m, of.upper.above_sea) if of.HasField("upper") else None
    return lower, upper


def with_owned_sites(network: Network, sites: Sequence[pb.OwnedSite]) -> Network:
    if not (sites and network.chart):
        return network.published
    pads = junctions_from(junction for it in sites for junction in it.junctions)
    return network.published.with_owned_sites(sites_from(it.site for it in sites), pads)
