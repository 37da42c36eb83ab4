"""Flights and reservations that earlier releases made."""

from airlane.v1.common_pb2 import Window
from airlane.v1.flight_pb2 import FLIGHT_REASON_NOT_AS_ASKED, Flight, Trip
from airlane.v1.reservation_pb2 import Reservation, Timing

_NOT_AS_ASKED = "the authority gave it a route or a time that was not asked for"


def with_reason(flight: Flight) -> Flight:
    """They stored no reason. This is the one notice whose reason keeps an aircraft grounded."""
    if not flight.reason and flight.notice == _NOT_AS_ASKED:
        flight.reason = FLIGHT_REASON_NOT_AS_ASKED
    return flight


def timing_of(stated: Reservation, trip: Trip) -> Timing | None:
    """What was asked for. They did not say, so it is the launch time, unless the trip fits that."""
    if stated.HasField("timing"):
        return stated.timing
    launch_us = stated.legs.entry_us[0]
    if trip.window.start_us <= launch_us <= trip.window.end_us:
        return None
    return Timing(window=Window(start_us=launch_us, end_us=launch_us))
