"""Each SDK method, written once as the RPCs that it makes. `client` runs them sync or async.

A step yields (method, request) and is sent the response, or has the error thrown into it.
"""

import uuid
from collections.abc import Generator, Sequence
from itertools import pairwise
from typing import Any, Literal, TypeVar

from google.protobuf.message import Message

from airlane.v1 import flight_service_pb2 as pb
from airlane.v1 import network_pb2
from airlane_client.rpc.results import Flight, Site, Windows, flight_from
from airlane_client.rpc.trip_messages import (
    optional_us,
    policy_from,
    times_as_typed,
    trip_message,
    window_from,
)
from airlane_core.encoding.wire import STATE_WORDS, legs_from, limits_from, origin_of
from airlane_core.model.aircraft import AircraftLimits
from airlane_core.model.errors import InvalidInputError, UnavailableError
from airlane_core.model.legs import US_PER_S, Window
from airlane_core.model.times import Time, now_us
from airlane_core.model.track import Track
from airlane_core.model.trip import PolicyName, Trip
from airlane_core.trust.reservation import Reservation
from airlane_core.trust.roots import Trust

T = TypeVar("T")
Steps = Generator[tuple[str, Message], Any, T]
StateName = Literal["activated", "nonconforming", "contingent", "ended"]


def windows(
    trust: Trust, trip: Trip, *, explain: bool = False, traffic: bool = False
) -> Steps[Windows]:
    """Every safe launch time for the trip."""
    request = pb.GetWindowsRequest(
        trip=trip_message(trip, now_us()), explain=explain, include_traffic=traffic
    )
    response: pb.GetWindowsResponse = yield "GetWindows", request
    return Windows(
        windows=tuple(Window(window.start_us, window.end_us) for window in response.windows),
        revision=response.revision,
        age_s=response.age_us / US_PER_S,
        legs=tuple(legs_from(response.legs)),
        obstacles=tuple(response.obstacles),
        traffic=tuple(legs_from(response.traffic)),
        headway_s=response.headway_s,
        headways_s=tuple(response.headways_s or [response.headway_s] * len(response.legs.lane)),
        ignores_traffic=response.ignores_traffic,
    )


def reserve(
    trust: Trust, trip: Trip, *, key: str | None = None, queue: bool = False, trade: bool = False
) -> Steps[Flight]:
    """Book the trip. Repeating a `key` returns the same flight and books nothing."""
    return (yield from _reserve(trust, [trip], key, queue, trade))[0]


def reserve_all(
    trust: Trust, trips: Sequence[Trip], *, key: str | None = None, queue: bool = False
) -> Steps[list[Flight]]:
    """Book every trip or none."""
    return (yield from _reserve(trust, trips, key, queue, trade=False))


def _reserve(
    trust: Trust, trips: Sequence[Trip], key: str | None, queue: bool, trade: bool
) -> Steps[list[Flight]]:
    now = now_us()
    request = pb.ReserveRequest(
        trips=[trip_message(trip, now) for trip in trips],
        idempotency_key=key or uuid.uuid4().hex,
        times_as_typed=times_as_typed(trips),
        queue=queue,
        trade=trade,
    )
    try:
        response: pb.ReserveResponse = yield "Reserve", request
    except UnavailableError as error:
        raise UnavailableError(
            f"{error} (to retry without booking twice, use the key {request.idempotency_key})"
        ) from None
    return [flight_from(flight, trust) for flight in response.flights]


def flight(trust: Trust, flight_id: str, *, confirm: bool = False) -> Steps[Flight]:
    """One flight. With `confirm`, as the authority has it at this moment."""
    response = yield "GetFlight", pb.GetFlightRequest(id=flight_id, confirm=confirm)
    return flight_from(response.flight, trust)


def flights(trust: Trust, *, include_cancelled: bool = False) -> Steps[list[Flight]]:
    """This USS's flights, oldest first."""
    found: list[Flight] = []
    request = pb.ListFlightsRequest(include_cancelled=include_cancelled)
    while True:
        page: pb.ListFlightsResponse = yield "ListFlights", request
        found += [flight_from(message, trust) for message in page.flights]
        if not page.next_page_token:
            return found
        request.page_token = page.next_page_token


