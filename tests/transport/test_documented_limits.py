"""The table in docs/limits.md against the code."""

import re
from pathlib import Path

from airlane_client.encoding.files import MIB
from airlane_client.model.legs import US_PER_S
from airlane_node.airspace import areas, routing
from airlane_node.authority.operations import blocking, reserving, rules, trading
from airlane_node.authority.settings import AuthoritySettings
from airlane_node.authority.writing import job_queue as writer
from airlane_node.authority.writing import proposals
from airlane_node.ledger import member_signing, requests
from airlane_node.transport import server
from airlane_node.uss.operations import planning, queries
from airlane_node.uss.operations import reserving as booking
from airlane_node.uss.operations.trading import MAX_OFFERS_PER_S

FIXED = {
    "Size of a request": server.MAX_REQUEST_BYTES / MIB,
    "Writes waiting": writer.MAX_QUEUED,
    "Flights queued": booking.MAX_QUEUED,
    "Proposals pending": proposals.MAX_PENDING,
    "Consents to trades": trading._MAX_CONSENTS,
    "Trade offers": MAX_OFFERS_PER_S,
    "Lanes in a route": routing.MAX_ROUTE_LANES,
    "Flights booked together": requests.MAX_FLIGHTS_AT_ONCE,
    "Alternative plans": requests.MAX_PLANS,
    "Days ahead": requests.HORIZON_US / US_PER_S / 86_400,
    "Seconds ago": requests.PAST_GRACE_US / US_PER_S,
    "Minutes that a priority": reserving.MAX_PRIORITY_SPAN_US / US_PER_S / 60,
    "Diversions": requests.MAX_DIVERSIONS,
    "Nearby lanes": requests.MAX_NEARBY_LANES,
    "Moves": member_signing.MAX_MOVES,
    "Seconds that an offer": member_signing.MAX_OFFER_LIFE_US / US_PER_S,
    "Legs of traffic": queries.MAX_TRAFFIC,
    "Polygons": blocking.MAX_POLYGONS,
    "Vertices": areas.MAX_POLYGON_VERTICES,
    "Characters in an operator": planning.MAX_TEXT_CHARS,
    "Characters in a reason": rules.MAX_REASON_CHARS,
    "Characters in an idempotency key": booking.MAX_KEY_CHARS,
}


def test_every_stated_limit_is_the_codes():
    page = (Path(__file__).parents[2] / "docs" / "limits.md").read_text()
    rows = re.findall(r"^\| (.+?) \| ([\d,]+) \| (?:`(\w+)` )?\|", page, re.MULTILINE)
    unstated = dict(FIXED)
    for label, value, setting in rows:
        if setting:
            actual = getattr(AuthoritySettings, setting)
        else:
            actual = unstated.pop(next(start for start in FIXED if label.startswith(start)))
        assert int(value.replace(",", "")) == actual, label
    assert not unstated
