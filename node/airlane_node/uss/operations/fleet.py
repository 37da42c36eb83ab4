"""Registered aircraft. Each one's limits go into its trips, and its flights are kept in order."""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Final, NamedTuple, TypeVar

from airlane.v1.fleet_pb2 import Aircraft, AircraftStatus, Timetable
from airlane.v1.flight_pb2 import FLIGHT_REASON_AIRCRAFT_UNKNOWN, FLIGHT_REASON_PLACE_CHANGED, Trip
from airlane_core.encoding.wire import STATE_WORDS, legs_from
from airlane_core.model.clock import Clock
from airlane_core.model.errors import (
    InvalidInputError,
    NotFoundError,
    RefusedError,
    UnavailableError,
)
from airlane_node.airspace.network import Network
from airlane_node.ledger.state import Ledger
from airlane_node.scheduling.alternatives import check_request
from airlane_node.scheduling.placement import Ask, slot_of
from airlane_node.uss.flights import notices, states
from airlane_node.uss.flights.notices import Notice
from airlane_node.uss.flights.registers import checked_name, folded, key_of
from airlane_node.uss.flights.store import FlightStore, Record
from airlane_node.uss.operations import asking, planning
from airlane_node.uss.operations.reconciling import Reconciler
from airlane_node.uss.operations.rota import Gap, Rota, within
from airlane_node.uss.replica.log_copy import Replica

T = TypeVar("T")

MAX_CHARGE_S = 86_400
# Each refusal may cost a probe.
_GAPS_TRIED = 3
# A type that states no range or endurance must not take away those that were given.
_OF_A_TYPE: Final = "speed_mps", "airspeed", "limits"
# Of these figures the higher is the safer. Of the other limits, the lower is.
_HIGHER_IS_SAFER = "reserve", "hover_power", "cruise_mps"


class Choice(NamedTuple):
    """One way to try a request: under which edition, and in which of its aircraft's gaps."""

    ledger: Ledger
    gap: int


def _key_for(trip: Trip) -> str:
    return key_of(trip.operator, trip.aircraft)


