"""The options that several `airlane` commands share, and how their words are read."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

import airlane_client
from airlane_core.display.terminal import ignore_broken_pipe
from airlane_core.encoding.files import check_writable
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.times import Time
from airlane_core.model.trip import Stop, Trip


class PolicyChoice(StrEnum):
    EXACT = "exact"
    CLOSEST = "closest"
    EARLIEST = "earliest"


class LostLinkChoice(StrEnum):
    CONTINUE = "continue"
    LAND = "land"


LOST_LINK_HELP = "What its aircraft does if it loses its link."
_SITE_HELP = "A site's id or name, or LAT,LON for the nearest."
_IF_LOWER = "if it is below the network's limit."


def _to_be_saved(path: Path | None) -> Path | None:
    if path:
        ignore_broken_pipe()
    return path


FlightId = Annotated[str, typer.Argument(metavar="ID", help="The flight's id.")]
_BETWEEN = typer.Option(metavar="T1 T2", help="RFC 3339 times with a zone, or like now+10m.")
Between = Annotated[tuple[str, str], _BETWEEN]
MaybeBetween = Annotated[tuple[str, str] | None, _BETWEEN]
Speed = Annotated[float | None, typer.Option(metavar="M/S", help="Cruise speed over the ground.")]
Desired = Annotated[
    str | None, typer.Option(metavar="T", help="Desired launch time. [default: T1]")
]
Policy = Annotated[
    PolicyChoice, typer.Option(case_sensitive=False, help="Which safe launch time to take.")
]
ArriveBy = Annotated[
    str | None,
    typer.Option(metavar="T", help="The latest landing. It launches as late as is safe."),
]
RangeM = Annotated[float | None, typer.Option(metavar="M", help="How far the aircraft can fly.")]
Save = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE", dir_okay=False, callback=_to_be_saved, help="Write the signed reservation."
    ),
]
Version = Annotated[
    int | None, typer.Option(min=1, max=2**62, help="Refuse if the flight is not at this version.")
]
Encoding = Annotated[str | None, typer.Option(help="The CSV file's code page, such as cp1252.")]


def text_option(metavar: str, help_text: str, *flags: str) -> Any:
    """One whose default is empty, which --help does not show."""
    return typer.Option(*flags, metavar=metavar, help=help_text, show_default=False)


FromSite = Annotated[str, text_option("SITE", _SITE_HELP, "--from")]
Key = Annotated[str | None, typer.Option(help="An idempotency key: a retry books once.")]
Operator = Annotated[str, text_option("TEXT", "The operator; only your node learns it.")]
EnduranceS = Annotated[
    float | None,
    typer.Option(metavar="S", help="How long the aircraft can fly at its cruise speed."),
]


@dataclass(frozen=True, slots=True)
class Labels:
    operator: Operator = ""
    aircraft: Annotated[
        str, text_option("TEXT", "The aircraft, registered or not; only your node learns it.")
    ] = ""
    purpose: Annotated[str, text_option("TEXT", "The purpose; only your node learns it.")] = ""

    def on(self, trip: Trip) -> Trip:
        return replace(trip, operator=self.operator, aircraft=self.aircraft, purpose=self.purpose)


@dataclass(frozen=True, slots=True)
class Contingencies:
    auto_amend: Annotated[
        bool,
        typer.Option("--auto-amend", help="If its way becomes unsafe in flight, amend it at once."),
    ] = False
    lost_link: Annotated[
        LostLinkChoice, typer.Option(case_sensitive=False, help=LOST_LINK_HELP)
    ] = LostLinkChoice.CONTINUE

    def on(self, trip: Trip) -> Trip:
        return replace(trip, auto_amend=self.auto_amend, lost_link=self.lost_link.value)


@dataclass(frozen=True, slots=True)
class BatteryOptions:
    range_m: RangeM = None
    endurance_s: EnduranceS = None
    reserve: Annotated[
        float | None,
        typer.Option(metavar="SHARE", help="The share of the battery to keep back. [default: 0.1]"),
    ] = None

    def on(self, trip: Trip) -> Trip:
        return replace(
            trip, range_m=self.range_m, endurance_s=self.endurance_s, reserve=self.reserve
        )


@dataclass(frozen=True, slots=True)
class StopOptions:
    """Each stop of a delivery gets the same stay."""

    to: Annotated[
        list[str] | None,
        typer.Option(metavar="SITE|LAT,LON", help="Where to stop; may be repeated, in order."),
    ] = None
    hover_s: Annotated[
        float | None,
        typer.Option(
            metavar="S", help="Hover at each stop for this long. [default with --hover-m: 30]"
        ),
    ] = None
    hover_m: Annotated[
        float | None,
        typer.Option(
            metavar="M", help="Hover this far above the ground. [default with --hover-s: 10]"
        ),
    ] = None
    stay_s: Annotated[
        float | None,
        typer.Option(metavar="S", help="With no hover, land for this long. [default: 60]"),
    ] = None
    max_stay_s: Annotated[
        float | None,
        typer.Option(metavar="S", help="Let each hover or stay last up to this, to find a slot."),
    ] = None
    end_at: Annotated[str, text_option("SITE", "Where it ends, if not where it began.")] = ""

    def on(self, trip: Trip) -> Trip:
        if not (trip.from_site and self.to):
            raise InvalidInputError(
                "give the site that it leaves as --from, and where it goes as --to"
            )
        stay = Stop(
            "",
            hover_s=self.hover_s,
            hover_m=self.hover_m,
            stay_s=self.stay_s,
            max_stay_s=self.max_stay_s,
        )
        return replace(trip, to_site=self.end_at, stops=[replace(stay, place=it) for it in self.to])


@dataclass(frozen=True, slots=True)
class AircraftOptions:
    """What the aircraft can do, and the wind that it flies in."""

    speed: Speed = None
    aircraft_type: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="What the aircraft can do; other options override it."),
    ] = None
    airspeed: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="MIN MAX", help="The aircraft's range of airspeed, in m/s."),
    ] = None
    transition_m: Annotated[
        float | None,
        typer.Option(metavar="M", help="Within this of its pads, it may be below MIN airspeed."),
    ] = None
    wind: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="EAST NORTH", help="The air's velocity in m/s; needs an airspeed."),
    ] = None
    accel_mps2: Annotated[
        float | None, typer.Option(metavar="M/S²", help=f"Top acceleration, {_IF_LOWER}")
    ] = None
    climb_mps: Annotated[
        float | None, typer.Option(metavar="M/S", help=f"Top rate of climb, {_IF_LOWER}")
    ] = None
    descent_mps: Annotated[
        float | None, typer.Option(metavar="M/S", help=f"Top rate of descent, {_IF_LOWER}")
    ] = None
    touchdown_mps: Annotated[
        float | None, typer.Option(metavar="M/S", help=f"Top touchdown speed, {_IF_LOWER}")
    ] = None

    def trip(self, from_site: str) -> Trip:
        type_file = self.aircraft_type
        return Trip(
            from_site,
            speed_mps=self.speed,
            airspeed_mps=self.airspeed,
            wind_mps=self.wind,
            accel_mps2=self.accel_mps2,
            climb_mps=self.climb_mps,
            descent_mps=self.descent_mps,
            touchdown_mps=self.touchdown_mps,
            transition_m=self.transition_m,
            aircraft_type=airlane_client.AircraftType.load(type_file) if type_file else None,
        )


@dataclass(frozen=True, slots=True)
class TripOptions:
    """What `windows` and `reserve` are both told of a flight."""

    from_site: FromSite = ""
    to_site: Annotated[str, text_option("SITE", _SITE_HELP, "--to")] = ""
    desired: Desired = None
    lanes: Annotated[str, text_option("A,B,...", "The route's lanes, in place of sites.")] = ""
    speeds: Annotated[str, text_option("A,B,...", "A speed for every lane.")] = ""
    arrive_by: ArriveBy = None

    def trip(self, between: tuple[Time, Time], able: AircraftOptions) -> Trip:
        return replace(
            able.trip(self.from_site),
            to_site=self.to_site,
            between=between,
            desired=self.desired,
            lanes=words(self.lanes),
            speeds_mps=numbers(self.speeds, "--speeds"),
            arrive_by=self.arrive_by,
        )


def profile_path(context: typer.Context) -> Path:
    path: Path | None = context.obj
    if path is None:
        raise InvalidInputError("give --profile FILE before the command, or set AIRLANE_PROFILE")
    return path


def connect(context: typer.Context, timeout_s: float = 30.0) -> "airlane_client.Client":
    """The package loads its clients, and so gRPC, only when one is first used."""
    return context.with_resource(airlane_client.Client(profile_path(context), timeout_s=timeout_s))


def connect_as_either(
    context: typer.Context,
) -> "airlane_client.AdminClient | airlane_client.Client":
    """As a member's client or as an administrator, whichever the profile is."""
    from airlane_core.trust.profile import AUTHORITY_SERVER_NAME, Profile

    if (profile := Profile.load(profile_path(context))).server_name != AUTHORITY_SERVER_NAME:
        return connect(context)
    return context.with_resource(airlane_client.AdminClient(profile))


def words(text: str) -> list[str]:
    return [word.strip() for word in text.split(",") if word.strip()]


def numbers(text: str, option: str) -> list[float]:
    try:
        return [float(word) for word in words(text)]
    except ValueError:
        raise InvalidInputError(f"{option} takes numbers with commas between them") from None


@contextmanager
def extra_needed(extra: str, *packages: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] not in packages:
            raise
        raise InvalidInputError(
            f'this needs {error.name}; in a clone, run pip install "./client[{extra}]" if you '
            f'have the SDK alone, or else pip install ".[{extra}]"'
        ) from None


def check_page(path: Path) -> None:
    """So that a slip cannot put a page in place of a signed file."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise InvalidInputError(f"{path} would be a page, so its name must end in .html")
    check_writable(path)
