"""Running a trial and writing its files."""

import asyncio
import gc
import json
import signal
import time
from contextlib import AsyncExitStack
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from airlane.v1.common_pb2 import LaneRecords
from airlane_client import AdminClient, AsyncClient, Flight, Trip
from airlane_core.display.terminal import say
from airlane_core.encoding.documents import write_document
from airlane_core.encoding.files import write_file
from airlane_core.encoding.wire import legs_from, records_from
from airlane_core.model.legs import US_PER_S, Window
from airlane_core.model.times import now_us, to_us
from airlane_core.record.facts import LONGEST_PERIOD_US
from airlane_lab.audit import audit_schedule
from airlane_lab.pads import landing_sites
from airlane_lab.report import write_report
from airlane_lab.results import BookedFlight
from airlane_lab.sandbox import Sandbox
from airlane_lab.trial import disruptions
from airlane_lab.trial.city_figures import city_figures
from airlane_lab.trial.fleet import Fleet, add_urgent_flights
from airlane_lab.trial.holds import with_holds
from airlane_lab.trial.oversight import oversee
from airlane_lab.trial.refusals import Answer, Refusals
from airlane_lab.trial.setup import Setup, demand_for, requests_for, timetable_for
from airlane_node.airspace.network import Network
from airlane_node.authority.state.budgets import MAX_GRANT
from airlane_node.survey.network_file import write_network
from airlane_node.survey.record import read_surveyed
from airlane_node.transport.memory import keep_giving_back_memory
from airlane_node.transport.process import run_async
from airlane_node.transport.settings import set_setting

# The demand starts far enough ahead that no window passes while a slow machine books it.
_LEAD_US = 120 * US_PER_S
_LEAD_PER_FLIGHT_US = US_PER_S // 10


@dataclass(slots=True)
class _Outcome:
    requested: int
    booking_s: float
    period: dict[str, int]
    refusals: Refusals = field(default_factory=Refusals)
    # As messages, which are far smaller than legs.
    answers: list[tuple[Trip, LaneRecords]] = field(default_factory=list)
    flights: list[Flight] = field(default_factory=list)
    alarms: list[str] = field(default_factory=list)
    sections: dict[str, Any] = field(default_factory=dict)


def run_trial(
    network: Network, setup: Setup, out: Path, survey: dict[str, Any] | None = None
) -> dict[str, Any]:
    """`survey` is a city network's, as network.json keeps it."""
    unserved = (survey or {}).get("unserved", {})
    if setup.sheet:
        setup.sheet.check_sites(network, unserved)
    say(f"{len(network.lanes):,} lanes and {len(network.sites):,} sites")
    with TemporaryDirectory(prefix="airlane-trial-") as folder:
        sandbox = Sandbox(Path(folder))
        sandbox.found(network, setup.privacy, survey=survey)
        set_setting(sandbox.authority.config, "max_bookings", 2 * setup.flights + 200)
        sandbox.enrol(setup.operators)
        for node in sandbox.nodes:  # only the aircraft that run late send positions
            set_setting(node.config, "telemetry", "optional")
        gc.collect()
        keep_giving_back_memory()
        outcome = run_async(_play(sandbox, network, setup, out))
    answers = (Answer(trip, tuple(legs_from(records))) for trip, records in outcome.answers)
    write_network(network, out / "network.json", **({"survey": survey} if survey else {}))
    surveyed = read_surveyed(out / "network.json")[1] if survey else None
    outcome.refusals.explain(network, answers, surveyed)  # once the servers' memory is free
    say("auditing by exact distance")
    in_order = sorted((it for it in outcome.flights if it.legs), key=_signed_us)
    booked = [
        BookedFlight(flight.id, flight.operator, flight.desired_us, flight.legs)
        for flight in (in_order if network.chart else outcome.flights)
        if flight.legs
    ]
    if network.chart:
        booked = list(with_holds(network, booked))
        outcome.sections |= city_figures(network, booked) | {"unserved": unserved}
    booked.sort(key=lambda flight: flight.legs[0].entry_us)
    summary = _summary(network, setup, outcome, booked)
    lines = (_line(network, flight) for flight in booked)
    write_file(out / "flights.jsonl", "".join(json.dumps(line) + "\n" for line in lines))
    write_document(out / "summary.json", summary)
    write_report(
        out / "report.html",
        network,
        booked,
        summary,
        survey=surveyed,
        is_demand_drawn=not setup.sheet,
    )
    return summary


def _signed_us(flight: Flight) -> int:
    assert flight.reservation
    return flight.reservation.signed_us


