"""How feeds, members and emergency services tell the authority of other traffic."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from os import PathLike

from airlane.v1 import traffic_pb2 as pb
from airlane.v1.admin_pb2 import Corner, PlaneCorner
from airlane.v1.network_pb2 import Line, Network
from airlane_client.rpc.base import DEFAULT_TIMEOUT_S, BlockingClient, Calls, blocking, takes_text
from airlane_client.rpc.trip_messages import window_from
from airlane_core.model.datum import Datum
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.times import Time, now_us
from airlane_core.model.traffic import MAX_TARGETS_AT_ONCE, Target
from airlane_core.trust.profile import AUTHORITY_SERVER_NAME, Profile, split_address

Pair = tuple[float, float]


def aimed_at_authority(source: str | PathLike[str] | Profile, address: str | None) -> Profile:
    """A member's client has a profile for its own node, so it must say where the authority is."""
    profile = Profile.load(source)
    if address:
        split_address(address)
        return replace(profile, address=address, server_name=AUTHORITY_SERVER_NAME)
    if profile.server_name != AUTHORITY_SERVER_NAME:
        raise InvalidInputError(
            "this profile is a USS's. Use a feed's or an emergency service's; or, to report "
            "traffic as a member, give the authority's address (--authority)"
        )
    return profile


class TrafficCalls(Calls):
    _is_for_authority = True

    @takes_text
    async def report_targets(
        self, targets: Sequence[Target], datum: Datum | None = None
    ) -> pb.ReportTargetsResponse:
        """Say where other aircraft are. Call it every second, with no targets if there are none."""
        total, heights = pb.ReportTargetsResponse(), _datum_message(datum)
        for first in range(0, len(targets) or 1, MAX_TARGETS_AT_ONCE):
            some = map(_target_message, targets[first : first + MAX_TARGETS_AT_ONCE])
            request = pb.ReportTargetsRequest(targets=some, datum=heights)
            tally = await self._call(request, pb.ReportTargetsResponse)
            for name in ("tracked", "distant", "stale", "invalid", "dropped"):
                setattr(total, name, getattr(total, name) + getattr(tally, name))
            total.datum_lacks[:] = sorted({*total.datum_lacks, *tally.datum_lacks})
            total.revision = tally.revision
        return total

    @takes_text
    async def report_volumes(
        self,
        volumes_id: str,
        volumes: Sequence[pb.TimedVolume],
        datum: Datum | None = None,
        *,
        version: int | None = None,
        description: str = "",
    ) -> pb.ReportVolumesResponse:
        """Replace the volumes that were sent under this id. With none, withdraw them."""
        request = pb.ReportVolumesRequest(
            id=volumes_id,
            version=version,
            volumes=volumes,
            datum=_datum_message(datum),
            description=description,
        )
        return await self._call(request, pb.ReportVolumesResponse)

    @takes_text
    async def close_circle(
        self,
        *,
        degrees: Pair | None = None,
        metres: Pair | None = None,
        radius_m: float,
        between: tuple[Time, Time],
        reason: str = "",
    ) -> pb.CloseCircleResponse:
        """As an emergency service, close a circle round a latitude and longitude, or a point."""
        if (degrees is None) == (metres is None):
            raise InvalidInputError("give the circle's centre either in degrees or in metres")
        request = pb.CloseCircleRequest(
            degrees=_in_degrees(degrees),
            metres=_in_metres(metres),
            radius_m=radius_m,
            period=window_from(between, now_us()),
            reason=reason,
        )
        return await self._call(request, pb.CloseCircleResponse)

    @takes_text
    async def reopen_circle(self, block_id: str) -> None:
        """Lift one of this emergency service's own circles early."""
        await self._call(pb.ReopenCircleRequest(id=block_id), pb.ReopenCircleResponse)

    async def airspace(self) -> pb.GetAirspaceResponse:
        """For an emergency service: the closures and the other traffic."""
        return await self._call(pb.GetAirspaceRequest(), pb.GetAirspaceResponse)

    async def map(self) -> tuple[Network, list[Line]]:
        """For an emergency service: the network, verified, and its streets."""
        response = await self._call(pb.GetMapRequest(), pb.GetMapResponse)
        return self.profile.trust.open(response.network, Network), list(response.streets)


class TrafficClient(BlockingClient[TrafficCalls]):
    """A blocking client. With the profile of a member's client, give the `authority`'s address."""

    _calls_type = TrafficCalls

    def __init__(
        self,
        profile: str | PathLike[str] | Profile,
        *,
        authority: str | None = None,
        timeout_s: float = DEFAULT_TIMEOUT_S,
    ) -> None:
        super().__init__(aimed_at_authority(profile, authority), timeout_s=timeout_s)

    report_targets = blocking(TrafficCalls.report_targets)
    report_volumes = blocking(TrafficCalls.report_volumes)
    close_circle = blocking(TrafficCalls.close_circle)
    reopen_circle = blocking(TrafficCalls.reopen_circle)
    airspace = blocking(TrafficCalls.airspace)
    map = blocking(TrafficCalls.map)


def _in_degrees(place: Pair | None) -> Corner | None:
    return Corner(latitude_deg=place[0], longitude_deg=place[1]) if place else None


def _in_metres(place: Pair | None) -> PlaneCorner | None:
    return PlaneCorner(east_m=place[0], north_m=place[1]) if place else None


def _datum_message(datum: Datum | None) -> pb.Datum:
    return pb.Datum(**asdict(datum or Datum()))


def _target_message(target: Target) -> pb.Target:
    message = pb.Target(
        id=target.id,
        time_us=target.time_us,
        degrees=_in_degrees(target.degrees),
        metres=_in_metres(target.metres),
        velocity_mps=target.velocity_mps,
        call_sign=target.call_sign,
    )
    for name in ("up_m", "ellipsoid_height_m", "pressure_altitude_m"):
        if (height_m := getattr(target, name)) is not None:
            setattr(message, name, height_m)
    return message
