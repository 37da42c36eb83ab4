"""`airlane-node network check`, `show` and `export`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from airlane_core.display.terminal import JsonFlag, print_json, print_line, print_result, say
from airlane_core.encoding.files import write_file
from airlane_core.model.errors import EXIT_NO, InvalidInputError
from airlane_node.cli import network_options as shared

if TYPE_CHECKING:
    from airlane_core.model.geography import Origin
    from airlane_node.airspace.network import Network
    from airlane_node.airspace.proof import Failure

_MOST_FAILURES_PRINTED = 50


def check(network_file: shared.NetworkFile, as_json: JsonFlag = False) -> None:
    """Run the separation proof. Exits 1 if the network is unsafe."""
    from airlane_node.airspace.proof import find_failures
    from airlane_node.survey.network_file import read_network

    network = read_network(network_file)
    failures = find_failures(network)
    separation = f"{network.rules.separation_m:g} m"
    if network.rules.position_tolerance_m:
        separation += f", with each up to {network.rules.position_tolerance_m:g} m off its path"
    if as_json:
        print_json(
            {
                "safe": not failures,
                "lanes": len(network.lanes),
                "sites": len(network.sites),
                "aircraft": network.aircraft and asdict(network.aircraft),
                "failures": [_described(failure, network.origin) for failure in failures],
            }
        )
    elif failures:
        print_line(f"Unsafe: aircraft may come within {separation}. Failures: {len(failures):,}.")
        for failure in failures[:_MOST_FAILURES_PRINTED]:
            degrees = network.origin.to_degrees(*failure.where[:2]) if network.origin else None
            print_line(
                f"- {failure}" + (f" ({degrees[0]:.6f},{degrees[1]:.6f})" if degrees else "")
            )
        if len(failures) > _MOST_FAILURES_PRINTED:
            print_line(f"Those are the worst {_MOST_FAILURES_PRINTED}; --json lists them all.")
    else:
        print_line(f"Safe: its {len(network.lanes):,} lanes keep aircraft apart by {separation}.")
    (say if as_json else print_line)(_aircraft_of(network))
    if failures:
        raise typer.Exit(EXIT_NO)


def _aircraft_of(network: "Network") -> str:
    if (limits := network.aircraft) is None:
        return (
            "It has no aircraft limits: it is an airlane.network/1, whose bookings may be more "
            "than a real aircraft can fly. Build it again to get them."
        )
    return (
        f"Bookings keep to {limits.accel_mps2:g} m/s² of acceleration, a climb of "
        f"{limits.climb_mps:g} m/s, a descent of {limits.descent_mps:g} m/s and a touchdown at "
        f"{limits.touchdown_mps:g} m/s."
    )


def _described(failure: "Failure", origin: "Origin | None") -> dict[str, object]:
    where = dict(zip(("east_m", "north_m", "up_m"), failure.where, strict=True))
    if origin:
        where["latitude_deg"], where["longitude_deg"] = origin.to_degrees(*failure.where[:2])
    return {
        "kind": failure.kind,
        "lanes": failure.lanes,
        "pads": failure.pads,
        "where": where,
        "distance_m": failure.distance_m,
        "required_m": failure.required_m,
        "message": str(failure),
    }


def show(
    network_file: shared.NetworkFile,
    out: Annotated[
        Path | None, typer.Option(help="The page to write; by default NETWORK, ending .html.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Draw a network on a page that works offline."""
    from airlane_node.layout.map_page import map_page
    from airlane_node.survey.record import read_surveyed

    network, survey = read_surveyed(network_file)
    out = out or network_file.with_suffix(".html")
    shared.check_out(out, network_file)
    map_page(network, survey, f"Lane network: {network_file.name}").write(out)
    print_result(as_json, {"out": str(out)}, f"Wrote {out}")


def export(
    network_file: shared.NetworkFile,
    out: Annotated[Path, typer.Option(help="The file to write, ending .gpkg, .geojson or .kml.")],
    geoid_height_m: Annotated[
        float | None,
        typer.Option(
            help="Over terrain: sea level's height above the ellipsoid, for GeoJSON's heights."
        ),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Write a network as 3-D GeoPackage, GeoJSON or KML."""
    from airlane_node.layout.gis_export import to_geojson, to_geopackage, to_kml
    from airlane_node.survey.network_file import read_network

    if (suffix := out.suffix.lower()) not in (".gpkg", ".geojson", ".json", ".kml"):
        raise InvalidInputError(f"--out must end .gpkg, .geojson or .kml, which {out} does not")
    shared.check_out(out, network_file)
    network = read_network(network_file)
    if suffix == ".gpkg":
        write_file(out, to_geopackage(network, out))
    elif suffix == ".kml":
        write_file(out, to_kml(network))
    else:
        write_file(out, to_geojson(network, geoid_height_m))
    print_result(as_json, {"out": str(out)}, f"Wrote {out}")
