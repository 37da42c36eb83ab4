"""Trips and positions as the protocol carries them."""

import math
from collections.abc import Sequence

from airlane.v1 import common_pb2, flight_pb2, flight_service_pb2, network_pb2
from airlane_core.encoding.wire import way_columns
from airlane_core.model.aircraft import BATTERY_RANGES, TRIP_LIMITS, AircraftLimits
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.legs import US_PER_S
from airlane_core.model.positions import AnyPosition, GeoPosition, SeaLevelPosition
from airlane_core.model.times import Time, to_us
from airlane_core.model.trip import Stop, Trip

_POLICIES = {
    "exact": common_pb2.POLICY_EXACT,
    "closest": common_pb2.POLICY_CLOSEST,
    "earliest": common_pb2.POLICY_EARLIEST,
}
_LOST_LINK_ACTIONS = {
    "continue": common_pb2.LOST_LINK_ACTION_CONTINUE,
    "land": common_pb2.LOST_LINK_ACTION_LAND,
}
_MAX_TURNAROUND_S = 30 * 86_400


def policy_from(name: str) -> common_pb2.Policy.ValueType:
    if name not in _POLICIES:
        raise InvalidInputError(f"the policy must be exact, closest or earliest, not {name!r:.40}")
    return _POLICIES[name]


def lost_link_from(name: str) -> common_pb2.LostLinkAction.ValueType:
    if name not in _LOST_LINK_ACTIONS:
        raise InvalidInputError(f"the lost-link action must be continue or land, not {name!r:.40}")
    return _LOST_LINK_ACTIONS[name]


def window_from(between: tuple[Time, Time], now: int) -> common_pb2.Window:
    start, end = between
    return common_pb2.Window(start_us=to_us(start, now), end_us=to_us(end, now))


def optional_us(time: Time | None, now: int) -> int | None:
    return None if time is None else to_us(time, now)


def times_as_typed(trips: Sequence[Trip]) -> str:
    """Equal for equal requests, whenever "now" is and however an instant is spelled."""
    fixed_now = 2**55
    times = [(*trip.launch_window, trip.desired, trip.arrive_by) for trip in trips]
    return repr([[optional_us(time, fixed_now) for time in row] for row in times])


def trip_message(trip: Trip, now: int) -> flight_pb2.Trip:
    trip = trip.filled()
    if not (isinstance(trip.stops, Sequence) and all(isinstance(it, Stop) for it in trip.stops)):
        raise InvalidInputError("give a trip's stops as a list of Stop")
    lanes, connector_ends_m = way_columns(trip.lanes)
    message = flight_pb2.Trip(
        from_site=trip.from_site,
        to_site="" if trip.stops else trip.to_site,
        end_site=trip.to_site if trip.stops else "",
        stops=map(_stop_message, trip.stops),
        lanes=lanes,
        connector_ends_m=connector_ends_m,
        speed_mps=trip.speed_mps,
        speeds_mps=trip.speeds_mps,
        window=window_from(trip.launch_window, now),
        policy=policy_from(trip.policy),
        desired_us=optional_us(trip.desired, now),
        arrive_by_us=optional_us(trip.arrive_by, now),
        alternatives=trip.alternatives,
        range_m=trip.range_m,
        priority=trip.priority,
        flexible=trip.flexible,
        operator=trip.operator,
        aircraft=trip.aircraft,
        purpose=trip.purpose,
        auto_amend=trip.auto_amend,
    )
    if trip.lost_link != "continue":  # so that a retry of an earlier release's request is the same
        message.lost_link = lost_link_from(trip.lost_link)
    if trip.turnaround_s is not None:
        if not 0 <= trip.turnaround_s <= _MAX_TURNAROUND_S:
            raise InvalidInputError(f"a turnaround must be 0 s to 30 days, not {trip.turnaround_s}")
        message.turnaround_us = math.ceil(trip.turnaround_s * US_PER_S)
    if trip.airspeed_mps is not None:
        message.airspeed.min_mps, message.airspeed.max_mps = trip.airspeed_mps
    if trip.transition_m is not None:
        if trip.airspeed_mps is None:
            raise InvalidInputError("a transition distance needs the aircraft's range of airspeed")
        message.airspeed.transition_m = trip.transition_m
    if trip.wind_mps is not None:
        message.wind.east_mps, message.wind.north_mps = trip.wind_mps
    if stated := {name: it for name in TRIP_LIMITS if (it := getattr(trip, name)) is not None}:
        AircraftLimits(**stated)  # refuses a value that is out of range
        message.limits.CopyFrom(network_pb2.AircraftLimits(**stated))
    for name in BATTERY_RANGES:
        if (value := getattr(trip, name)) is not None:
            setattr(message.battery, name, value)
    cruise_mps = trip.aircraft_type.cruise_speed_mps if trip.aircraft_type else None
    if cruise_mps and (trip.stops or message.HasField("battery")):
        message.battery.cruise_mps = cruise_mps
    return message


def _stop_message(stop: Stop) -> flight_pb2.Stop:
    place, stay_s, hover_m = stop.terms()
    return flight_pb2.Stop(place=place, stay_s=stay_s, max_stay_s=stop.max_stay_s, hover_m=hover_m)


def position_message(position: AnyPosition) -> flight_service_pb2.StreamTelemetryRequest:
    """A node too old to read a newer field refuses the NaN, where it would believe a zero."""
    flight_id, time_us, first, second, height_m = position[:5]
    report = flight_service_pb2.StreamTelemetryRequest(
        id=flight_id, time_us=time_us, east_m=first, north_m=second, up_m=height_m
    )
    is_above_sea = isinstance(position, SeaLevelPosition)
    if isinstance(position, GeoPosition):
        report.latitude_deg, report.longitude_deg = first, second
        report.east_m, report.north_m, is_above_sea = math.nan, math.nan, position.is_above_sea
    if is_above_sea:
        report.altitude_m, report.up_m = height_m, math.nan
    return report
