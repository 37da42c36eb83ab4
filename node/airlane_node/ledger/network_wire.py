"""Networks, plans and blocks to and from their protocol messages."""

from collections.abc import Iterable
from dataclasses import asdict

from airlane.v1 import common_pb2, log_pb2
from airlane.v1 import network_pb2 as pb
from airlane_client.geography import Origin
from airlane_node.airspace.network import Junction, Lane, Network, Rules, Site
from airlane_node.scheduling.plan import Plan
from airlane_node.scheduling.schedule import Block


def junctions_from(messages: Iterable[pb.Junction]) -> list[Junction]:
    return [Junction(it.id, it.east_m, it.north_m, it.up_m) for it in messages]


def lanes_from(messages: Iterable[pb.Lane]) -> list[Lane]:
    return [
        Lane(it.id, it.start, it.end, it.min_speed_mps, it.max_speed_mps, it.retiring)
        for it in messages
    ]


def sites_from(messages: Iterable[pb.Site]) -> list[Site]:
    return [Site(it.id, it.launch, it.land, it.name) for it in messages]


def network_from(message: pb.Network) -> Network:
    rules, origin = message.rules, message.origin
    return Network(
        junctions_from(message.junctions),
        lanes_from(message.lanes),
        sites_from(message.sites),
        Rules(rules.headway_s, rules.headway_m, rules.separation_m, rules.tolerance_s),
        Origin(origin.latitude_deg, origin.longitude_deg) if message.HasField("origin") else None,
        message.version,
    )


def junction_message(it: Junction) -> pb.Junction:
    return pb.Junction(id=it.id, east_m=it.east_m, north_m=it.north_m, up_m=it.up_m)


def site_message(it: Site) -> pb.Site:
    return pb.Site(id=it.id, launch=it.launch, land=it.land, name=it.name)


def origin_message(network: Network) -> pb.Origin | None:
    return pb.Origin(**asdict(network.origin)) if network.origin else None


def network_message(network: Network) -> pb.Network:
    return pb.Network(
        version=network.version,
        origin=origin_message(network),
        rules=pb.Rules(**asdict(network.rules)),
        junctions=map(junction_message, network.junctions.values()),
        lanes=(
            pb.Lane(
                id=it.id,
                start=it.start,
                end=it.end,
                min_speed_mps=it.min_speed_mps,
                max_speed_mps=it.max_speed_mps,
                retiring=it.retiring,
            )
            for it in network.lanes.values()
        ),
        sites=map(site_message, network.sites.values()),
    )


def plan_message(plan: Plan) -> common_pb2.Plan:
    return common_pb2.Plan(lanes=plan.lanes, speeds_mps=plan.speeds_mps)


def block_from(message: log_pb2.Block) -> Block:
    return Block(message.id, tuple(message.lanes), message.period.start_us, message.period.end_us)
