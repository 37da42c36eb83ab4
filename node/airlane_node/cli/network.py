"""`airlane-node network`."""

import gc
import json
from collections import Counter
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from airlane_core.display.option_groups import with_option_groups
from airlane_core.display.terminal import (
    JsonFlag,
    new_app,
    print_json,
    print_line,
    print_result,
    say,
)
from airlane_core.display.waiting import waiting
from airlane_core.encoding.files import write_file
from airlane_core.model.errors import EXIT_NO, InvalidInputError
from airlane_node.cli import network_options as shared
from airlane_node.cli.sources import StreetOptions
from airlane_node.layout.names import Layout

if TYPE_CHECKING:
    from airlane_core.model.geography import Origin
    from airlane_node.airspace.network import Network
    from airlane_node.airspace.proof import Failure
    from airlane_node.layout.build import Built
    from airlane_node.layout.city.build import City
    from airlane_node.layout.new_site import NewSite
    from airlane_node.survey.record import Survey
    from airlane_node.survey.sites import Place

_BBOX = "WEST,SOUTH,EAST,NORTH"
_POSITION = "LAT,LON"
_MOST_FAILURES_PRINTED = _MOST_PLACES_PRINTED = 50

app = new_app("Build, check, draw and export lane networks.")


@app.command()
@with_option_groups
def build(
    streets: Annotated[
        Path | None,
        typer.Argument(
            metavar="[STREETS]",
            help="GeoJSON, OpenStreetMap, Shapefile, GeoPackage or GeoParquet. A city needs none.",
        ),
    ] = None,
    *,
    out: shared.Out,
    layer: Annotated[str | None, typer.Option(help="The layer that holds the streets.")] = None,
    crs: Annotated[
        str | None, typer.Option(help="The file's coordinate system, such as EPSG:32612.")
    ] = None,
    classes: Annotated[
        str, typer.Option(help="Road classes to keep, with commas between, or 'all'.")
    ] = "",
    class_field: Annotated[str | None, typer.Option(help="The field of road classes.")] = None,
    bbox: Annotated[
        str | None, typer.Option(metavar=_BBOX, help="Keep only the streets in this box.")
    ] = None,
    site_count: Annotated[
        int | None, typer.Option(help="With no --sites, how many sites to place.")
    ] = None,
    origin: Annotated[
        str | None,
        typer.Option(metavar="LAT,LON", help="For an edition: the origin of the network in force."),
    ] = None,
    inputs: StreetOptions,
    limits: shared.DesignOptions,
    as_json: JsonFlag = False,
) -> None:
    """Build a lane network for a city or its streets, and prove that it keeps aircraft apart."""
    from airlane_core.model.geography import Origin
    from airlane_node.layout.build import build_network
    from airlane_node.layout.city.build import build_city
    from airlane_node.survey.record import write_surveyed
    from airlane_node.survey.streets import Selection

    shared.check_out(out, streets, inputs.sites, inputs.area, *inputs.paths)
    box = None
    if bbox is not None:
        west, south, east, north = shared.numbers(bbox, "--bbox", _BBOX)
        box = west, south, east, north
    wanted = tuple(name for name in classes.split(",") if name.strip())
    options = replace(
        inputs.build_options(),
        selection=Selection(layer, crs, wanted, class_field, box),
        design=limits.design(),
        site_count=site_count,
        origin=None if origin is None else Origin(*shared.numbers(origin, "--origin", "LAT,LON")),
    )
    gc.disable()  # a build makes millions of objects and no cycles; scanning them costs a fifth
    if inputs.is_city:
        city = build_city(streets, options)
        write_surveyed(city.network, city.survey, out)
        _report_city(city, out, as_json)
    elif streets:
        built = build_network(streets, options)
        write_surveyed(built.network, built.survey, out)
        _report_build(built, options.layout, out, as_json)
    else:
        raise InvalidInputError("give a STREETS file, or --area, or --layout city")


