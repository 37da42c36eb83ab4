"""What the SDK returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, repeat
from typing import Any

from airlane.v1 import common_pb2, fleet_pb2, flight_pb2, flight_service_pb2
from airlane.v1.log_pb2 import Block
from airlane_core.encoding.wire import STATE_WORDS, enum_words, legs_from
from airlane_core.model.errors import VerificationError
from airlane_core.model.geography import Origin
from airlane_core.model.legs import Leg, Window
from airlane_core.model.trip import Stop
from airlane_core.trust.reservation import AMENDMENT_WORDS, LOST_LINK_WORDS, Amendment, Reservation
from airlane_core.trust.roots import Trust

OVER_STATES = "ended", "cancelled"
_NO_SLOT = flight_pb2.FLIGHT_STATE_QUEUED, flight_pb2.FLIGHT_STATE_CANCELLED
_REASON_WORDS = enum_words(flight_pb2.FlightReason)


@dataclass(frozen=True, slots=True)
class Visit:
    """A delivery's time at one of its stops."""

    # A site's id, or a position as it was given.
    place: str
    arrive_us: int
    leave_us: int
    # None if it lands.
    hover_m: float | None


@dataclass(frozen=True, slots=True)
class AmendmentOffer:
    """What `amend` would have given a moment ago. Nothing is held for it."""

    kind: str
    legs: tuple[Leg, ...]
    # When the flight will be too close to a hazard if it carries on.
    hazard_us: int


@dataclass(frozen=True, slots=True)
class Flight:
    id: str
    version: int
    # queued, accepted, activated, nonconforming, contingent, ended or cancelled
    state: str
    from_site: str
    to_site: str
    desired_us: int
    operator: str
    aircraft: str
    purpose: str
    notice: str
    hazards: tuple[Block, ...]
    times_moved: int
    # Verified on arrival. None if the flight has never been booked.
    reservation: Reservation | None
    # A diversion was asked for, and may or may not have been granted, so `legs` may be out of date.
    diversion_unknown: bool = False
    # What its aircraft's altitude read on the launch pad, less the pad's; None if not known.
    altitude_offset_m: float | None = None
    # Why it has its notice: a FlightReason as a word, such as "waiting_for_slot"; or empty.
    reason: str = ""
    # Empty unless it is a delivery that holds a slot.
    stops: tuple[Visit, ...] = ()
    # If a closure displaced it: the first free launch after its window. See `accept_offer`.
    offered_launch_us: int | None = None
    # The name of the timetable that booked it.
    timetable: str = ""
    # A delivery's stops as they were asked for, whether or not it holds a slot.
    asked_stops: tuple[Stop, ...] = ()
    auto_amend: bool = False
    # What its aircraft does if it loses its link: continue or land.
    lost_link: str = "continue"
    amendment_offer: AmendmentOffer | None = None
    # The node's own way to the ground, which the authority has neither checked nor signed.
    unreserved_legs: tuple[Leg, ...] = ()

    @property
    def deconflicted(self) -> bool:
        """False if `legs` are the node's own."""
        return not self.unreserved_legs

    @property
    def amendment(self) -> Amendment | None:
        """Present if `legs` come from an amendment."""
        return self.reservation.amendment if self.reservation and self.deconflicted else None

    @property
    def launch_us(self) -> int | None:
        """When it leaves its pad, even if its legs now begin in the air."""
        if not (self.reservation and self.legs):
            return None
        amendment = self.reservation.amendment
        return amendment.launch_us if amendment else self.reservation.legs[0].entry_us

    @property
    def door_us(self) -> int | None:
        """When a delivery reaches its last stop."""
        return self.stops[-1].arrive_us if self.stops else None

    @property
    def legs(self) -> tuple[Leg, ...]:
        """Empty for a queued or cancelled flight, which holds no slot."""
        if self.reservation is None or self.state in ("queued", "cancelled"):
            return ()
        return self.unreserved_legs or self.reservation.legs


@dataclass(frozen=True, slots=True)
class Windows:
    """Safe launch times. They are advice: only a reservation holds a slot."""

    windows: tuple[Window, ...]
    revision: int
    # How long ago the authority last vouched for the data behind this answer.
    age_s: float
    # The trip's legs at its desired time; what blocks that time; the records near the window.
    legs: tuple[Leg, ...]
    obstacles: tuple[flight_service_pb2.Obstacle, ...]
    traffic: tuple[Leg, ...]
    # The longest of the trip's headways, and its headway in each of `legs`.
    headway_s: float
    headways_s: tuple[float, ...] = ()
    # In a private federation the windows allow for blocked lanes, but for no flight.
    ignores_traffic: bool = False
    # Names each site that stands in for a position, and an aircraft that may be misspelt.
    notice: str = ""


@dataclass(frozen=True, slots=True)
class Quote:
    """What a booking would get now. It holds nothing."""

    legs: tuple[Leg, ...]
    stops: tuple[Visit, ...]
    distance_m: float
    airborne_s: float
    # What it takes out of the battery, as so much level cruise in still air, before the reserve.
    range_used_m: float
    endurance_used_s: float
    # From 0 to 1. None if the trip has neither a range nor an endurance.
    battery_share: float | None
    # As in Windows.
    ignores_traffic: bool
    notice: str

    @property
    def door_us(self) -> int | None:
        """When a delivery would reach its last stop."""
        return self.stops[-1].arrive_us if self.stops else None


