"""The regulator's figures for a period, from the authority's record and the members' totals."""

from collections import defaultdict
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from airlane.v1.log_pb2 import BLOCK_KIND_CLOSURE
from airlane.v1.network_pb2 import Network
from airlane.v1.record_pb2 import ErrorBand, FlightFacts
from airlane.v1.regulator_pb2 import IncidentStep, ReadPeriodResponse
from airlane.v1.reservation_pb2 import BOOKING_STATE_ENDED, Reservation
from airlane_client.reports import collisions
from airlane_client.reports.overflights import Overflights, People, check_population
from airlane_client.reports.tally import Tally
from airlane_client.rpc.regulator import RegulatorClient
from airlane_core.encoding.wire import legs_from, origin_of
from airlane_core.model.approach import Move
from airlane_core.model.errors import AirlaneError
from airlane_core.model.legs import US_PER_S, Window
from airlane_core.record import facts
from airlane_core.trust.roots import Trust
from airlane_core.trust.shapes import Shapes

Json = dict[str, Any]
_Name = tuple[str, str]
_HOUR_US = 3_600 * US_PER_S


@dataclass(frozen=True, slots=True)
class PeriodReport:
    figures: Json
    network: Network
    # Each member's launch times, of the flights that flew or may yet.
    launches_us: dict[str, list[int]]
    overflights: Overflights | None
    people: People | None


def report_on(
    client: RegulatorClient, period: Window, reason: str = "", population: Path | None = None
) -> PeriodReport:
    if population:
        check_population(population)
    record, trust = client.record(between=period, reason=reason), client.profile.trust
    networks = [trust.open(it, Network) for it in record.networks]
    flights = _latest(record, trust)
    steps: dict[_Name, list[IncidentStep]] = defaultdict(list)
    for step in record.steps:
        if (step.uss, step.reference) in flights:
            steps[step.uss, step.reference].append(step)
    new_tally = partial(Tally, record.now_us)
    tallies, whole = (
        defaultdict(new_tally, {it.name: new_tally() for it in record.members}),
        new_tally(),
    )
    for uss, counted in _facts(record, flights, steps):
        tallies[uss].add(counted)
        whole.add(counted)
    bands, unheard = list[ErrorBand](), {}
    for member in record.members:
        try:
            totals = client.tracking(member, between=period, reason=reason)
        except AirlaneError as error:
            unheard[member.name] = str(error)
            tallies[member.name].lacks_tracking = whole.lacks_tracking = True
            continue
        bands += totals.errors
        for tally in (tallies[member.name], whole):
            tally.add_tracking(totals.tracked_us, totals.conforming_us)
    # One whose launch time passed with no clearance is taken to have stayed on the ground.
    aloft = [
        it
        for it in flights.values()
        if facts.was_flown(it)
        or (facts.has_path(it) and facts.span_of(it).start_us > record.now_us)
    ]
    moves = _moves(aloft, [trust.open(it, Reservation) for it in record.earlier], networks)
    overflights = Overflights.of(moves) if moves else None
    people = (
        overflights.people(population, origin_of(networks[0]))
        if overflights and population
        else None
    )
    figures = {
        "format": "airlane.period-report/1",
        "period": period._asdict(),
        "made_us": record.now_us,
        "kept_since_us": record.kept_since_us,
        "all": whole.figures(),
        "members": {name: it.figures() for name, it in sorted(tallies.items())},
        "members_unheard": unheard,
        "gave_way": sum(
            bool(it.amendment.kind) and name not in steps for name, it in flights.items()
        ),
        "closures": [
            {
                "id": it.id,
                "kind": "closure" if it.kind == BLOCK_KIND_CLOSURE else "other traffic",
                "source": it.source or "administrator",
                "reason": it.reason,
                "start_us": it.period.start_us,
                "end_us": it.period.end_us,
            }
            for it in record.closures
        ],
        "incidents": [_incident(flights[name], it) for name, it in steps.items()],
        "collisions": _risk(aloft, moves, bands),
        "overflights": overflights and _exposure(overflights, people),
    }
    launches_us: dict[str, list[int]] = {name: [] for name in sorted(tallies)}
    for stated in aloft:
        launches_us[stated.uss].append(facts.span_of(stated).start_us)
    return PeriodReport(figures, networks[0], launches_us, overflights, people)


