"""The SDK's methods for a node's aircraft and timetables."""

from dataclasses import replace

from airlane.v1 import fleet_pb2
from airlane.v1 import flight_service_pb2 as pb
from airlane_client.rpc.base import Calls, takes_text
from airlane_client.rpc.results import Aircraft, aircraft_from
from airlane_client.rpc.trip_messages import optional_us, trip_message
from airlane_core.model.aircraft import Performance
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.legs import NETWORK_FORMATS
from airlane_core.model.times import Time, now_us
from airlane_core.model.trip import Trip
from airlane_core.model.weekdays import second_of_day, weekdays_in

_UNUSED_TIMES = 0, 0
_DAY_S = 86_400


def _whole_s(seconds: float, what: str) -> int:
    if not (0 <= seconds <= _DAY_S and seconds == round(seconds)):
        raise InvalidInputError(f"{what} must be whole seconds, and at most a day, not {seconds}")
    return round(seconds)


class FleetCalls(Calls):
    @takes_text
    async def set_aircraft(
        self,
        name: str,
        *,
        at: str = "",
        aircraft_type: Performance | None = None,
        range_m: float | None = None,
        endurance_s: float | None = None,
        charge_s: float | None = None,
        operator: str = "",
    ) -> Aircraft:
        """Register an aircraft, or change one. A new one needs the site that it is `at`.

        A type replaces its speeds and limits. Otherwise, what is left out stays as it is.
        """
        figures = Trip(
            between=_UNUSED_TIMES,
            aircraft_type=aircraft_type,
            range_m=range_m,
            endurance_s=endurance_s,
        )
        known = fleet_pb2.Aircraft.DESCRIPTOR.fields_by_name
        stated = {
            it.name: value
            for it, value in trip_message(figures, 0).ListFields()
            if it.name in known
        }
        aircraft = fleet_pb2.Aircraft(
            name=name,
            operator=operator,
            type_name=aircraft_type.name if aircraft_type else "",
            charge_s=charge_s,
            site=at,
            **stated,
        )
        response = await self._call(
            pb.SetAircraftRequest(aircraft=aircraft), pb.SetAircraftResponse
        )
        return aircraft_from(response.status)

    @takes_text
    async def remove_aircraft(self, name: str, *, operator: str = "") -> None:
        """Forget an aircraft. Its flights keep their slots."""
        await self._call(
            pb.RemoveAircraftRequest(name=name, operator=operator), pb.RemoveAircraftResponse
        )

    async def aircraft(self) -> list[Aircraft]:
        """The registered aircraft, and where each will be."""
        response = await self._call(pb.ListAircraftRequest(), pb.ListAircraftResponse)
        return list(map(aircraft_from, response.aircraft))

    @takes_text
    async def set_timetable(
        self,
        name: str,
        trip: Trip,
        *,
        every_s: float,
        time_zone: str,
        days: str = "daily",
        hours: tuple[str, str] = ("00:00", "23:59"),
        slack_s: float | None = None,
        until: Time | None = None,
    ) -> fleet_pb2.TimetableStatus:
        """Fly a trip again and again, or replace the timetable of that name.

        `hours` are the first and the last time of day for a launch. The trip's times are unused.
        """
        timetable = fleet_pb2.Timetable(
            name=name,
            trip=trip_message(replace(trip, between=_UNUSED_TIMES), now_us()),
            time_zone=time_zone,
            weekdays=weekdays_in(days),
            first_s=second_of_day(hours[0]),
            last_s=second_of_day(hours[1]),
            every_s=_whole_s(every_s, "the time between launches"),
            slack_s=None if slack_s is None else _whole_s(slack_s, "the slack"),
            until_us=optional_us(until, now_us()),
        )
        request = pb.SetTimetableRequest(timetable=timetable, network_format=len(NETWORK_FORMATS))
        return (await self._call(request, pb.SetTimetableResponse)).status

    @takes_text
    async def stop_timetable(self, name: str, *, operator: str = "") -> None:
        """Stop a timetable, and cancel those of its flights that have not been cleared."""
        await self._call(
            pb.StopTimetableRequest(name=name, operator=operator), pb.StopTimetableResponse
        )

    async def timetables(self) -> list[fleet_pb2.TimetableStatus]:
        """The timetables, each with the launches that it has missed."""
        return list(
            (await self._call(pb.ListTimetablesRequest(), pb.ListTimetablesResponse)).timetables
        )
