"""An overseer's audit: the log, and then every reservation, connectors included.

Like the audit of the log, it shares no logic with the scheduler.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import islice, takewhile

from airlane.v1.admin_pb2 import ReadReservationsResponse
from airlane.v1.common_pb2 import Signed
from airlane.v1.log_pb2 import BLOCK_KIND_EMERGENCY, PRIVACY_OPEN, LogEntry
from airlane.v1.network_pb2 import Network
from airlane.v1.reservation_pb2 import BOOKING_STATE_ENDED, Reservation
from airlane_core.encoding.wire import MessageT, legs_from
from airlane_core.model.approach import Approach, Move, approaches
from airlane_core.model.errors import InvalidInputError, VerificationError
from airlane_core.model.legs import US_PER_S, Connector, Leg, Segment, sorties_of
from airlane_core.model.times import format_time
from airlane_core.trust.amendment_audit import (
    chart_breaches,
    is_landing_in_emergency,
    lead_in_until_us,
)
from airlane_core.trust.audit import MAX_FAULTS, Audit, AuditReport
from airlane_core.trust.chart_check import ChartCheck
from airlane_core.trust.holders import (
    commitment_to,
    commits_to_lanes,
    lacks_commitment,
    needs_commitment,
)
from airlane_core.trust.reservation import HOLDING_STATES, amendment_of
from airlane_core.trust.roots import Trust
from airlane_core.trust.shapes import Shapes

# Times are whole microseconds, so a position may be off by as far as an aircraft flies in a few.
_ROUNDING_M = 1e-3
_ROUNDING_MPS = 1e-4


@dataclass(frozen=True, slots=True)
class FlightAuditReport(AuditReport):
    # Those whose paths were checked: all that hold a slot, or have been flown and are still kept.
    flights: int
    connectors: int
    # Reservations whose commitments were looked for, and those whose entries have been compacted.
    commitments: int
    commitments_compacted: int
    # Plans that are too close, through no fault of the authority's. Each says why.
    overlaps: tuple[str, ...] = ()
    # The log's commitments that no reservation opens: it was withheld, or lost in a restore.
    commitments_unopened: int = 0
    # Those made since the authority began to answer, which it need not have opened.
    commitments_newer: int = 0
    # Flights whose legs the log neither holds nor commits to, as an earlier release booked them.
    flights_uncommitted: int = 0


class FlightAudit(Audit):
    """Give it every reservation first, and then a log that is at least as new."""

    def __init__(self, trust: Trust, pages: Sequence[ReadReservationsResponse]) -> None:
        super().__init__(trust)
        self._shapes, self._first_versions = Shapes(), dict[int, int]()
        self._connectors = self._commitments = self._unopened = self._newer = 0
        self._overlaps: list[str] = []
        self._answered_revision = pages[0].revision if pages else 0
        issued = self._opened(Reservation, (it for page in pages for it in page.reservations))
        earlier = self._opened(Reservation, (it for page in pages for it in page.earlier))
        # A booking that changed while they were read comes again, and the later one counts.
        latest = {(it.uss, it.id): it for it in issued}
        # Or a flight could be kept out of the check by calling it an earlier version.
        replaced = (
            it
            for it in (*issued, *earlier)
            if it.version <= latest.get((it.uss, it.id), Reservation()).version
        )
        self._openable = {commitment_to(it) for it in replaced if it.salt}
        states = *HOLDING_STATES, BOOKING_STATE_ENDED
        self._flights = [it for it in latest.values() if it.state in states and it.legs.lane]
        self._awaited: dict[int, list[Reservation]] = defaultdict(list)
        for stated in filter(needs_commitment, self._flights):
            self._awaited[stated.booked_revision].append(stated)
        for entry in self._opened(LogEntry, (it for page in pages for it in page.entries)):
            self._check_commitments(entry)

    def _opened(self, kind: type[MessageT], statements: Iterable[Signed]) -> list[MessageT]:
        found = []
        for signed in statements:
            try:
                found.append(self._trust.open(signed, kind))
            except VerificationError as error:
                self._faults.append(f"among the reservations, {error}")
        return found

    def _note_entry(self, entry: LogEntry) -> None:
        self._check_commitments(entry)
        unopened = sum(it not in self._openable for it in entry.commitments)
        if entry.revision <= self._answered_revision:
            self._unopened += unopened
        else:
            self._newer += unopened

    def _check_commitments(self, entry: LogEntry) -> None:
        for stated in self._awaited.pop(entry.revision, ()):
            self._commitments += 1
            if lacks_commitment(entry, stated):
                self._faults.append(
                    f"entry {entry.revision} has no commitment to the legs of {_name(stated)}"
                )

    def _note_network(self, edition: int, network: Network) -> None:
        self._first_versions.setdefault(edition, network.version)
        self._shapes.add(network)

    def _network_of(self, stated: Reservation) -> Network:
        if stated.edition not in self._editions:
            raise VerificationError(f"the log has no edition {stated.edition}")
        return self._editions[stated.edition].network

    def report(self) -> FlightAuditReport:
        log = super().report()
        compacted = range(1, log.snapshot_revision + 1)
        # A broken log has not been read to its end, so what it lacks says nothing of the flights.
        found = [] if self._broken else list(self._flight_faults(compacted))
        hidden = {k for k, it in self._editions.items() if it.settings.privacy != PRIVACY_OPEN}
        held = (it for it in self._flights if it.state in HOLDING_STATES and it.edition in hidden)
        return FlightAuditReport(
            **asdict(replace(log, faults=(*log.faults, *found)[:MAX_FAULTS])),
            flights=0 if self._broken else len(self._flights),
            connectors=self._connectors,
            commitments=self._commitments,
            commitments_compacted=sum(len(v) for k, v in self._awaited.items() if k in compacted),
            overlaps=tuple(self._overlaps),
            commitments_unopened=self._unopened,
            commitments_newer=self._newer,
            flights_uncommitted=sum(not commits_to_lanes(it) for it in held),
        )

    def _flight_faults(self, compacted: range) -> Iterator[str]:
        for revision, awaited in self._awaited.items():
            if revision not in compacted:
                yield from (f"the log has no entry {revision}, for {_name(it)}" for it in awaited)
        try:
            charts = {
                number: ChartCheck(it.network.chart)
                for number, it in self._editions.items()
                if it.network.HasField("chart")
            }
        except VerificationError as error:
            yield str(error)
            return
        moves: list[Move] = []
        self._connectors = 0
        lanes = self._shapes.lanes
        for number, stated in enumerate(self._flights):
            try:
                legs = legs_from(stated.legs)
                moves += self._moves(number, stated, legs)
            except (InvalidInputError, VerificationError) as error:
                yield f"{_name(stated)} is malformed: {error}"
                continue
            self._connectors += sum(leg.start is not None for leg in legs)
            if (chart := charts.get(stated.edition)) and (amendment := amendment_of(stated)):
                breaches = chart_breaches(chart, legs, amendment, lanes, self._spacing_m(stated))
                yield from (_breach_text(stated, *it) for it in islice(breaches, 1))
            else:
                yield from _connector_faults(stated, legs, chart)
        yield from self._distance_faults(moves)

    def _moves(self, number: int, stated: Reservation, legs: list[Leg]) -> list[Move]:
        """Its legs, and its waits on the pads."""
        shapes, version, network = self._shapes, stated.network_version, self._network_of(stated)
        # It may have been booked on a version of its edition's network that has been compacted.
        first = self._first_versions.get(stated.edition, 0)
        moves = shapes.moves(number, legs, max(version, first))
        if len(moves) < len(legs) and version >= first:  # or else that had other lanes
            way = next(leg.lane for leg in legs if not shapes.ends_of(leg.lane, version))
            raise VerificationError(f"its network has no lane {way!r:.60}")
        if any(it.until_us < it.from_us for it in moves):
            raise VerificationError("a leg ends before it begins")
        if not moves:
            return []
        dwell_us = round(network.rules.pad_dwell_s * US_PER_S)
        (_, pad, above, launch_us, _), (_, last, landing, _, land_us) = moves[0], moves[-1]
        is_from_pad = launch_us == legs[0].entry_us > lead_in_until_us(legs, amendment_of(stated))
        if is_from_pad and _is_vertical((pad, above)) and above[2] > pad[2]:
            moves.append(Move(number, pad, pad, launch_us - dwell_us, launch_us))
        # A flight that was ended early has lost its last legs.
        touchdown_mps = network.aircraft.touchdown_mps + _ROUNDING_MPS
        touches_down = _is_vertical((last, landing)) and landing[2] < last[2]
        has_landed = touches_down and legs[-1].speed_mps <= touchdown_mps
        if land_us == legs[-1].exit_us and (stated.state in HOLDING_STATES or has_landed):
            moves.append(Move(number, landing, landing, land_us, land_us + dwell_us))
        return moves

    def _spacing_m(self, *flights: Reservation) -> float:
        return max(_spacing_m(self._network_of(it)) for it in flights)

    def _distance_faults(self, moves: list[Move]) -> Iterator[str]:
        """An overlap that has an excuse is kept apart, so that it hides no fault."""
        faults: dict[tuple[int, int], Approach] = {}
        excused: dict[tuple[int, int], tuple[Approach, str]] = {}
        widest_m = max((_spacing_m(it.network) for it in self._editions.values()), default=0)
        for found in approaches(moves, widest_m - _ROUNDING_M):
            one, other = (self._flights[it] for it in found.flights)
            if found.distance_m > self._spacing_m(one, other) - _ROUNDING_M:
                continue
            if why := _excuse(one, other, found.time_us) or _excuse(other, one, found.time_us):
                excused[found.flights] = min((found, why), excused.get(found.flights, (found, why)))
            elif found.flights in faults or len(faults) < MAX_FAULTS:
                faults[found.flights] = min(found, faults.get(found.flights, found))
            else:
                break
        self._overlaps = [f"{self._passing(it)}; {why}" for it, why in excused.values()]
        for found in faults.values():
            spacing_m = self._spacing_m(*(self._flights[it] for it in found.flights))
            yield f"{self._passing(found)}; they must keep {spacing_m:g} m"

    def _passing(self, found: Approach) -> str:
        names = " and ".join(_name(self._flights[it]) for it in found.flights)
        return f"{names} pass {found.distance_m:.3f} m apart at {format_time(found.time_us)}"


def _spacing_m(network: Network) -> float:
    return network.rules.separation_m + 2 * network.rules.position_tolerance_m


def _name(stated: Reservation) -> str:
    return f"flight {stated.id} of {stated.uss}"


def _breach_text(stated: Reservation, way: Connector, breach: str) -> str:
    east_m, north_m, _ = way.ends[0]
    return (
        f"{_name(stated)} {breach}, on its connector from {east_m:.0f} m east and "
        f"{north_m:.0f} m north"
    )


def _excuse(stated: Reservation, other: Reservation, time_us: int) -> str:
    """Why the first flight's amendment may be too close to the other at that time, if it may."""
    if (amendment := amendment_of(stated)) is None:
        return ""
    if time_us <= lead_in_until_us(legs_from(stated.legs), amendment):
        return f"{_name(stated)} was off its plan, and its amendment begins where it was"
    if not is_landing_in_emergency(amendment, time_us):
        return ""
    landing = f"{_name(stated)} has right of way for an emergency landing"
    if any(it.kind == BLOCK_KIND_EMERGENCY for it in other.hazards):
        return f"{landing}, and the other has been warned"
    # A warning goes when either flight ends, or when the one that was warned gets new legs.
    is_amended_since = other.amendment.kind and other.booked_revision >= stated.booked_revision
    if BOOKING_STATE_ENDED in (stated.state, other.state) or is_amended_since:
        return f"{landing}, and any warning has since been lifted"
    return ""


