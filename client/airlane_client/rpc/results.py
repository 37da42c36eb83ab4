"""What the SDK returns."""

from dataclasses import dataclass

from airlane.v1 import flight_pb2, flight_service_pb2
from airlane.v1.log_pb2 import Block
from airlane_core.encoding.wire import STATE_WORDS, enum_words
from airlane_core.model.errors import VerificationError
from airlane_core.model.geography import Origin
from airlane_core.model.legs import Leg, Window
from airlane_core.trust.reservation import Reservation
from airlane_core.trust.roots import Trust

OVER_STATES = "ended", "cancelled"
_REASON_WORDS = enum_words(flight_pb2.FlightReason)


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

    @property
    def legs(self) -> tuple[Leg, ...]:
        """Empty for a queued or cancelled flight, which holds no slot."""
        if self.reservation is None or self.state in ("queued", "cancelled"):
            return ()
        return self.reservation.legs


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


def flight_from(message: flight_pb2.Flight, trust: Trust) -> Flight:
    reservation = None
    if message.HasField("reservation"):
        reservation = Reservation._verified(message.reservation, trust)
        if reservation.id != message.id:
            raise VerificationError(f"flight {message.id} came with another flight's reservation")
    trip = message.trip
    return Flight(
        id=message.id,
        version=message.version,
        state=STATE_WORDS.get(message.state, "unknown"),
        from_site=message.from_site_id,
        to_site=message.to_site_id,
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
        altitude_offset_m=message.altitude_offset_m
        if message.HasField("altitude_offset_m")
        else None,
    )
