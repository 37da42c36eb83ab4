"""The table in docs/reference/limits.md against the code."""

import re

from airlane_client.rpc.regulator import MAX_PERIOD_FLIGHTS, MAX_PERIOD_REFUSALS
from airlane_core.encoding.files import MIB
from airlane_core.model import traffic, zones
from airlane_core.model.legs import US_PER_S
from airlane_core.record import facts
from airlane_core.trust import member_signing
from airlane_node.airspace import routing
from airlane_node.airspace.network import MAX_PADS
from airlane_node.authority.operations import (
    circles,
    outside_volumes,
    owned_sites,
    priority,
    sightings,
    tracking,
    trading,
)
from airlane_node.authority.settings import AuthoritySettings
from airlane_node.authority.writing import job_queue, proposals, traffic_desk
from airlane_node.ledger import requests
from airlane_node.scheduling import stays
from airlane_node.transport import carrier, gate
from airlane_node.uss.flights import registers, store
from airlane_node.uss.operations import planning, queries
from airlane_node.uss.operations.reserving import MAX_KEY_CHARS, MAX_QUEUED
from airlane_node.uss.operations.trading import MAX_OFFERS_PER_S
from support.shared import ROOT

FIXED = {
    "Size of a request": gate.MAX_REQUEST_BYTES / MIB,
    "Size of a node's": carrier.MAX_GROWING_REQUEST_BYTES / MIB,
    "Requests being sent": carrier.MAX_UPLOADS,
    "Writes waiting": job_queue.MAX_QUEUED,
    "Flights queued": MAX_QUEUED,
    "Proposals pending": proposals.MAX_PENDING,
    "Consents to trades": trading._MAX_CONSENTS,
    "Trade offers": MAX_OFFERS_PER_S,
    "Sites owned": owned_sites.MAX_OWNED_SITES,
    "Aircraft registered": store.MAX_AIRCRAFT,
    "Timetables": store.MAX_TIMETABLES,
    "Tracks": tracking.MAX_TRACKS,
    "Changes to tracks": traffic_desk.MAX_CHANGES_PER_S,
    "Outside intents": outside_volumes.MAX_REPORTS_HELD,
    "Their vertices": outside_volumes.MAX_VERTICES_HELD,
    "Circles closed": circles.MAX_CIRCLES,
    "Targets": traffic.MAX_TARGETS_AT_ONCE,
    "Vertices in an outside": outside_volumes.MAX_VERTICES,
    "Metres in an emergency": circles.MAX_RADIUS_M,
    "Hours that an emergency": circles.MAX_HOURS,
    "Stops in a delivery": stays.MAX_STOPS,
    "Seconds in a stay": stays.STAY_RANGE_S[1],
    "Characters in an aircraft's": registers.MAX_NAME_CHARS,
    "Pads of each": MAX_PADS,
    "Lanes in a route": routing.MAX_ROUTE_LANES,
    "Flights booked together": requests.MAX_FLIGHTS_AT_ONCE,
    "Alternative plans": requests.MAX_PLANS,
    "Days ahead": requests.HORIZON_US / US_PER_S / 86_400,
    "Seconds ago": requests.PAST_GRACE_US / US_PER_S,
    "Minutes that a priority": priority.MAX_SPAN_US / US_PER_S / 60,
    "Diversions": requests.MAX_DIVERSIONS,
    "Nearby lanes": requests.MAX_NEARBY_LANES,
    "Moves": member_signing.MAX_MOVES,
    "Seconds that an offer": member_signing.MAX_OFFER_LIFE_US / US_PER_S,
    "Legs of traffic": queries.MAX_TRAFFIC,
    "Polygons": zones.MAX_CLOSURE_POLYGONS,
    "Vertices in a closure": zones.MAX_CLOSURE_VERTICES,
    "Characters in an operator": planning.MAX_TEXT_CHARS,
    "Metres in the radius": sightings.MAX_RADIUS_M,
    "Minutes in its period": sightings.LONGEST_PERIOD_US / US_PER_S / 60,
    "Days in a regulator": facts.LONGEST_PERIOD_US / US_PER_S / 86_400,
    "Flights in a regulator": MAX_PERIOD_FLIGHTS,
    "Refusals in a regulator": MAX_PERIOD_REFUSALS,
    "Characters in a reason": facts.MAX_REASON_CHARS,
    "Characters in an idempotency key": MAX_KEY_CHARS,
}


def test_every_stated_limit_is_the_codes():
    page = (ROOT / "docs" / "reference" / "limits.md").read_text()
    rows = re.findall(r"^\| (.+?) \| ([\d,]+) \| (?:`(\w+)` )?\|", page, re.MULTILINE)
    unstated = dict(FIXED)
    for label, value, setting in rows:
        if setting:
            actual = getattr(AuthoritySettings, setting)
        else:
            actual = unstated.pop(next(start for start in FIXED if label.startswith(start)))
        assert int(value.replace(",", "")) == actual, label
    assert not unstated
