"""The administrator's audit: the log, and then every reservation, connectors included.

Like the audit of the log, it shares no logic with the scheduler.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, replace
from itertools import chain, dropwhile, takewhile

from airlane.v1.common_pb2 import AMENDMENT_KIND_LAND_BELOW, Signed
from airlane.v1.log_pb2 import LogEntry
from airlane.v1.network_pb2 import Network
from airlane.v1.reservation_pb2 import BOOKING_STATE_ENDED, Reservation
from airlane_core.encoding.wire import legs_from
from airlane_core.model.approach import Approach, Move, approaches
from airlane_core.model.errors import InvalidInputError, VerificationError
from airlane_core.model.legs import US_PER_S, Connector, Leg, Segment, sorties_of
from airlane_core.model.times import format_time
from airlane_core.trust.audit import MAX_FAULTS, Audit, AuditReport
from airlane_core.trust.chart_check import ChartCheck
from airlane_core.trust.holders import lacks_commitment
from airlane_core.trust.reservation import HOLDING_STATES
from airlane_core.trust.roots import Trust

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


class FlightAudit(Audit):
    """Give it every reservation first, and then a log that is at least as new."""

    def __init__(self, trust: Trust, reservations: Iterable[Signed]) -> None:
        super().__init__(trust)
        self._network = Network()
        # Each lane's ends, and the network version from which it had them, oldest first.
        self._ends: dict[str, list[tuple[int, Segment]]] = defaultdict(list)
        self._first_version = self._connectors = self._commitments = 0
        self._flights = self._latest(reservations)
        self._awaited: dict[int, list[Reservation]] = defaultdict(list)
        for stated in self._flights:
            if stated.state in HOLDING_STATES and stated.legs.connector_ends_m:
                self._awaited[stated.booked_revision].append(stated)

    def _latest(self, reservations: Iterable[Signed]) -> list[Reservation]:
        """A booking that changed while they were read comes again, and the later one counts."""
        latest: dict[tuple[str, str], Reservation] = {}
        for signed in reservations:
            try:
                stated = self._trust.open(signed, Reservation)
                latest[stated.uss, stated.id] = stated
            except VerificationError as error:
                self._faults.append(f"among the reservations, {error}")
        states = *HOLDING_STATES, BOOKING_STATE_ENDED
        return [it for it in latest.values() if it.state in states and it.legs.lane]

    def _note_entry(self, entry: LogEntry) -> None:
        for stated in self._awaited.pop(entry.revision, ()):
            self._commitments += 1
            if lacks_commitment(entry, stated):
                self._faults.append(
                    f"entry {entry.revision} has no commitment to the legs of {_name(stated)}"
                )

    def _note_network(self, network: Network) -> None:
        self._network, self._first_version = network, self._first_version or network.version
        points = {it.id: (it.east_m, it.north_m, it.ground_m + it.up_m) for it in network.junctions}
        for lane in network.lanes:
            known, ends = self._ends[lane.id], (points[lane.start], points[lane.end])
            if not known or known[-1][1] != ends:
                known.append((network.version, ends))

    def report(self) -> FlightAuditReport:
        log = super().report()
        compacted = range(1, log.snapshot_revision + 1)
        # A broken log has not been read to its end, so what it lacks says nothing of the flights.
        found = [] if self._broken else list(self._flight_faults(compacted))
        return FlightAuditReport(
            **asdict(replace(log, faults=(*log.faults, *found)[:MAX_FAULTS])),
            flights=0 if self._broken else len(self._flights),
            connectors=self._connectors,
            commitments=self._commitments,
            commitments_compacted=sum(len(v) for k, v in self._awaited.items() if k in compacted),
        )

    def _flight_faults(self, compacted: range) -> Iterator[str]:
        for revision, awaited in self._awaited.items():
            if revision not in compacted:
                yield from (f"the log has no entry {revision}, for {_name(it)}" for it in awaited)
        try:
            chart = ChartCheck(self._network.chart) if self._network.HasField("chart") else None
        except VerificationError as error:
            yield str(error)
            return
        moves: list[Move] = []
        self._connectors = 0
        for number, stated in enumerate(self._flights):
            try:
                legs = legs_from(stated.legs)
                moves += (it for it in self._moves(number, stated, legs) if _is_apart(stated, it))
            except (InvalidInputError, VerificationError) as error:
                yield f"{_name(stated)} is malformed: {error}"
                continue
            self._connectors += sum(leg.start is not None for leg in legs)
            yield from _connector_faults(stated, legs, chart)
        yield from self._distance_faults(moves)

    def _ends_of(self, way: str, version: int) -> Segment | None:
        """None for a lane that only a network which has been compacted had."""
        if isinstance(way, Connector):
            if not all(map(math.isfinite, chain(*way.ends))):
                raise VerificationError("a connector's ends are not finite")
            return way.ends
        version_known = max(version, self._first_version)
        for since, ends in reversed(self._ends.get(way, ())):
            if since <= version_known:
                return ends
        if version < self._first_version:
            return None
        raise VerificationError(f"its network has no lane {way!r:.60}")

    def _moves(self, number: int, stated: Reservation, legs: list[Leg]) -> list[Move]:
        """Its legs, and its waits on the pads."""
        placed = ((leg, self._ends_of(leg.lane, stated.network_version)) for leg in legs)
        moves = [Move(number, *ends, leg.entry_us, leg.exit_us) for leg, ends in placed if ends]
        if any(it.until_us < it.from_us for it in moves):
            raise VerificationError("a leg ends before it begins")
        if not moves:
            return []
        dwell_us = round(self._network.rules.pad_dwell_s * US_PER_S)
        (_, pad, above, launch_us, _), (_, last, landing, _, land_us) = moves[0], moves[-1]
        if launch_us == legs[0].entry_us and _is_vertical((pad, above)) and above[2] > pad[2]:
            moves.append(Move(number, pad, pad, launch_us - dwell_us, launch_us))
        # A flight that was ended early has lost its last legs.
        touchdown_mps = self._network.aircraft.touchdown_mps + _ROUNDING_MPS
        touches_down = _is_vertical((last, landing)) and landing[2] < last[2]
        has_landed = touches_down and legs[-1].speed_mps <= touchdown_mps
        if land_us == legs[-1].exit_us and (stated.state in HOLDING_STATES or has_landed):
            moves.append(Move(number, landing, landing, land_us, land_us + dwell_us))
        return moves

    def _distance_faults(self, moves: list[Move]) -> Iterator[str]:
        rules = self._network.rules
        required_m = rules.separation_m + 2 * rules.position_tolerance_m
        closest: dict[tuple[int, int], Approach] = {}
        for found in approaches(moves, required_m - _ROUNDING_M):
            if found.flights not in closest and len(closest) == MAX_FAULTS:
                break
            closest[found.flights] = min(found, closest.get(found.flights, found))
        for distance_m, time_us, flights in closest.values():
            names = " and ".join(_name(self._flights[it]) for it in flights)
            yield (
                f"{names} pass {distance_m:.3f} m apart at {format_time(time_us)}; "
                f"they must keep {required_m:g} m"
            )


def _name(stated: Reservation) -> str:
    return f"flight {stated.id} of {stated.uss}"


def _is_apart(stated: Reservation, move: Move) -> bool:
    """Whether the authority promised that. A lead-in is not chosen, and an emergency goes first."""
    amendment = stated.amendment
    is_emergency = 0 < amendment.emergency_since_us < move.until_us and (
        amendment.is_emergency or move.from_us < amendment.leaves_us
    )
    return move.until_us > amendment.lead_in_until_us and not is_emergency


def _is_charted(stated: Reservation, leg: Leg) -> bool:
    """Likewise. An earlier emergency's legs may have been for a landing below."""
    amendment = stated.amendment
    is_below = 0 < amendment.emergency_since_us <= leg.entry_us and (
        amendment.kind == AMENDMENT_KIND_LAND_BELOW or leg.entry_us < amendment.leaves_us
    )
    return leg.exit_us > amendment.lead_in_until_us and not is_below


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
    connectors = [
        leg.lane for leg in legs if isinstance(leg.lane, Connector) and _is_charted(stated, leg)
    ]
    if not connectors:
        return
    if chart is None:
        yield f"{_name(stated)} has connectors, and its network has no chart"
        return
    over_pads = _column(legs) | _column(reversed(legs))
    if stated.amendment.kind:  # it may climb out of a column that its legs no longer show
        over_pads.update(way for way in connectors if _is_vertical(way.ends))
    checked: Iterable[Connector] = connectors
    if legs[0].entry_us < stated.amendment.lead_in_until_us:  # it must first get back on the chart
        checked = dropwhile(lambda it: chart.breach(*it.ends, is_over_pad=False), connectors)
    for way in checked:
        if breach := chart.breach(*way.ends, is_over_pad=way in over_pads):
            east_m, north_m, _ = way.ends[0]
            yield (
                f"{_name(stated)} {breach}, on its connector from {east_m:.0f} m east and "
                f"{north_m:.0f} m north"
            )
            break
    off_m = sum(math.dist(way.ends[0][:2], way.ends[1][:2]) for way in connectors)
    most_m = chart.chart.max_off_airway_m
    # One that has been cleared may have been diverted, which can take it any distance further.
    if off_m > most_m + _ROUNDING_M and not stated.was_cleared:
        yield f"{_name(stated)} flies {off_m:,.0f} m off the airways; the limit is {most_m:,.0f} m"
