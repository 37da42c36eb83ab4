"""Where a command gets its network from."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from airlane_core.display.terminal import say
from airlane_core.model.errors import InvalidInputError
from airlane_node.cli.network_options import chosen_heights
from airlane_node.disclosure import Privacy
from airlane_node.layout.names import HeightUnit, Layout

if TYPE_CHECKING:
    from airlane_node.airspace.network import Network
    from airlane_node.layout.build import Built

NetworkFile = Annotated[Path | None, typer.Option(metavar="FILE", help="A network.json.")]
StreetsFile = Annotated[Path | None, typer.Option(metavar="FILE", help="A street file.")]
SitesFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="CSV (name, latitude, longitude) or GIS points.")
]
Encoding = Annotated[str | None, typer.Option(help="The code page of CSV files, such as cp1252.")]
AnyLayout = Annotated[
    Layout | None,
    typer.Option(case_sensitive=False, help="How to lay out the streets. [default: express]"),
]
PrivacyChoice = Annotated[
    Privacy, typer.Option(case_sensitive=False, help="What the log tells members of booked legs.")
]


@dataclass(frozen=True, slots=True)
class StreetOptions:
    """What goes with `--streets`, as the command line gives it."""

    sites: Path | None = None
    terrain: list[Path] | None = None
    buildings: list[Path] | None = None
    no_fly: list[Path] | None = None
    layout: Layout | None = None
    encoding: str | None = None
    height_field: str | None = None
    height_unit: HeightUnit | None = None

    @property
    def files(self) -> dict[str, list[Path]]:
        return {
            "--sites": [self.sites] if self.sites else [],
            "--terrain": self.terrain or [],
            "--buildings": self.buildings or [],
            "--no-fly": self.no_fly or [],
        }

    @property
    def given(self) -> list[str]:
        options = {**self.files, "--layout": self.layout, **self.heights}
        return [name for name, value in options.items() if value]

    @property
    def heights(self) -> dict[str, str | None]:
        return {"--height-field": self.height_field, "--height-unit": self.height_unit}


def proven_network(
    network: Path | None, streets: Path | None, options: StreetOptions | None = None
) -> "Network":
    return surveyed_network(network, streets, options)[0]


def surveyed_network(
    network: Path | None, streets: Path | None, options: StreetOptions | None = None
) -> tuple["Network", Callable[[], dict[str, Any] | None]]:
    """From one of the two files or, with neither, a generated grid. A survey is slow to make."""
    from airlane_node.airspace.proof import require_proven
    from airlane_node.survey.record import read_surveyed, survey_document

    options = options or StreetOptions()
    if network and streets:
        raise InvalidInputError("give --network or --streets, not both")
    if streets:
        say(f"building lanes from {streets}")
        built = _build(streets, options)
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
        return found, lambda: survey_document(survey) if survey.streets_m or survey.zones else None
    from airlane_node.layout.design import flyable_design
    from airlane_node.layout.grid import grid_network

    return grid_network(design=flyable_design()), lambda: None


def _build(streets: Path, options: StreetOptions) -> "Built":
    from airlane_node.layout.build import BuildOptions, build_network

    return build_network(
        streets,
        BuildOptions(
            sites=options.sites,
            sites_encoding=options.encoding,
            no_fly=tuple(options.no_fly or ()),
            terrain=tuple(options.terrain or ()),
            buildings=tuple(options.buildings or ()),
            layout=options.layout or Layout.EXPRESS,
            heights=chosen_heights(options.height_field, options.height_unit),
        ),
    )


def digest_of(streets: Path, options: StreetOptions) -> str:
    """The same for the same contents and options, whatever a later release builds from them."""
    parts = [options.layout or Layout.EXPRESS, options.encoding or ""]
    parts += [f"{option}={value}" for option, value in options.heights.items() if value]
    for option, paths in {"--streets": [streets], **options.files}.items():
        for path in paths:
            if not path.is_file():
                raise InvalidInputError(f"cannot read {path}: it is missing or not a regular file")
            try:
                with path.open("rb") as file:
                    parts += [option, hashlib.file_digest(file, "sha256").hexdigest()]
            except OSError as error:
                raise InvalidInputError(f"cannot read {path}: {error.strerror}") from error
    return hashlib.sha256(" ".join(parts).encode(errors="replace")).hexdigest()