def _report_city(city: "City", out: Path, as_json: bool) -> None:
    from airlane_node.survey.landmarks import avoided_and_crossed

    network = city.network
    avoided, crossed = avoided_and_crossed(city.survey.landmarks, network)
    airways_m = sum(network.length_m.values())
    pads = len({*network.launch_junctions, *network.land_junctions})
    for note in city.notes:
        say(f"note: {note}")
    if as_json:
        figures = {
            "layout": Layout.CITY.value,
            "coverage": round(city.coverage, 4),
            "airways_m": round(airways_m),
            "levels_m": city.levels_m,
            "pads": pads,
            "unserved": city.survey.unserved,
            "avoided": [{"kind": it.kind, "name": it.name} for it in avoided],
            "crossed": [{"kind": it.kind, "name": it.name} for it in crossed],
            "notes": city.notes,
        }
        print_json(_counts(network) | figures | city.zone_counts)
        return
    print_line(_written(network, out))
    print_line(
        f"Airways: {airways_m / 1000:,.1f} km, at {', '.join(f'{it:g}' for it in city.levels_m)} m "
        f"above the ground. Pads: {pads:,}. Sites not served: {len(city.survey.unserved):,}."
    )
    for heading, places in (("Avoided", avoided), ("Still crossed", crossed)):
        if places:
            labels = [
                f"{it} x{n}" if n > 1 else it
                for it, n in Counter(it.label for it in places).items()
            ]
            more = "; and more, which --json lists" * (len(labels) > _MOST_PLACES_PRINTED)
            print_line(f"{heading}: {'; '.join(labels[:_MOST_PLACES_PRINTED])}{more}.")


def _report_build(built: "Built", layout: Layout, out: Path, as_json: bool) -> None:
    from airlane_node.layout.quality import GOOD_COVERAGE, measure_stretch
    from airlane_node.survey.record import REASONS, percent

    survey, stretch = built.survey, measure_stretch(built.streets, built.network)
    coverage = survey.coverage or 0.0
    for note in built.notes:
        say(f"note: {note}")
    if coverage < GOOD_COVERAGE and layout is Layout.ROUNDABOUTS:
        say(f"warning: lanes cover only {percent(coverage)}; `network show` maps the rest")
    if as_json:
        quality = {
            "coverage": round(coverage, 4),
            "streets_m": round(survey.streets_m),
            "dropped_m": {part.reason: round(part.length_m) for part in survey.dropped},
            "layout": layout.value,
            "notes": built.notes,
            "stretch": stretch and {key: round(v, 3) for key, v in asdict(stretch).items()},
        }
        print_json(_counts(built.network) | quality | built.zone_counts)
        return
    print_line(_written(built.network, out))
    print_line(
        f"Coverage: {percent(coverage)} of {survey.streets_m / 1000:,.1f} km of streets "
        "is within 50 m of a lane."
    )
    for part in survey.dropped:
        print_line(f"Dropped: {part.length_m:,.0f} m, {REASONS[part.reason]}.")
    if stretch:
        print_line(
            f"The median route is {stretch.horizontal:.2f} times the street distance "
            f"({stretch.three_d:.2f} with climbs and descents)."
        )


@app.command()
@with_option_groups
def grid(
    out: shared.Out,
    rows: Annotated[int, typer.Option(help="Intersections from south to north.")] = 4,
    columns: Annotated[int, typer.Option(help="Intersections from west to east.")] = 4,
    spacing_m: Annotated[float, typer.Option(help="The distance between intersections.")] = 200,
    *,
    limits: shared.DesignOptions,
    as_json: JsonFlag = False,
) -> None:
    """Generate a grid network, with a site at every intersection."""
    from airlane_node.layout.grid import grid_network
    from airlane_node.survey.network_file import write_network

    network = grid_network(rows, columns, spacing_m, design=limits.design())
    write_network(network, out)
    print_result(as_json, _counts(network), _written(network, out))


@app.command()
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