@dataclass
class Fleet:
    store: FlightStore
    replica: Replica
    reconciler: Reconciler
    clock: Clock

    def is_registered(self, trip: Trip) -> bool:
        return _key_for(trip) in self.store.aircraft.keys

    async def set(self, wanted: Aircraft) -> AircraftStatus:
        wanted.name, network = checked_name(wanted.name, "an aircraft"), self.replica.ledger.network
        if max(len(wanted.operator), len(wanted.type_name)) > planning.MAX_TEXT_CHARS:
            raise InvalidInputError(
                f"an operator or a type may have at most {planning.MAX_TEXT_CHARS:,} characters"
            )
        key = key_of(wanted.operator, wanted.name)
        async with self.store.lock(f"aircraft {key}"):
            aircraft = self.store.aircraft.find(key) or Aircraft()
            for name in _OF_A_TYPE if wanted.type_name else ():
                aircraft.ClearField(name)
            wanted.ClearField("placed_us")
            if wanted.site:
                wanted.site = planning.atlas_of(network).sites.find(wanted.site, by_position=False)
                wanted.placed_us = self.clock()
            aircraft.MergeFrom(wanted)
            if not aircraft.placed_us:
                raise InvalidInputError(
                    f"the new aircraft {wanted.name!r} needs the site where it is"
                )
            if not 0 <= aircraft.charge_s <= MAX_CHARGE_S:
                raise InvalidInputError(
                    f"a charging time must be 0 s to a day, not {aircraft.charge_s}"
                )
            trip = _with_figures(Trip(), aircraft)
            speed_mps = trip.speed_mps if trip.HasField("speed_mps") else None
            range_m = trip.range_m if trip.HasField("range_m") else None
            check_request(speed_mps, *planning.conditions(trip), range_m)
            planning.limits_of(network, trip)
            planning.consumption_of(trip)
            self.store.index_aircraft()
            self.store.aircraft.save(key, aircraft)
        return self.status_of(aircraft)

    def remove(self, operator: str, name: str) -> None:
        if (key := key_of(operator, name)) not in self.store.aircraft.keys:
            raise NotFoundError(
                f"there is no aircraft {name!r:.60}; `airlane aircraft list` lists them"
            )
        self.store.aircraft.remove(key)

    def _rota(self, aircraft: Aircraft, but: Iterable[str] = ()) -> Rota:
        records, left_out = self.store.of_aircraft(key_of(aircraft.operator, aircraft.name)), {*but}
        others = (it for it in records if it.flight.id not in left_out)
        return Rota(self.replica.ledger, aircraft, others, self.clock())

    def rota_beside(self, timetable: Timetable, since_us: int) -> Rota | None:
        """Of its aircraft, if that is registered, without the flights that it would replace."""
        if (aircraft := self.store.aircraft.find(key := _key_for(timetable.trip))) is None:
            return None
        kept = (
            it
            for it in self.store.of_aircraft(key)
            if folded(it.flight.trip.timetable) != folded(timetable.name)
            or it.flight.trip.window.start_us < since_us
        )
        return Rota(self.replica.ledger, aircraft, kept, self.clock())

    def status_of(self, aircraft: Aircraft) -> AircraftStatus:
        rota, now_us = self._rota(aircraft), self.clock()
        now, (*_, last) = rota.gap_at(now_us), rota.gaps()
        return AircraftStatus(
            aircraft=aircraft,
            site_now=now.site if now else "",
            last_site=last.site,
            free_us=max(last.start_us, now_us),
        )

    def remember_places(self, before_us: int) -> None:
        """Before the flights that took each aircraft there are forgotten."""
        for aircraft in self.store.aircraft:
            gaps = self._rota(aircraft).gaps()
            past = [
                it
                for it in gaps
                if it.before
                and aircraft.placed_us < it.before.over_us
                and it.before.land_us < before_us
            ]
            if past and past[-1].before:
                aircraft.site, aircraft.placed_us = past[-1].site, past[-1].before.land_us
                self.store.aircraft.save(key_of(aircraft.operator, aircraft.name), aircraft)

    def equipped(self, trip: Trip) -> Trip:
        """With the figures of its aircraft, if that is registered."""
        aircraft = self.store.aircraft.find(_key_for(trip)) if self.store.aircraft.keys else None
        return _with_figures(trip, aircraft) if aircraft else trip

    def notice_for(self, given: Trip) -> Notice:
        """What its operator may not have meant by a trip, as that was given."""
        network = asking.editions_for(self.replica.ledger, given, self.clock())[0].network
        moved, unknown = planning.stand_ins(network, given), ""
        if meant := self.store.aircraft.near_miss(given.operator, given.aircraft):
            unknown = (
                f"the aircraft {given.aircraft!r:.60} is not registered, so its battery and its "
                f"other flights are not checked; did you mean {meant.name!r}?"
            )
        reason = FLIGHT_REASON_PLACE_CHANGED if moved else FLIGHT_REASON_AIRCRAFT_UNKNOWN
        text = "; ".join(filter(None, (moved, unknown)))
        return Notice(reason, text) if text else notices.NONE

    async def in_turn(
        self,
        trips: Sequence[Trip],
        own_ids: Sequence[str],
        attempt: Callable[[Choice], Awaitable[T]],
    ) -> T:
        """Attempt each choice until one is granted, or raise the first's refusal.

        No other flight of these trips' aircraft is booked or moved meanwhile.
        """
        keys = self._registered(trips)
        async with AsyncExitStack() as stack:
            for key in keys:
                await stack.enter_async_context(self.store.lock(f"aircraft {key}"))
                await self._learn_lost_answers(key, own_ids)
            first, *others = (
                Choice(ledger, gap)
                for ledger in asking.editions_for(self.replica.ledger, trips[0], self.clock())
                for gap in range(_GAPS_TRIED if keys else 1)
            )
            try:
                return await attempt(first)
            except RefusedError:
                for choice in others:
                    # What suits one edition's network may be wrong for another's.
                    with suppress(RefusedError, NotFoundError, InvalidInputError):
                        return await attempt(choice)
                raise

    def _registered(self, trips: Sequence[Trip]) -> list[str]:
        keys = self.store.aircraft.keys
        return sorted(keys.intersection(map(_key_for, trips))) if keys else []

    async def _learn_lost_answers(self, key: str, own_ids: Sequence[str]) -> None:
        for record in self.store.of_aircraft(key):
            is_open = any(question.end_us > self.clock() for question in record.asked)
            if is_open and record.flight.id not in own_ids:
                with suppress(UnavailableError):  # then nothing more is booked now either
                    await self.reconciler.fetch([record.flight.id])

    def fitted(
        self, trips: Sequence[Trip], asks: Sequence[Ask], own_ids: Sequence[str], choice: Choice
    ) -> list[tuple[Trip, Ask]]:
        """A request's trips, each narrowed to the time that its aircraft has free."""
        found = list(zip(trips, asks, strict=True))
        for key in self._registered(trips):
            aircraft = self.store.aircraft.find(key)
            assert aircraft
            run = [at for at, trip in enumerate(trips) if _key_for(trip) == key]
            rota = self._rota(aircraft, own_ids)
            ends = [_sites_of(choice.ledger.network, *found[at]) for at in run]
            if run[-1] - run[0] >= len(run) or any(a[1] != b[0] for a, b in pairwise(ends)):
                raise RefusedError(
                    f"each trip of the aircraft {aircraft.name!r} must come next in the request, "
                    "and start where the one before ends"
                )
            gap = rota.gap_for((ends[0][0], ends[-1][1]), asks[run[0]], choice.gap)
            for at in run:
                found[at] = _in_gap(*found[at], gap, rota.charge_us if at > run[0] else None)
        return found

    @asynccontextmanager
    async def clearing(self, record: Record) -> AsyncIterator[None]:
        """An aircraft's flights are cleared one at a time, each only if the aircraft is free."""
        async with AsyncExitStack() as stack:
            for key in self._registered([record.flight.trip]):
                await stack.enter_async_context(self.store.lock(f"clearing {key}"))
            self._require_free(record)
            yield
            self._require_free(record)  # a lost answer to another clearance may have come since

    def _require_free(self, record: Record) -> None:
        """Since it was booked, the aircraft may have been left elsewhere or given lower limits."""
        flight, legs = record.flight, record.stated.legs
        ledger = self.replica.ledger.of(record.stated.edition)
        if (aircraft := self.store.aircraft.find(_key_for(flight.trip))) is None:
            return
        launch_us, refusal, flown = legs.entry_us[0], f"flight {flight.id} is not cleared", []
        for other in self.store.of_aircraft(_key_for(flight.trip)):
            if other.flight.state == states.ENDED:
                flown.append(other)
            elif other.flight.state in states.CLEARED and other.flight.id != flight.id:
                raise RefusedError(
                    f"{refusal}: its aircraft's flight {other.flight.id} is "
                    f"{STATE_WORDS[other.flight.state]}; end that first"
                )
        rota = Rota(ledger, aircraft, flown, self.clock())
        gap = next(it for it in rota.gaps() if not it.after or it.after.launch_us > launch_us)
        sites = flight.from_site_id, flight.to_site_id
        if fault := rota.fault(gap, sites, launch_us, launch_us, legs.exit_us[-1] - launch_us):
            raise RefusedError(f"{refusal}: {fault}")
        if (trip := _with_figures(flight.trip, aircraft)) != flight.trip:
            try:
                planning.require_able(ledger.network, trip, slot_of(legs_from(legs)).plan)
            except RefusedError as error:
                raise RefusedError(f"{refusal}: its aircraft has changed, and {error}") from None