def _is_vertical(ends: Segment) -> bool:
    return ends[0][:2] == ends[1][:2]


def _column(legs: Iterable[Leg]) -> set[str]:
    """The vertical connectors that these legs begin with."""
    ways = (leg.lane for leg in legs)
    return set(takewhile(lambda way: isinstance(way, Connector) and _is_vertical(way.ends), ways))


def _connector_faults(
    stated: Reservation, legs: list[Leg], chart: ChartCheck | None
) -> Iterator[str]:
    for sortie in sorties_of([leg.speed_mps for leg in legs]):
        yield from _sortie_faults(stated, legs[sortie], chart)


def _sortie_faults(stated: Reservation, legs: list[Leg], chart: ChartCheck | None) -> Iterator[str]:
    connectors = [leg.lane for leg in legs if isinstance(leg.lane, Connector)]
    if not connectors:
        return
    if chart is None:
        yield f"{_name(stated)} has connectors, and its network has no chart"
        return
    over_pads = _column(legs) | _column(reversed(legs))
    for way in connectors:
        if breach := chart.breach(*way.ends, is_over_pad=way in over_pads):
            yield _breach_text(stated, way, breach)
            break
    off_m = sum(math.dist(way.ends[0][:2], way.ends[1][:2]) for way in connectors)
    most_m = chart.chart.max_off_airway_m
    # One that has been cleared may have been diverted, which can take it any distance further.
    if off_m > most_m + _ROUNDING_M and not stated.was_cleared:
        yield f"{_name(stated)} flies {off_m:,.0f} m off the airways; the limit is {most_m:,.0f} m"
