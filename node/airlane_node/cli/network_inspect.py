"""`airlane-node network check`, `show` and `export`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from airlane_client.display.terminal import JsonFlag, print_json, print_line
from airlane_client.encoding.files import write_file
from airlane_client.model.errors import EXIT_NO, InvalidInputError
from airlane_node.cli import network_options as shared

if TYPE_CHECKING:
    from airlane_client.geography import Origin
    from airlane_node.airspace.proof import Failure

_MOST_FAILURES_PRINTED = 50


def check(network_file: shared.NetworkFile, as_json: JsonFlag = False) -> None:
    """Run the separation proof. Exits 1 if the network is unsafe."""
    from airlane_node.airspace.proof import find_failures
    from airlane_node.survey.network_file import read_network

    network = read_network(network_file)
    failures = find_failures(network)
    separation = f"{network.rules.separation_m:g} m"
    if as_json:
        print_json(
            {
                "safe": not failures,
                "lanes": len(network.lanes),
                "sites": len(network.sites),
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
        print_line(f"Safe: its {len(network.lanes):,} lanes keep aircraft {separation} apart.")
    if failures:
        raise typer.Exit(EXIT_NO)


def _described(failure: "Failure", origin: "Origin | None") -> dict[str, object]:
    where = dict(zip(("east_m", "north_m", "up_m"), failure.where, strict=True))
    if origin:
        where["latitude_deg"], where["longitude_deg"] = origin.to_degrees(*failure.where[:2])
    return {
        "kind": failure.kind,
        "lanes": failure.lanes,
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
    _report_written(out, as_json)


def export(
    network_file: shared.NetworkFile,
    out: Annotated[Path, typer.Option(help="The file to write, ending .geojson or .kml.")],
    as_json: JsonFlag = False,
) -> None:
    """Write a network as 3-D GeoJSON or KML."""
    from airlane_node.layout.gis_export import to_geojson, to_kml
    from airlane_node.survey.network_file import read_network

    if (suffix := out.suffix.lower()) not in (".geojson", ".json", ".kml"):
        raise InvalidInputError(f"--out must end .geojson or .kml, which {out} does not")
    shared.check_out(out, network_file)
    network = read_network(network_file)
    write_file(out, to_kml(network) if suffix == ".kml" else to_geojson(network))
    _report_written(out, as_json)


def _report_written(out: Path, as_json: bool) -> None:
    if as_json:
        print_json({"out": str(out)})
    else:
        print_line(f"Wrote {out}")