def _sites_of(network: Network, trip: Trip, ask: Ask) -> tuple[str, str]:
    if trip.from_site:
        return trip.from_site, trip.end_site or trip.to_site
    ways, (launches, landings) = ask.plans[0].lanes, network.pads_at
    return launches[network.ends(ways[0])[0]], landings[network.ends(ways[-1])[1]]


def _in_gap(trip: Trip, ask: Ask, gap: Gap, charge_us: int | None) -> tuple[Trip, Ask]:
    trip, ask = within(trip, ask, gap.start_us, gap.end_us)
    if charge_us is not None:
        ask = replace(ask, turnaround_us=max(ask.turnaround_us or 0, charge_us))
    return trip, ask


def _with_figures(trip: Trip, aircraft: Aircraft) -> Trip:
    trip = planning.copy_of(trip)
    if aircraft.HasField("speed_mps") and not (trip.HasField("speed_mps") or trip.speeds_mps):
        trip.speed_mps = aircraft.speed_mps
    if aircraft.HasField("airspeed") and not trip.HasField("airspeed"):
        trip.airspeed.CopyFrom(aircraft.airspeed)
    if aircraft.HasField("range_m"):
        _take_safer(trip, "range_m", aircraft.range_m)
        trip.battery.SetInParent()  # so that its range counts hover, climb, wind and the reserve
    for part, figures in ((trip.limits, aircraft.limits), (trip.battery, aircraft.battery)):
        for field, value in figures.ListFields():
            _take_safer(part, field.name, value)
    if aircraft.speed_mps and (trip.stops or trip.HasField("battery")):
        _take_safer(trip.battery, "cruise_mps", aircraft.speed_mps)
    return trip


def _take_safer(message: Any, name: str, value: float) -> None:
    if message.HasField(name):
        value = (max if name in _HIGHER_IS_SAFER else min)(getattr(message, name), value)
    setattr(message, name, value)
