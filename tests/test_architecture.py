"""The booking's path in the manual, against a real booking."""

import asyncio
import re
import sys

from airlane.v1 import authority_pb2, flight_service_pb2
from airlane_client import AsyncClient
from support.federation import Federation
from support.shared import ROOT

REQUESTS = flight_service_pb2.ReserveRequest, authority_pb2.AuthorityServiceReserveRequest


def test_the_manual_lists_every_module_that_a_booking_passes_through(tmp_path):
    ran, given_a_request = set(), set()

    def note(frame, event, _):
        if event == "call" and (found := re.search(r"airlane_\w+/.*", frame.f_code.co_filename)):
            ran.add(found[0])
            if any(isinstance(it, REQUESTS) for it in frame.f_locals.values()):
                given_a_request.add(found[0])

    async def book():
        async with AsyncClient(federation.box.profiles[0]) as client:
            await asyncio.gather(*(client.reserve(federation.trip()) for _ in range(20)))

    with Federation(tmp_path, operators=1) as federation:
        federation.call(sys.setprofile, note)
        federation.run(book())
        federation.call(sys.setprofile, None)
    page = (ROOT / "docs" / "background" / "architecture.md").read_text()
    listed = set(re.findall(r"^\| \d+ \| `(.+?)`", page, re.MULTILINE))
    assert len(listed) <= 15 and listed <= ran
    assert given_a_request <= listed
