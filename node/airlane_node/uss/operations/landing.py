"""Emergency landings, which are answered whatever has failed."""

import asyncio
import math
from contextlib import suppress
from dataclasses import dataclass

from airlane.v1.flight_pb2 import FLIGHT_REASON_NOT_DECONFLICTED
from airlane_core.encoding.wire import STATE_WORDS, legs_from, records_from
from airlane_core.model.clock import Clock
from airlane_core.model.errors import AirlaneError, RefusedError
from airlane_core.model.legs import Leg
from airlane_core.model.times import format_time
from airlane_node.airspace.deviation import ground_under_m
from airlane_node.scheduling.amendments import legs_from_time
from airlane_node.scheduling.manoeuvres import Pilot
from airlane_node.scheduling.placement import Slot
from airlane_node.scheduling.plan import timed
from airlane_node.uss.flights import notices, states
from airlane_node.uss.flights.conformance_states import Event
from airlane_node.uss.flights.notices import Notice
from airlane_node.uss.flights.store import FlightStore, Record
from airlane_node.uss.operations import amendment_requests
from airlane_node.uss.operations.amending import Amender, check_range
from airlane_node.uss.operations.conformance import Conformance, is_waiting_on_pad
from airlane_node.uss.operations.diverting import Diverter
from airlane_node.uss.operations.situation import Situation
from airlane_node.uss.operations.watches import Watches
from airlane_node.uss.replica.log_copy import Replica

# No amendment can be granted later than this, so the node's own plan never races with one.
_PATIENCE_S = 2.0


@dataclass
class Lander:
    store: FlightStore
    replica: Replica
    watches: Watches
    conformance: Conformance
    amender: Amender
    diverter: Diverter
    clock: Clock

    async def land(self, flight_id: str, range_m: float | None) -> Record:
        check_range(range_m)
        record = self.store.get(flight_id)
        if is_waiting_on_pad(record) or record.flight.state not in states.MAY_FLY:
            state = STATE_WORDS[record.flight.state]
            raise RefusedError(f"flight {flight_id} is {state}, not in the air")
        if record.flight.state not in states.OFF_PLAN:
            _require_aloft(self.amender.situation(record))
        situation = self.amender.situation(self.amender.note_range(record, range_m))
        try:
            async with asyncio.timeout(_PATIENCE_S):
                return self._with_battery_warning(await self._reserved(record, situation))
        except TimeoutError:
            cause = "the authority did not answer"
        except AirlaneError as error:
            cause = str(error).partition(f"; flight {flight_id} is now")[0]
        return self._with_battery_warning(self._unreserved(self.store.get(flight_id), cause))

    def _with_battery_warning(self, record: Record) -> Record:
        flight, situation = record.flight, self.amender.situation(record)
        legs = legs_from(flight.unreserved_legs) or situation.booked
        need_m = situation.energy_m(legs_from_time(situation.network, legs, situation.now_us))
        if need_m <= situation.budget_m or flight.state not in states.MAY_FLY:
            return record
        text = (
            f"BATTERY SHORT: with its descent it needs {need_m:,.0f} m of range, more than it has; "
            f"{flight.notice}"
        )
        return self.store.note(flight.id, Notice(flight.reason, text))

    async def _reserved(self, before: Record, situation: Situation) -> Record:
        flight_id = before.flight.id
        if not situation.network.chart:
            if before.flight.HasField("unreserved_legs"):
                raise RefusedError("it has left the lanes")
            return await self.diverter.divert(before, max(situation.budget_m, 1))
        plan = amendment_requests.to_the_ground
        record = await self.amender.ask(flight_id, plan)
        if record.stated.booked_revision != before.stated.booked_revision:
            return record
        if self.amender.situation(record).seen:
            raise RefusedError("no way down from where it is could be reserved")
        return self.store.note(
            flight_id, notices.already_landing(self.replica.ledger, record.flight, record.stated)
        )

    def _unreserved(self, record: Record, cause: str) -> Record:
        flight = record.flight
        if flight.state not in states.MAY_FLY:
            return record
        situation = self.amender.situation(record)
        if (legs := self._best_plan(record, situation)) is None:  # its own landing is the best
            notice = notices.already_landing(self.replica.ledger, flight, record.stated)
            return self.store.note(flight.id, notice)
        text = (
            f"emergency: NOT DECONFLICTED ({cause}). These legs reach the ground at "
            f"{format_time(legs[-1].exit_us)}, and other aircraft may be in the way"
        )
        notice = Notice(FLIGHT_REASON_NOT_DECONFLICTED, text)
        with suppress(AirlaneError):
            self.conformance.take(record, Event.DECLARED_CONTINGENT, notice)
        record = self.store.get(flight.id)
        record.flight.unreserved_legs.CopyFrom(records_from(legs))
        record.flight.version += 1
        notice.put_on(record.flight)
        self.store.keep([record])
        self.conformance.review_soon(flight.id)
        return record

    def _best_plan(self, record: Record, situation: Situation) -> list[Leg] | None:
        if situation.network.chart:
            with suppress(AirlaneError):
                offered = amendment_requests.to_the_ground(situation)
                carry_on_us = math.inf if offered.carry_on_us is None else offered.carry_on_us
                if offered.options and offered.options[0].cost_us < carry_on_us:
                    return offered.legs(offered.options[0])
                if offered.carry_on_us is not None:
                    return None
        if not situation.seen and situation.soonest_us >= situation.booked[-1].exit_us:
            return None
        kept = situation.kept(situation.soonest_us)
        pilot = Pilot(situation.network, kept, situation.limits)
        pilot.slow_down()
        track = self.watches.path_of(record)[0]
        pilot.descend_to(ground_under_m(track, *pilot.point[:2], situation.now_us))
        lengths_m = [math.dist(*it.ends) for it in pilot.ways]
        plan = timed(pilot.ways, lengths_m, pilot.speeds_mps)
        return [*kept, *Slot(plan, kept[-1].exit_us).legs()]


def _require_aloft(situation: Situation) -> None:
    name, booked, now_us = situation.flight.id, situation.booked, situation.now_us
    if now_us < booked[0].entry_us:
        raise RefusedError(
            f"flight {name} has not launched; to keep it on its pad, run "
            f"airlane ready {name} --on-pad"
        )
    for at, leg in enumerate(booked):
        is_there = leg.entry_us <= now_us and situation.soonest_us < leg.exit_us
        if is_there and not (leg.speed_mps or situation.is_hover(at)):
            raise RefusedError(f"flight {name} is on the ground at a stop; end it to keep it there")
