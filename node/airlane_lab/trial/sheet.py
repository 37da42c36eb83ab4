"""A trial's demand from the user's own batch file."""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from itertools import filterfalse
from pathlib import Path
from typing import NamedTuple

from airlane_client.readers.trip_sheet import read_trips
from airlane_client.rpc.trip_messages import trip_message
from airlane_core.display.terminal import say
from airlane_core.model.errors import AirlaneError, InvalidInputError
from airlane_core.model.legs import US_PER_S
from airlane_core.model.times import HORIZON_US, Time, is_relative, now_us, to_us
from airlane_core.model.trip import Trip
from airlane_node.airspace.network import Network
from airlane_node.ledger.requests import ask_from
from airlane_node.scheduling.plan import check_speed
from airlane_node.uss.flights.registers import folded
from airlane_node.uss.operations.planning import atlas_of, conditions, with_site_ids

DAY_US = 86_400 * US_PER_S
# Leaves room within the horizon for the wait before the start, and for a move by whole days.
MAX_SPAN_US = HORIZON_US - 2 * DAY_US
_SOON_US = 180 * US_PER_S
BLANK_TRIP = Trip(between=("", ""))


class Timetable(NamedTuple):
    """Trips whose times are all microseconds since the epoch."""

    trips: list[Trip]
    start_us: int
    # By how much the file's dates were moved to where they can be booked.
    moved_days: int = 0


class Sheet:
    """A file with one bad row is refused whole: a trial of the rest would mislead."""

    def __init__(self, path: Path, encoding: str | None = None, usual: Trip = BLANK_TRIP) -> None:
        """`usual` gives what a row leaves out."""
        self.path = path
        # The rows, counted from zero, that name a site which the build could not serve.
        self.unserved: set[int] = set()
        rows = read_trips(path, usual, encoding, in_trial=True, say=say)
        self._numbers = [row.number for row in rows]
        trips = (row.trip for row in rows if isinstance(row.trip, Trip))
        self._trips = [replace(it, between=it.launch_window) for it in trips]
        self._refuse(
            [self._at(it.number, it.trip) for it in rows if isinstance(it.trip, Exception)]
        )
        ready_us = now_us() + _SOON_US
        self._check(self.timetable(ready_us).trips, _check_values)

    def __len__(self) -> int:
        return len(self._trips)

    def check_sites(self, network: Network, unserved: Collection[str] = ()) -> None:
        sites = atlas_of(network).sites
        missing = {*map(folded, unserved)} - {folded(it.name) for it in network.sites.values()}

        def places(trip: Trip) -> list[str]:
            stops = (it.terms()[0] for it in trip.stops)
            return [trip.from_site, *stops, trip.to_site or trip.from_site]

        self.unserved = {
            at for at, trip in enumerate(self._trips) if missing & {*map(folded, places(trip))}
        }

        def check(trip: Trip) -> None:
            served = [it for it in places(trip) if folded(it) not in missing]
            if served != places(trip):
                for name in filterfalse(sites.position, served):
                    sites.find(name)
                return
            found = with_site_ids(network, trip_message(trip, now_us()))
            if found.from_site == found.to_site:
                raise InvalidInputError(f"it starts and ends at the same site, {trip.to_site!r}")

        try:
            self._check(self._trips, check)
        except InvalidInputError as error:
            # No node runs yet that `airlane sites` could ask.
            some = ", ".join(repr(it.name or it.id) for it in list(network.sites.values())[:3])
            advice = f"the sites are {some} and so on; --sites names your own"
            raise InvalidInputError(
                str(error).replace("`airlane sites` lists them", advice)
            ) from None

    def timetable(self, ready_us: int) -> Timetable:
        """Nothing is before `ready_us`. `start` and `now` are both the start of the period."""
        times = [time for trip in self._trips for time in _times(trip)]
        offsets_us = [to_us(time, ready_us) - ready_us for time in times if is_relative(time)]
        dates_us = [to_us(time) for time in times if not is_relative(time)]
        for times_us in ([0, *offsets_us], dates_us or [0]):
            if max(times_us) - min(times_us) > MAX_SPAN_US:
                raise InvalidInputError(
                    f"the times in {self.path} span more than the limit of "
                    f"{MAX_SPAN_US // DAY_US} days"
                )
        start_us, days = ready_us - min([0, *offsets_us]), 0
        if dates_us and not ready_us <= min(dates_us) <= max(dates_us) <= now_us() + HORIZON_US:
            if offsets_us:
                raise InvalidInputError(
                    f"{self.path} mixes times such as start+10m with dates that are past, "
                    "too soon or over 30 days ahead; write all its times in one of the two ways"
                )
            days = math.ceil((ready_us - min(dates_us)) / DAY_US)

        def fixed(time: Time) -> int:
            return to_us(time, start_us) + days * DAY_US

        trips = [retimed(trip, fixed) for trip in self._trips]
        return Timetable(trips, ready_us if offsets_us else fixed(min(dates_us)), days)

    def _check(self, trips: list[Trip], check: Callable[[Trip], None]) -> None:
        problems = []
        for number, trip in zip(self._numbers, trips, strict=True):
            try:
                check(trip)
            except AirlaneError as error:
                problems.append(self._at(number, error))
        self._refuse(problems)

    def _at(self, number: int, error: Exception) -> str:
        where = f"{self.path}, row {number}: "
        return where + str(error).removeprefix(where)

    def _refuse(self, problems: list[str]) -> None:
        if problems:
            more = f" ({len(problems):,} rows are wrong in all)" if len(problems) > 1 else ""
            raise InvalidInputError(problems[0] + more)


def retimed(trip: Trip, change: Callable[[Time], int]) -> Trip:
    return replace(
        trip,
        between=(change(trip.between[0]), change(trip.between[1])),
        desired=None if trip.desired is None else change(trip.desired),
        arrive_by=None if trip.arrive_by is None else change(trip.arrive_by),
    )


def _times(trip: Trip) -> Iterator[Time]:
    return (time for time in (*trip.between, trip.desired, trip.arrive_by) if time is not None)


def _check_values(trip: Trip) -> None:
    """The window's own faults are worded here, since the times as booked are not the file's."""
    earliest_us, latest_us = map(to_us, trip.between)
    if latest_us < earliest_us:
        raise InvalidInputError("the latest time is before the earliest")
    if not earliest_us <= to_us(trip.desired or earliest_us) <= latest_us:
        raise InvalidInputError("the desired time is not between the earliest and the latest")
    if trip.speed_mps is not None:
        check_speed(trip.speed_mps)
    conditions(message := trip_message(trip, now_us()))
    ask_from(message, [], now_us())