@dataclass(frozen=True, slots=True)
class Aircraft:
    """A registered aircraft, and what its flights make of it."""

    name: str
    operator: str
    type_name: str
    range_m: float | None
    endurance_s: float | None
    charge_s: float
    # The id of the site where it is now. Empty while it flies, or if a flight ended short of a pad.
    site_now: str
    # Where its last booked flight leaves it, and when it is then charged.
    last_site: str
    free_us: int


@dataclass(frozen=True, slots=True)
class Site:
    id: str
    name: str
    east_m: float
    north_m: float
    # None in a network with no geography.
    latitude_deg: float | None
    longitude_deg: float | None
    # How many aircraft can launch at once, and how many land.
    pads: int = 1
    # The USS that it belongs to, and the others that may use it. Empty for a public site.
    owner: str = ""
    guests: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class Update:
    """One message of `watch`. Pass its `sequence` as `after` to resume."""

    flights: tuple[Flight, ...]
    alarms: tuple[flight_pb2.Alarm, ...]
    sequence: int


def site_from(place: flight_service_pb2.SitePlace, origin: Origin | None) -> Site:
    metres = place.launch.east_m, place.launch.north_m
    latitude_deg, longitude_deg = origin.to_degrees(*metres) if origin else (None, None)
    return Site(
        place.site.id,
        place.site.name,
        *metres,
        latitude_deg,
        longitude_deg,
        pads=len(place.site.pads) or 1,
        owner=place.owner,
        guests=tuple(place.guests),
    )


def _stated(message: Any, name: str) -> Any:
    return getattr(message, name) if message.HasField(name) else None


def _stop_from(stop: flight_pb2.Stop) -> Stop:
    most_s = _stated(stop, "max_stay_s")
    if stop.HasField("hover_m"):
        return Stop(stop.place, hover_s=stop.stay_s, hover_m=stop.hover_m, max_stay_s=most_s)
    return Stop(stop.place, stay_s=stop.stay_s, max_stay_s=most_s)


def _visits(
    stops: Sequence[flight_pb2.Stop], times: Sequence[common_pb2.Window]
) -> tuple[Visit, ...]:
    """A flight that was recovered from the authority has lost the words for its stops."""
    return tuple(
        Visit(stop.place, it.start_us, it.end_us, _stated(stop, "hover_m"))
        for it, stop in zip(times, chain(stops, repeat(flight_pb2.Stop())), strict=False)
    )


def quote_from(trip: flight_pb2.Trip, response: flight_service_pb2.QuoteResponse) -> Quote:
    energy = response.energy
    return Quote(
        tuple(legs_from(response.legs)),
        _visits(trip.stops, response.at_stops),
        energy.distance_m,
        energy.airborne_s,
        energy.range_used_m,
        energy.endurance_used_s,
        _stated(energy, "battery_share"),
        response.ignores_traffic,
        response.notice,
    )


def aircraft_from(status: fleet_pb2.AircraftStatus) -> Aircraft:
    it = status.aircraft
    figures = _stated(it, "range_m"), _stated(it.battery, "endurance_s"), it.charge_s
    places = status.site_now, status.last_site, status.free_us
    return Aircraft(it.name, it.operator, it.type_name, *figures, *places)


def flight_from(message: flight_pb2.Flight, trust: Trust) -> Flight:
    reservation = None
    if message.HasField("reservation"):
        reservation = Reservation._verified(message.reservation, trust)
        if reservation.id != message.id:
            raise VerificationError(f"flight {message.id} came with another flight's reservation")
    trip, own_legs = message.trip, tuple[Leg, ...]()
    if message.HasField("unreserved_legs"):
        own_legs = tuple(legs_from(message.unreserved_legs))
    has_visits = message.at_stops and message.state not in _NO_SLOT
    visits = _visits(trip.stops[message.stops_behind :], message.at_stops) if has_visits else ()
    if own_legs:  # the stops and the destination that the node gives are its reservation's
        stays_us = {leg.entry_us for leg in own_legs if not leg.speed_mps}
        visits = tuple(it for it in visits if it.arrive_us in stays_us)
    return Flight(
        id=message.id,
        version=message.version,
        state=STATE_WORDS.get(message.state, "unknown"),
        from_site=message.from_site_id,
        to_site="" if own_legs else message.to_site_id,
        desired_us=trip.desired_us if trip.HasField("desired_us") else trip.window.start_us,
        operator=trip.operator,
        aircraft=trip.aircraft,
        purpose=trip.purpose,
        notice=message.notice,
        reason=_REASON_WORDS.get(message.reason, "unknown") if message.reason else "",
        hazards=tuple(message.hazards),
        times_moved=message.times_moved,
        reservation=reservation,
        diversion_unknown=message.diversion_unknown,
        altitude_offset_m=_stated(message, "altitude_offset_m"),
        stops=visits,
        offered_launch_us=_stated(message, "offered_launch_us")
        if message.state == _NO_SLOT[0]
        else None,
        timetable=trip.timetable,
        asked_stops=tuple(map(_stop_from, trip.stops)),
        auto_amend=trip.auto_amend,
        lost_link=LOST_LINK_WORDS.get(trip.lost_link, "unknown") if trip.lost_link else "continue",
        amendment_offer=_offer_from(message.amendment_offer)
        if message.HasField("amendment_offer")
        else None,
        unreserved_legs=own_legs,
    )


def _offer_from(offer: flight_pb2.AmendmentOffer) -> AmendmentOffer:
    kind = AMENDMENT_WORDS.get(offer.kind, "unknown")
    return AmendmentOffer(kind, tuple(legs_from(offer.legs)), offer.hazard_us)
