"""What the authority keeps for regulators, beyond the bookings and the log that it works from."""

from collections import Counter
from collections.abc import Sequence

from airlane.v1.authority_pb2 import SlotRequest
from airlane.v1.common_pb2 import Signed
from airlane.v1.record_pb2 import RefusalReason
from airlane.v1.regulator_pb2 import IncidentStep, Refusal
from airlane.v1.reservation_pb2 import Reservation
from airlane_core.encoding.wire import parse
from airlane_core.model.legs import US_PER_S, Window
from airlane_core.model.times import HORIZON_US
from airlane_core.record import facts
from airlane_node.ledger.lookups import Lookups
from airlane_node.storage.database import Database
from airlane_node.storage.journal import Journal
from airlane_node.transport.flight_metrics import FlightMetrics

# Of each member in each hour. More would let one member fill the disk.
MAX_REFUSALS = 10_000


class Archive:
    def __init__(self, database: Database) -> None:
        # The last reservation of each booking that has been forgotten.
        self.flights = Journal(database, "flight")
        # Those whose legs were replaced or cut short, for as long as they were flown.
        self.earlier = Journal(database, "earlier")
        self.refusals = Journal(database, "refusal")
        self.steps = Journal(database, "incident step")
        # The log's entries that hold commitments, by revision.
        self.entries = Journal(database, "entry")
        # By version. They are few, and never forgotten.
        self.networks = Journal(database, "network")
        self.lookups = Lookups(database)
        self.metrics = FlightMetrics()
        self._hour, self._refused = 0, Counter[str]()

    @property
    def perishable(self) -> list[Journal]:
        return [self.flights, self.earlier, self.refusals, self.steps, self.entries, self.lookups]

    def keep_flight(self, stated: Reservation, signed: Signed) -> None:
        name = f"{stated.uss} {stated.id}"
        self.flights.put(name, facts.span_of(stated, signed.signed_us), signed.SerializeToString())

    def keep_entry(self, revision: int, signed: Signed) -> None:
        """Until the last flight that it can have booked is as old as the rest of the record."""
        last_us = signed.signed_us + HORIZON_US
        self.entries.put(str(revision), Window(last_us, last_us), signed.SerializeToString())

    def note_change(self, was: Signed, after: Reservation, now_us: int) -> None:
        self.metrics.note_change(before := parse(Reservation, was.payload), after)
        if before.legs.lane and (before.salt != after.salt or before.legs != after.legs):
            since_us = facts.span_of(before).start_us if facts.was_flown(before) else now_us
            name = f"{before.uss} {before.id} {before.booked_revision}"
            self.earlier.put(name, Window(min(since_us, now_us), now_us), was.SerializeToString())
        if what := facts.incident_step(before, after):
            self._note_step(after, f"version {after.version}", now_us, what)

    def note_position(self, stated: Reservation, time_us: int, position_m: Sequence[float]) -> None:
        """For an aircraft that is off its plan. Only a city network's nodes say where."""
        self._note_step(stated, str(time_us), time_us, "", position_m)

    def _note_step(
        self, of: Reservation, key: str, time_us: int, what: str, position_m: Sequence[float] = ()
    ) -> None:
        step = IncidentStep(
            uss=of.uss, reference=of.id, time_us=time_us, what=what, position_m=position_m
        )
        name = f"{of.uss} {of.id} {key:>16}"
        self.steps.put(name, Window(time_us, time_us), step.SerializeToString())

    def note_refusal(
        self, uss: str, slots: Sequence[SlotRequest], reason: RefusalReason.ValueType, now_us: int
    ) -> None:
        self.metrics.note_refusal(reason, len(slots))
        if (hour := now_us // (3_600 * US_PER_S)) != self._hour:
            self._hour, self._refused = hour, Counter()
        self._refused[uss] += len(slots)
        for slot in slots if self._refused[uss] <= MAX_REFUSALS else ():
            time_us = slot.desired_us if slot.HasField("desired_us") else slot.window.start_us
            refusal = Refusal(uss=uss, reference=slot.id, desired_us=time_us, reason=reason)
            content = refusal.SerializeToString()
            self.refusals.put(f"{uss} {slot.id}", Window(time_us, time_us), content)