@app.command()
def show(
    network_file: shared.NetworkFile,
    out: Annotated[
        Path | None, typer.Option(help="The page to write; by default NETWORK, ending .html.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Draw a network on a page that works offline."""
    from airlane_node.layout.city.chart_page import chart_page
    from airlane_node.layout.map_page import map_page
    from airlane_node.survey.record import read_surveyed

    network, survey = read_surveyed(network_file)
    out = out or network_file.with_suffix(".html")
    shared.check_out(out, network_file)
    if network.chart:
        chart_page(network, survey, f"Airway chart: {network_file.name}").write(out)
    else:
        map_page(network, survey, f"Lane network: {network_file.name}").write(out)
    print_result(as_json, {"out": str(out)}, f"Wrote {out}")


@app.command()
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


@app.command()
@with_option_groups
def add_site(
    network_file: shared.NetworkFile,
    name: Annotated[str, typer.Option(help="What to call the site.")],
    at: Annotated[str, typer.Option(metavar=_POSITION, help="The site's position.")],
    out: shared.Out,
    obstacles: shared.ObstacleOptions,
    pads: Annotated[
        int, typer.Option(help="On a city network: how many launch at once, and how many land.")
    ] = 1,
    as_json: JsonFlag = False,
) -> None:
    """Design a new site for a network in use, as a change for `airlane propose`."""
    from airlane_node.survey.record import read_surveyed
    from airlane_node.survey.sites import Place
    from airlane_node.survey.zones import read_zone_files

    shared.check_out(out, network_file, *obstacles.paths)
    latitude_deg, longitude_deg = shared.numbers(at, "--at", _POSITION)
    place = Place(" ".join(name.split()), latitude_deg, longitude_deg, pads=pads)
    gc.disable()  # as in a build
    network, survey = read_surveyed(network_file)
    if pads != 1 and not network.chart:
        raise InvalidInputError("--pads needs a city network; this one has one pair at each site")
    notes: list[str] = []
    if obstacles.no_fly and network.origin:
        more = read_zone_files(
            obstacles.no_fly, network.origin, network.reach_m, has_terrain=network.has_terrain
        )
        survey = replace(survey, zones=survey.zones + more.volumes)
        notes += [f"zones read: {more.read:,}", *more.warnings]
    design = _design_pads if network.chart else _design_with_lanes
    new, outcome = design(network, survey, place, obstacles, notes)
    write_file(out, json.dumps(new.change_document(), indent=1) + "\n")
    print_result(
        as_json,
        {"site": new.site.id, "lanes": len(new.lanes), "junctions": len(new.junctions)},
        f"Wrote {out}: site {new.site.id} ({place.name}) {outcome}.",
    )


def _design_pads(
    network: "Network",
    survey: "Survey",
    place: "Place",
    obstacles: shared.ObstacleOptions,
    notes: list[str],
) -> tuple["NewSite", str]:
    from airlane_node.layout.new_site import design_city_site
    from airlane_node.survey.buildings import Buildings, read_buildings

    if network.origin:
        more = read_buildings(None, obstacles.buildings or (), network.origin, obstacles.heights())
        if obstacles.buildings:
            survey = replace(
                survey, buildings=Buildings.joined([survey.buildings or Buildings(), more])
            )
        notes += more.notes
    if obstacles.terrain:
        notes.append("--terrain is not needed, as a city network's chart has the ground")
    for note in notes:
        say(f"note: {note}")
    new = design_city_site(network, survey, place)
    if len(new.junctions) < 2 * place.pads:
        say(f"note: there is no room for {2 * place.pads} pads, so launches and landings share")
    return new, f"with {len(new.junctions)} pads and no new lanes"


def _design_with_lanes(
    network: "Network",
    survey: "Survey",
    place: "Place",
    obstacles: shared.ObstacleOptions,
    notes: list[str],
) -> tuple["NewSite", str]:
    from airlane_node.layout.new_site import design_site, ground_around

    terrain, buildings = obstacles.terrain or (), obstacles.buildings or ()
    ground, assumed = ground_around(place, network, survey, terrain, buildings, obstacles.heights())
    for note in assumed + notes:
        say(f"note: {note}")
    with waiting("searching for room for the pads and their spurs, which can take minutes"):
        new = design_site(network, place, survey.zones, ground, survey.band_m)
    return new, (
        f"and {len(new.lanes)} new lanes, proven safe with version {network.version} of the network"
    )


def _counts(network: "Network") -> dict[str, object]:
    return {name: len(getattr(network, name)) for name in ("lanes", "junctions", "sites")}


def _written(network: "Network", out: Path) -> str:
    return (
        f"Wrote {out}: {len(network.lanes):,} lanes and {len(network.sites):,} sites, "
        f"proven to keep aircraft {network.rules.separation_m:g} m apart."
    )