def _line(network: Network, flight: BookedFlight) -> dict[str, Any]:
    line: dict[str, Any] = {"id": flight.id, "legs": [leg.to_document() for leg in flight.legs]}
    if flight.legs[-1].end and not landing_sites(network, flight.legs[-1]):
        line["cut_short"] = True
    return line


async def _play(sandbox: Sandbox, network: Network, setup: Setup, out: Path) -> _Outcome:
    # As Ctrl-C does, so that the servers are stopped and their folder is removed.
    loop = asyncio.get_running_loop()
    loop.add_signal_handler(signal.SIGTERM, signal.raise_signal, signal.SIGINT)
    say(f"starting an authority and {setup.operators} USS nodes")
    drawing = loop.run_in_executor(None, demand_for, network, setup)
    async with sandbox.running(setup.operators), AsyncExitStack() as stack:
        demand, began_us = await drawing, now_us()
        fleet = Fleet([await stack.enter_async_context(AsyncClient(it)) for it in sandbox.profiles])
        admin = stack.enter_context(AdminClient(sandbox.admin_profile))
        for budget in admin.status().budgets:  # nothing is flown here, so nothing would be earned
            admin.grant_probes(budget.uss, MAX_GRANT)
        ready_us = now_us() + _LEAD_US + _LEAD_PER_FLIGHT_US * setup.flights
        timetable = timetable_for(network, setup, demand, ready_us - ready_us % US_PER_S)
        if timetable.moved_days:
            say(f"the demand's dates cannot be booked; moving them {timetable.moved_days:+,} days")
        requests = requests_for(setup, timetable.trips)
        period = {
            "start_us": timetable.start_us,
            "end_us": max(to_us(trip.between[1]) for trip in timetable.trips),
            "moved_days": timetable.moved_days,
        }
        started_s = time.monotonic()
        results = await fleet.book_all("Booking", requests)
        outcome = _Outcome(len(timetable.trips), time.monotonic() - started_s, period)
        outcome.refusals.add("unserved", len(timetable.trips) - len(requests))
        outcome.answers = [(it.trip, records_from(got.legs if got else ())) for it, got in results]
        if setup.trading and requests:
            traded = await add_urgent_flights(fleet, network, setup, requests)
            outcome.sections["trading"] = traded
            outcome.requested += traded["urgent_requested"]
            lost = traded["urgent_requested"] - traded["booked_with_trades"]
            outcome.refusals.add("urgent", lost)
        if setup.disruptions:
            script = disruptions.Disruptions(fleet, admin, network, setup.seed)
            await script.play([(request, flight) for request, flight in results if flight])
            outcome.requested += script.extra_requests
        del results
        outcome.flights = await fleet.settled_flights()
        if setup.disruptions:
            outcome.sections["disruptions"] = script.outcome(outcome.flights)
            lost = sum(not flight.legs for flight in outcome.flights)
            outcome.refusals.add("disruption", script.extra_refused + lost)
            say("writing the regulator's report")
            await sandbox.admit_outsiders()
            last_us = max((it.legs[-1].exit_us for it in outcome.flights if it.legs), default=0)
            whole = Window(
                began_us, min(max(last_us, period["end_us"]), began_us + LONGEST_PERIOD_US)
            )
            outcome.sections["regulator"] = await asyncio.to_thread(oversee, sandbox, whole, out)
            outcome.alarms += outcome.sections["regulator"]["mismatches"]
        for client in fleet.clients:
            status = await client.status()
            outcome.alarms += [f"{status.uss}: {alarm.message}" for alarm in status.alarms]
        return outcome


def _summary(
    network: Network, setup: Setup, outcome: _Outcome, booked: list[BookedFlight]
) -> dict[str, Any]:
    audit = audit_schedule(network, booked)
    if outcome.alarms:
        audit = replace(audit, sound=False, faults=(*audit.faults, *outcome.alarms))
    delays_us = [abs(flight.delay_us) for flight in booked]
    count = max(len(booked), 1)
    return {
        "format": "airlane.summary/1",
        "requested": outcome.requested,
        "booked": len(booked),
        "refused": outcome.requested - len(booked),
        "moved_share": sum(map(bool, delays_us)) / count,
        "mean_delay_s": sum(delays_us) / count / US_PER_S,
        "operators": setup.operators,
        "seed": setup.seed,
        # The SDK makes a Reservation only from a signature that it has verified.
        "signatures_verified": sum(bool(it.reservation and it.legs) for it in outcome.flights),
        "booking_s": round(outcome.booking_s, 2),
        "audit": asdict(audit),
        "period": outcome.period,
        "refusals": dict(outcome.refusals.reasons.most_common()),
        "full_pads": {site: dict(it) for site, it in outcome.refusals.full_pads.items()},
        **outcome.sections,
    }
