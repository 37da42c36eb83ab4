"""The record on each kind of database, and through a kill."""

import asyncio
import time
from dataclasses import replace

import pytest

from airlane_client import AsyncClient, LimitError, Position, Profile, RefusedError, Trip
from airlane_client.reports.period import report_on
from airlane_core.model.legs import Window
from airlane_core.model.times import now_us
from airlane_node.authority import backups
from airlane_node.disclosure import Privacy, privacy
from airlane_node.layout.grid import grid_network
from airlane_node.transport.settings import set_setting
from airlane_node.uss.flights.tracks import ROW_US
from support.callers import regulator
from support.cluster import new_sandbox
from support.federation import Federation, S, eventually
from support.flying import exactly, land_us, launch_us, position
from support.settling import settings_of

HOUR_US = 3_600 * S


def test_the_regulators_record_and_the_budgets_move_to_postgres(tmp_path, postgres, monkeypatch):
    monkeypatch.setattr(privacy, "PROBES_AT_FIRST", 3)
    with Federation(tmp_path / "box", privacy=Privacy.PRIVATE) as fed:
        one, two = fed.clients
        flight = two.set_state(two.reserve(fed.trip(in_s=60)).id, "activated")
        period, pad = (launch_us(flight), launch_us(flight) + 5 * S), position(fed, flight)[2:4]
        regulator(fed).who(pad, between=period, metres=True, reason="before")
        backups.back_up(settings_of(fed), tmp_path / "backup.db")
        fed.stop_authority()
        set_setting(fed.box.authority.config, "database", postgres.new_database())
        backups.restore(settings_of(fed), tmp_path / "backup.db")
        fed.start_authority()
        eventually(lambda: not fed.authority.authority.held_because)
        fed.sync()
        for refusal in (RefusedError,) * 3 + (LimitError,):
            with pytest.raises(refusal):
                one.reserve(exactly(fed, launch_us(flight) + S))
        fed.advance_to(land_us(flight))
        two.set_state(flight.id, "ended")
        fed.advance_to(fed.now() + 50 * HOUR_US)
        eventually(lambda: not fed.call(fed.authority.authority.bookings.has, "uss-2", flight.id))
        one.reserve(fed.trip())
        assert [(it.left, it.probes, it.flown) for it in fed.admin.status().budgets] == [
            (3, 3, 0),
            (3, 0, 1),
        ]
        with regulator(fed) as inspector:
            (found,) = inspector.who(pad, between=period, metres=True, reason="after").sightings
            assert found.reference == flight.id and not inspector.audit().faults
            members = report_on(inspector, Window(period[0], fed.now())).figures["members"]
        assert (members["uss-1"]["refusals"], members["uss-2"]["flown"]) == (
            {"no_slot": 3, "limit": 1},
            1,
        )
        reasons = [it.reason for it in two.lookups(between=(0, fed.now())).lookups]
        assert reasons[:2] == ["before", "after"]


def test_a_kill_loses_no_event_and_only_the_last_seconds_of_a_track(tmp_path):
    async def fly_and_kill():
        async with box.running(1):
            async with AsyncClient(box.profiles[0]) as client:
                flight = await client.reserve(
                    Trip("s1", "s9", between=("now+20s", "now+30s"), speed_mps=15)
                )
                await client.set_state(flight.id, "activated")
                on_pad = grid_network(3, 3).ends(flight.legs[0].lane)[0]

                async def positions():
                    until_s = time.monotonic() + ROW_US / S + 2
                    while time.monotonic() < until_s:
                        sent_us.append(now_us())
                        yield Position(flight.id, sent_us[-1], *on_pad)
                        await asyncio.sleep(0.5)

                assert all([it.conforming async for it in client.telemetry(positions())])
            await box.nodes[0].kill()
            await box.nodes[0].start()
            async with AsyncClient(
                replace(Profile.load(box.profiles[0]), address=box.nodes[0].address)
            ) as client:
                return (await client.history(flight.id, with_paths=True)).flights[0]

    box, sent_us = new_sandbox(tmp_path, 1), []
    found = asyncio.run(fly_and_kill())
    assert [it.what for it in found.events][:4] == [
        "asked to book",
        "accepted",
        "asked to activate",
        "activated",
    ]
    kept_us = list(found.track.time_us)
    assert kept_us == sent_us[: len(kept_us)] and kept_us[-1] >= sent_us[-1] - ROW_US - S