def _latest(record: ReadPeriodResponse, trust: Trust) -> dict[_Name, Reservation]:
    verified = (trust.open(it, Reservation) for it in record.reservations)
    return {(it.uss, it.id): it for it in sorted(verified, key=lambda it: it.version)}


def _facts(
    record: ReadPeriodResponse, flights: dict[_Name, Reservation], incidents: Container[_Name]
) -> Iterator[tuple[str, FlightFacts]]:
    for name, stated in flights.items():
        counted = facts.facts_of(stated)
        counted.incident = name in incidents
        yield stated.uss, counted
    for it in record.refusals:
        yield it.uss, facts.facts_of_request(it.desired_us, it.reason)


def _incident(stated: Reservation, steps: Sequence[IncidentStep]) -> Json:
    words = [it.what for it in steps]
    is_over = stated.state == BOOKING_STATE_ENDED or not facts.has_path(stated)
    outcome = next((it for it in reversed(words) if it != "ended"), "")
    if outcome in ("nonconforming", "contingent"):
        outcome = "ended off its plan" if is_over else "still off its plan"
    return {
        "uss": stated.uss,
        "reference": stated.id,
        "time_us": steps[0].time_us,
        "steps": [{"time_us": it.time_us, "what": it.what} for it in steps],
        "outcome": outcome,
        "is_over": is_over,
    }


def _moves(
    flights: Sequence[Reservation], earlier: Sequence[Reservation], networks: Sequence[Network]
) -> list[Move]:
    """An amendment may leave out what had been flown, which an earlier version then supplies."""
    shapes, moves = Shapes(), list[Move]()
    for network in networks:
        shapes.add(network)
    before: dict[_Name, list[Reservation]] = defaultdict(list)
    for stated in sorted(earlier, key=lambda it: -it.booked_revision):
        before[stated.uss, stated.id].append(stated)
    for number, latest in enumerate(flights):
        until_us = facts.span_of(latest).end_us
        launch_us = facts.span_of(latest).start_us
        for stated in (latest, *before.get((latest.uss, latest.id), ())):
            legs = [it for it in legs_from(stated.legs) if launch_us <= it.entry_us < until_us]
            for move in shapes.moves(number, legs, stated.network_version):
                if move.until_us > until_us:
                    move = move._replace(end=move.at(until_us), until_us=until_us)
                moves.append(move)
            until_us = legs[0].entry_us if legs else until_us
    return moves


def _risk(flights: Sequence[Reservation], moves: list[Move], bands: list[ErrorBand]) -> Json | None:
    if not (hours := sum(it.until_us - it.from_us for it in moves) / _HOUR_US):
        return None
    delays_us = [facts.facts_of(it).delay_us for it in flights]
    as_desired = [
        it._replace(
            from_us=it.from_us - delays_us[it.flight], until_us=it.until_us - delays_us[it.flight]
        )
        for it in moves
    ]
    errors, booked = collisions.errors_from(bands), collisions.encounters_of(moves)
    without_tail = collisions.errors_from(bands, with_tail=False)
    return {
        "flight_hours": hours,
        "measured_s": sum(max(it.duration_us, 0) for it in bands) / US_PER_S,
        "errors": [it._asdict() for it in errors],
        "per_flight_hour": collisions.expected_collisions(booked, errors) / hours,
        "per_flight_hour_without_tail": collisions.expected_collisions(booked, without_tail)
        / hours,
        "per_flight_hour_without_deconfliction": (
            collisions.expected_collisions(collisions.encounters_of(as_desired), errors) / hours
        ),
    }


def _exposure(overflights: Overflights, people: People | None) -> Json:
    flights = [it for row in overflights.flights for it in row]
    found: Json = {"cell_m": overflights.cell_m, "most_over_one_cell": max(flights)}
    if people:
        cells = list(zip(flights, (it for row in people.counts for it in row), strict=True))
        found["share_beyond_raster"] = people.uncovered_share
        found["people_overflown"] = round(sum(count for passes, count in cells if passes))
        found["person_overflights"] = round(sum(passes * count for passes, count in cells))
    return found
