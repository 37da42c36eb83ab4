"""A block that stands for an aircraft keeps other flights as far off as its legs did."""

from dataclasses import replace
from types import SimpleNamespace

import pytest

from airlane_core.model.legs import Connector, Leg
from airlane_node.airspace.network import Network
from airlane_node.authority.operations import at_risk
from airlane_node.ledger.network_wire import block_from
from airlane_node.scheduling.placement import slot_of
from airlane_node.scheduling.schedule import Schedule
from support.city import S, town

NOW_US = 1_800_000_000 * S
PASSING = Leg(
    Connector((-5.0, 0.0, 55.0), (5.0, 0.0, 55.0)), NOW_US + 60 * S, NOW_US + 61 * S, 10.0
)
CROSSING = Leg(Connector((0.0, -5.0, 55.0), (0.0, 5.0, 55.0)), 0, S, 10.0)
OFF_A_ROOF = Leg(Connector((0.0, 0.0, 40.0), (0.0, 0.0, 46.0)), 0, 2 * S, 3.0)


@pytest.mark.parametrize(("other", "tolerance_s"), [(OFF_A_ROOF, 0.5), (CROSSING, 4.0)])
def test_a_connector_that_was_given_up_frees_no_launch_time(other, tolerance_s):
    city = town().network
    rules = replace(city.rules, tolerance_s=tolerance_s)
    parts = city.junctions.values(), city.lanes.values(), []
    network = Network(*parts, rules, city.origin, 1, city.aircraft, city.chart)
    booked, blocked = Schedule(network), Schedule(network)
    booked.add([PASSING])
    entry = SimpleNamespace(
        ledger=SimpleNamespace(
            network=network, schedule=blocked, edition=0, has_flights_off_lanes=True
        ),
        now_us=NOW_US,
        impose=lambda it: blocked.add_block(block_from(it, network)),
    )
    flight = SimpleNamespace(stated=SimpleNamespace(uss="uss-1", id="diverted"))
    at_risk.hold_superseded(entry, flight, [PASSING[:3]])
    asked = slot_of([other]).plan, NOW_US, NOW_US + 120 * S
    (before, after), (still_before, still_after) = booked.windows(*asked), blocked.windows(*asked)
    assert still_before.end_us <= before.end_us < after.start_us <= still_after.start_us
