"""One aircraft's flights in order: where they leave it, and where another fits in."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

from airlane.v1.fleet_pb2 import Aircraft
from airlane.v1.flight_pb2 import Trip
from airlane_core.encoding.wire import ways_of
from airlane_core.model.errors import RefusedError
from airlane_core.model.legs import US_PER_S, Window
from airlane_core.model.times import format_time
from airlane_core.trust.reservation import amendment_of
from airlane_node.ledger.requests import NOTICE_US
from airlane_node.ledger.state import Ledger
from airlane_node.scheduling.placement import Ask
from airlane_node.scheduling.policies import Policy
from airlane_node.scheduling.schedule import ALL_TIME_US
from airlane_node.uss.flights import states
from airlane_node.uss.flights.store import Record
from airlane_node.uss.operations.planning import copy_of


class Duty(NamedTuple):
    flight_id: str
    launch_us: int
    land_us: int
    from_site: str
    # Empty if it comes down at no site, or was ended short of a pad.
    to_site: str
    # From this time on, its operator's word on where the aircraft is counts for more.
    over_us: int


class Gap(NamedTuple):
    """A time on the ground: from when the aircraft is charged, to when it must be down again."""

    start_us: int = ALL_TIME_US[0]
    end_us: int = ALL_TIME_US[1]
    site: str = ""
    before: Duty | None = None
    after: Duty | None = None


def _duty_of(ledger: Ledger, record: Record, now_us: int) -> Duty | None:
    """None for a flight that has not moved its aircraft, and will not."""
    flight, legs = record.flight, record.stated.legs
    is_flown = flight.state == states.ENDED and flight.was_cleared
    if not (legs.lane and (is_flown or flight.state in states.MAY_FLY)):
        return None
    if flight.state == states.ACCEPTED and legs.entry_us[0] < now_us - NOTICE_US:
        return None  # it was never cleared, and now needs a new slot
    last, site = ways_of(legs)[-1], flight.to_site_id
    network = (own := ledger.of(record.stated.edition)).network
    is_known = own.edition == record.stated.edition and site in network.sites and network.has(last)
    if is_flown and is_known:
        # One that turns back may come down on its launch pad.
        pads = (network.junctions[it].point for it in chain(*network.sites[site].all_pads))
        site = site if network.ends(last)[1] in pads else ""
    amendment = amendment_of(record.stated)
    launch_us, land_us = amendment.launch_us if amendment else legs.entry_us[0], legs.exit_us[-1]
    if flight.HasField("unreserved_legs"):  # its reservation says nothing of where it comes down
        site, land_us = "", flight.unreserved_legs.exit_us[-1]
    over_us = launch_us if is_flown else land_us
    return Duty(flight.id, launch_us, land_us, flight.from_site_id, site, over_us)


class Rota:
    def __init__(
        self, ledger: Ledger, aircraft: Aircraft, records: Iterable[Record], now_us: int
    ) -> None:
        self._network, self._aircraft = ledger.network, aircraft
        self.charge_us = round(aircraft.charge_s * US_PER_S)
        duties = (_duty_of(ledger, it, now_us) for it in records)
        self.duties = sorted(filter(None, duties), key=lambda it: it.launch_us)

    def gaps(self) -> Iterator[Gap]:
        site, before, start_us = self._aircraft.site, None, ALL_TIME_US[0]
        for duty in self.duties:
            yield Gap(start_us, duty.launch_us - self.charge_us, site, before, duty)
            site = duty.to_site if duty.over_us > self._aircraft.placed_us else site
            before, start_us = duty, max(start_us, duty.land_us + self.charge_us)
        yield Gap(start_us, ALL_TIME_US[1], site, before)

    def gap_at(self, time_us: int) -> Gap | None:
        """None while it flies."""
        gap = next(it for it in self.gaps() if not it.after or it.after.launch_us > time_us)
        return None if gap.before and gap.before.land_us > time_us else gap

    def gap_for(self, sites: tuple[str, str], ask: Ask, choice: int) -> Gap:
        """Of those that a flight between these sites fits, choice 0 is nearest in time."""
        shortest_us = min(plan.duration_us for plan in ask.plans)

        def miss_us(gap: Gap) -> int:
            return max(gap.start_us - ask.desired_us, ask.desired_us - gap.end_us + shortest_us, 0)

        gaps = sorted(self.gaps(), key=miss_us)
        last_us = max(ask.window_for(plan).end_us for plan in ask.plans)
        last_us = max(last_us, ask.window.start_us)  # one that is too late is for others to refuse
        faults = [self.fault(it, sites, ask.window.start_us, last_us, shortest_us) for it in gaps]
        fitting = [gap for gap, fault in zip(gaps, faults, strict=True) if not fault]
        if choice >= len(fitting):
            raise RefusedError(faults[0])
        return fitting[choice]

    def fault(
        self, gap: Gap, sites: tuple[str, str], first_us: int, last_us: int, duration_us: int
    ) -> str:
        """Why a flight that launches from `first_us` to `last_us` does not fit; or empty."""
        name, named = f"the aircraft {self._aircraft.name!r}", self._network.site_name
        charging = f" and {self._aircraft.charge_s:g} s to charge" if self.charge_us else ""
        if gap.before and gap.start_us > last_us:
            free = format_time(gap.start_us, "seconds")
            return f"{name} is not free until {free}, after flight {gap.before.flight_id}{charging}"
        if gap.after and max(first_us, gap.start_us) + duration_us > gap.end_us:
            due = format_time(gap.after.launch_us, "seconds")
            return (
                f"{name} has flight {gap.after.flight_id} at {due}, and needs time for this "
                f"one{charging} before that"
            )
        if not gap.site:
            return (
                f"nobody knows where {name} is, as its last flight ended short of a pad; "
                "say so with `airlane aircraft set NAME --at SITE`"
            )
        if gap.site != sites[0]:
            return f"{name} will be at {named(gap.site)} then, not at {named(sites[0])}"
        # A next flight that already lacks a way to its start loses nothing.
        if gap.after and gap.site == gap.after.from_site != sites[1]:
            return (
                f"it would leave {name} at {named(sites[1])}, and flight {gap.after.flight_id} "
                f"then starts from {named(gap.after.from_site)}"
            )
        return ""


def within(trip: Trip, ask: Ask, start_us: int, land_by_us: int) -> tuple[Trip, Ask]:
    """Narrowed so that whichever plan is taken launches and lands between these times."""
    start_us = max(start_us, trip.window.start_us)
    fitting = [plan for plan in ask.plans if start_us + plan.duration_us <= land_by_us]
    longest_us = max((plan.duration_us for plan in fitting), default=0)
    end_us = min(trip.window.end_us, land_by_us - longest_us)
    if (start_us, end_us) == (trip.window.start_us, trip.window.end_us) and fitting == ask.plans:
        return trip, ask
    desired_us = min(max(ask.desired_us, start_us), end_us)
    is_moved = ask.policy is Policy.EXACT and desired_us != ask.desired_us
    if not fitting or start_us > end_us or is_moved:
        raise RefusedError("its aircraft's other flights leave it no time then")
    narrowed = copy_of(trip)
    narrowed.window.start_us, narrowed.window.end_us = start_us, end_us
    narrowed.desired_us = desired_us
    window = Window(max(start_us, ask.window.start_us), end_us)
    return narrowed, replace(ask, plans=fitting, window=window, desired_us=desired_us)