def stands(trust: Trust, reservation: Reservation) -> Steps[bool]:
    """Whether the authority still holds this very slot for the flight."""
    current = yield from flight(trust, reservation.id, confirm=True)
    return current.state != "ended" and current.legs == reservation.legs


def _change(trust: Trust, method: str, request: Any, version: int | None) -> Steps[Flight]:
    """With no version given, the change is meant for whatever version is current."""
    request.version = (yield from flight(trust, request.id)).version if version is None else version
    response = yield method, request
    return flight_from(response.flight, trust)


def cancel(trust: Trust, flight_id: str, *, version: int | None = None) -> Steps[Flight]:
    """Give up a flight before its launch time."""
    return (yield from _change(trust, "Cancel", pb.CancelRequest(id=flight_id), version))


def reschedule(
    trust: Trust,
    flight_id: str,
    *,
    between: tuple[Time, Time],
    desired: Time | None = None,
    policy: PolicyName = "closest",
    arrive_by: Time | None = None,
    speed_mps: float | None = None,
    version: int | None = None,
) -> Steps[Flight]:
    """Move a flight. If no new slot is found, the old one is kept."""
    now = now_us()
    request = pb.RescheduleRequest(
        id=flight_id,
        window=window_from(between, now),
        policy=policy_from(policy),
        desired_us=optional_us(desired, now),
        arrive_by_us=optional_us(arrive_by, now),
        speed_mps=speed_mps,
    )
    return (yield from _change(trust, "Reschedule", request, version))


def set_state(
    trust: Trust, flight_id: str, state: StateName, *, version: int | None = None
) -> Steps[Flight]:
    """Activate a flight before launch, declare it off its reservation, or end it."""
    number = next((number for number, word in STATE_WORDS.items() if word == state), None)
    if number is None:
        raise InvalidInputError(f"{state!r:.40} is not a flight state")
    request = pb.SetStateRequest(id=flight_id, state=number)
    return (yield from _change(trust, "SetState", request, version))


def divert(
    trust: Trust, flight_id: str, *, range_m: float | None = None, version: int | None = None
) -> Steps[Flight]:
    """Land an airborne flight as soon as can be done without conflict."""
    request = pb.DivertRequest(id=flight_id, range_m=range_m)
    if version is None:
        version = (yield from flight(trust, flight_id)).version
    try:
        return (yield from _change(trust, "Divert", request, version))
    except UnavailableError as error:
        if flight_id in str(error):  # the node's own account of what happened
            raise
        raise UnavailableError(
            f"{error}; until you read flight {flight_id} again, its route is unknown"
        ) from None


def _track(trust: Trust, flight_id: str) -> Steps[Track]:
    request = pb.GetTrackRequest(id=flight_id, reads_ground=True)
    response: pb.GetTrackResponse = yield "GetTrack", request
    rules, junctions = response.rules, response.junctions
    grounds_m = (
        (start.ground_m, *lane.ground_profile_m, end.ground_m)
        for lane, (start, end) in zip(response.lanes, pairwise(junctions), strict=False)
    )
    has_limits = response.HasField("aircraft")
    return Track(
        id=flight_id,
        legs=flight_from(response.flight, trust).legs,
        points_m=tuple((it.east_m, it.north_m, it.ground_m + it.up_m) for it in junctions),
        origin=origin_of(response),
        separation_m=rules.separation_m,
        tolerance_s=rules.tolerance_s,
        position_tolerance_m=rules.position_tolerance_m,
        pad_dwell_s=rules.pad_dwell_s,
        aircraft=limits_from(response.aircraft, AircraftLimits()) if has_limits else None,
        grounds_m=tuple(grounds_m) if response.has_terrain else (),
    )


