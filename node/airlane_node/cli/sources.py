"""Where a command gets its network from."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from airlane_core.display.terminal import say
from airlane_core.model.errors import InvalidInputError
from airlane_node.cli.network_options import ObstacleOptions
from airlane_node.disclosure import Privacy
from airlane_node.layout.names import AIRWAY_SPACING_M, MAX_OFF_AIRWAY_M, Layout

if TYPE_CHECKING:
    from airlane_node.airspace.network import Network
    from airlane_node.layout.build import BuildOptions

NetworkFile = Annotated[Path | None, typer.Option(metavar="FILE", help="A network.json.")]
StreetsFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A street file to build lanes from.")
]
SitesFile = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Sites, as CSV (name, latitude, longitude) or GIS points."),
]
Encoding = Annotated[str | None, typer.Option(help="The code page of CSV files, such as cp1252.")]
AnyLayout = Annotated[
    Layout | None,
    typer.Option(case_sensitive=False, help="How to lay out the lanes. [default: express]"),
]
PrivacyChoice = Annotated[
    Privacy,
    typer.Option(
        case_sensitive=False, help="What rivals learn of bookings. Choose open or private."
    ),
]


@dataclass(frozen=True, slots=True)
class StreetOptions(ObstacleOptions):
    """The options that go with a street file or an area."""

    sites: SitesFile = None
    encoding: Encoding = None
    layout: AnyLayout = None
    area: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The city's boundary. It implies --layout city."),
    ] = None
    airway_spacing_m: Annotated[
        float | None,
        typer.Option(help=f"Between a city's parallel airways. [default: {AIRWAY_SPACING_M:g}]"),
    ] = None
    max_off_airway_m: Annotated[
        float | None,
        typer.Option(
            help=f"How far a flight may go off a city's airways. [default: {MAX_OFF_AIRWAY_M:g}]"
        ),
    ] = None
    emergency_spots: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A city's places for emergency landings, as in --sites."),
    ] = None

    def __post_init__(self) -> None:
        if self.area and self.layout not in (None, Layout.CITY):
            raise InvalidInputError(f"--area is for --layout city, not --layout {self.layout}")
        if self.city_options and not self.is_city:
            raise InvalidInputError(f"{next(iter(self.city_options))} needs --layout city")
        if self.emergency_spots and not self.is_city:
            raise InvalidInputError("--emergency-spots needs --layout city")

    @property
    def is_city(self) -> bool:
        return self.layout is Layout.CITY or self.area is not None

    @property
    def chosen_layout(self) -> Layout:
        return Layout.CITY if self.is_city else self.layout or Layout.EXPRESS

    @property
    def city_options(self) -> dict[str, float]:
        options = {
            "--airway-spacing-m": self.airway_spacing_m,
            "--max-off-airway-m": self.max_off_airway_m,
        }
        return {name: value for name, value in options.items() if value is not None}

    @property
    def files(self) -> dict[str, list[Path]]:
        return {
            "--sites": [self.sites] if self.sites else [],
            "--terrain": self.terrain or [],
            "--buildings": self.buildings or [],
            "--no-fly": self.no_fly or [],
            "--area": [self.area] if self.area else [],
            "--emergency-spots": [self.emergency_spots] if self.emergency_spots else [],
        }

    @property
    def given(self) -> list[str]:
        options = {**self.files, "--layout": self.layout, **self.height_options}
        return [name for name, value in options.items() if value]

    @property
    def height_options(self) -> dict[str, str | None]:
        return {"--height-field": self.height_field, "--height-unit": self.height_unit}

    def build_options(self) -> "BuildOptions":
        from airlane_node.layout.build import BuildOptions

        city = self.city_options
        return BuildOptions(
            sites=self.sites,
            sites_encoding=self.encoding,
            no_fly=self.no_fly or (),
            terrain=self.terrain or (),
            buildings=self.buildings or (),
            layout=self.chosen_layout,
            heights=self.heights(),
            area=self.area,
            airway_spacing_m=city.get("--airway-spacing-m", AIRWAY_SPACING_M),
            max_off_airway_m=city.get("--max-off-airway-m", MAX_OFF_AIRWAY_M),
            emergency_spots=self.emergency_spots,
        )


def proven_network(
    network: Path | None, streets: Path | None, options: StreetOptions | None = None
) -> "Network":
    return surveyed_network(network, streets, options)[0]


def surveyed_network(
    network: Path | None,
    streets: Path | None,
    options: StreetOptions | None = None,
    separation_m: float | None = None,
) -> tuple["Network", Callable[[], dict[str, Any] | None]]:
    """From a file, or a city, or else a grid. The survey is slow, so it is made on demand."""
    from airlane_node.airspace.proof import require_proven
    from airlane_node.layout.design import FLYABLE_RULES, flyable_design
    from airlane_node.survey.record import read_surveyed, survey_document

    options = options or StreetOptions()
    if network and streets:
        raise InvalidInputError("give --network or --streets, not both")
    rules = FLYABLE_RULES
    if separation_m is not None:
        if network:
            raise InvalidInputError("a --network has its own separation; build it with another")
        rules = replace(rules, separation_m=separation_m)
    design = flyable_design(rules)
    if options.is_city:
        from airlane_node.layout.city.build import build_city

        if network:
            raise InvalidInputError("give --network, or build one with --area or --layout city")
        say("building a city's airways")
        city = build_city(streets, replace(options.build_options(), design=design))
        for note in city.notes:
            say(f"note: {note}")
        return city.network, lambda: survey_document(city.survey)
    if streets:
        from airlane_node.layout.build import build_network

        say(f"building lanes from {streets}")
        built = build_network(streets, replace(options.build_options(), design=design))
        for note in built.notes:
            say(f"note: {note}")
        return built.network, lambda: survey_document(built.survey)
    if options.given:
        raise InvalidInputError(
            f"{options.given[0]} shapes the lanes that are built from --streets, so it needs "
            f"that option{' in place of --network' if network else ''}"
        )
    if network:
        found, survey = read_surveyed(network)
        require_proven(found)
        has_survey = bool(survey.streets_m or survey.zones) or survey.area is not None
        return found, lambda: survey_document(survey) if has_survey else None
    from airlane_node.layout.grid import grid_network

    return grid_network(design=design), lambda: None


def digest_of(streets: Path | None, options: StreetOptions) -> str:
    """The same for the same contents and options, whatever a later release builds from them."""
    parts = [options.chosen_layout, options.encoding or ""]
    parts += [f"{option}={value}" for option, value in options.height_options.items() if value]
    parts += [f"{option}={value}" for option, value in options.city_options.items()]
    for option, paths in {"--streets": [streets] if streets else [], **options.files}.items():
        for path in paths:
            if not path.is_file():
                raise InvalidInputError(f"cannot read {path}: it is missing or not a regular file")
            try:
                with path.open("rb") as file:
                    parts += [option, hashlib.file_digest(file, "sha256").hexdigest()]
            except OSError as error:
                raise InvalidInputError(f"cannot read {path}: {error.strerror}") from error
    return hashlib.sha256(" ".join(parts).encode(errors="replace")).hexdigest()