def export(
    trust: Trust,
    flight_id: str,
    file_format: Literal["geojson", "qgc", "f3548", "setpoints"],
    *,
    ground_height_m: float | None = None,
    relief_m: float = 0.0,
    geoid_height_m: float | None = None,
    rate_hz: float | None = None,
) -> Steps[Any]:
    """The flight as a JSON-ready value. docs/exports.md says which format needs which height."""
    from airlane_client.exports import f3548, geojson, qgc, setpoints

    if file_format not in ("geojson", "qgc", "f3548", "setpoints"):
        raise InvalidInputError(
            f"the format must be geojson, qgc, f3548 or setpoints, not {file_format!r:.40}"
        )
    if rate_hz is not None and file_format != "setpoints":
        raise InvalidInputError(f"only setpoints have a rate, and {file_format} has none")
    # Passing over these would leave the caller believing that the heights are the ellipsoid's.
    if (geoid_height_m is not None and file_format in ("qgc", "setpoints")) or (
        ground_height_m is not None and file_format == "setpoints"
    ):
        raise InvalidInputError(
            f"no height in the {file_format} format is above the ellipsoid, so it takes no "
            f"{'ground' if geoid_height_m is None else 'geoid'} height"
        )
    found = yield from _track(trust, flight_id)
    if file_format == "geojson":
        return geojson.to_geojson(found, ground_height_m, geoid_height_m=geoid_height_m)
    if file_format == "qgc":
        return qgc.to_qgc_plan(found)
    if file_format == "setpoints":
        rate_hz = setpoints.DEFAULT_RATE_HZ if rate_hz is None else rate_hz
        return setpoints.to_setpoints(found, rate_hz)
    return f3548.to_volumes(
        found, ground_height_m, relief_m=relief_m, geoid_height_m=geoid_height_m
    )


def sites(trust: Trust) -> Steps[list[Site]]:
    """Where flights can launch and land."""
    response: pb.ListSitesResponse = yield "ListSites", pb.ListSitesRequest()
    origin = origin_of(response)
    found = []
    for place in response.sites:
        metres = place.launch.east_m, place.launch.north_m
        latitude_deg, longitude_deg = origin.to_degrees(*metres) if origin else (None, None)
        found.append(Site(place.site.id, place.site.name, *metres, latitude_deg, longitude_deg))
    return found


def network(trust: Trust) -> Steps[network_pb2.Network]:
    """The current network, verified."""
    response = yield "GetNetwork", pb.GetNetworkRequest()
    return trust.open(response.network, network_pb2.Network)


def streets(trust: Trust) -> Steps[list[network_pb2.Line]]:
    """The streets that the network was built from, if the authority has them."""
    return list((yield "GetStreets", pb.GetStreetsRequest()).streets)


def positions(trust: Trust) -> Steps[list[pb.LastPosition]]:
    """The last position that the node has of each aircraft, and its verdict."""
    return list((yield "ListPositions", pb.ListPositionsRequest()).positions)


def lane_metrics(
    trust: Trust, lane: str, *, between: tuple[Time, Time]
) -> Steps[pb.GetLaneMetricsResponse]:
    """A lane's occupancy, density and flow over a period."""
    request = pb.GetLaneMetricsRequest(lane=lane, period=window_from(between, now_us()))
    response: pb.GetLaneMetricsResponse = yield "GetLaneMetrics", request
    return response


def propose(trust: Trust, change: network_pb2.NetworkChange) -> Steps[network_pb2.Proposal]:
    """Have a change to the network proven and put before the administrator."""
    response: pb.ProposeChangeResponse = yield (
        "ProposeChange",
        pb.ProposeChangeRequest(change=change),
    )
    return response.proposal


def proposals(trust: Trust) -> Steps[list[network_pb2.Proposal]]:
    """This USS's proposals."""
    return list((yield "ListProposals", pb.ListProposalsRequest()).proposals)


def status(trust: Trust) -> Steps[pb.GetStatusResponse]:
    """The node's view of the federation, and its alarms."""
    response: pb.GetStatusResponse = yield "GetStatus", pb.GetStatusRequest()
    trust.heed(response.members)
    return response


def evidence(trust: Trust, alarm_id: str) -> Steps[dict[str, Any]]:
    """The proof behind an alarm, as the JSON document that `airlane verify` confirms."""
    from airlane_core.trust.evidence import evidence_document

    response = yield "GetEvidence", pb.GetEvidenceRequest(id=alarm_id)
    return evidence_document(response.evidence)


def acknowledge(trust: Trust, alarm_id: str) -> Steps[None]:
    """Say that a person has seen an alarm, so that the node books again."""
    yield "AcknowledgeAlarm", pb.AcknowledgeAlarmRequest(id=alarm_id)
