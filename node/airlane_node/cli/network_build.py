"""`airlane-node network build`, `grid` and `add-site`."""

import gc
import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from airlane_core.display.terminal import JsonFlag, print_json, print_line, say
from airlane_core.display.waiting import waiting
from airlane_core.encoding.files import write_file
from airlane_core.model.aircraft import AircraftLimits
from airlane_node.cli import network_options as shared
from airlane_node.layout.names import Layout

if TYPE_CHECKING:
    from airlane_node.airspace.network import Network
    from airlane_node.layout.build import Built

_REFERENCE = AircraftLimits()
_BBOX = "WEST,SOUTH,EAST,NORTH"
_POSITION = "LAT,LON"


def build(
    streets: Annotated[
        Path,
        typer.Argument(
            metavar="STREETS", help="GeoJSON, OpenStreetMap, Shapefile, GeoPackage or GeoParquet."
        ),
    ],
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
    sites: Annotated[
        Path | None, typer.Option(help="CSV (name, latitude, longitude) or GIS points.")
    ] = None,
    encoding: Annotated[
        str | None, typer.Option(help="The code page of the sites' CSV, such as cp1252.")
    ] = None,
    site_count: Annotated[
        int | None, typer.Option(help="With no --sites, how many sites to place.")
    ] = None,
    no_fly: shared.NoFly = None,
    terrain: shared.Terrain = None,
    buildings: shared.Buildings = None,
    height_field: shared.HeightFieldName = None,
    height_unit: shared.HeightUnitChoice = None,
    layout: shared.LayoutChoice = Layout.EXPRESS,
    separation_m: shared.Separation = 10,
    headway_s: shared.HeadwayTime = 0,
    headway_m: shared.HeadwayDistance = 0,
    tolerance_s: shared.Tolerance = 0.5,
    low_m: shared.Low = None,
    high_m: shared.High = None,
    min_speed_mps: shared.MinSpeed = None,
    max_speed_mps: shared.MaxSpeed = 25,
    position_tolerance_m: shared.PositionTolerance = 4,
    pad_dwell_s: shared.PadDwell = 10,
    accel_mps2: shared.Accel = _REFERENCE.accel_mps2,
    climb_mps: shared.Climb = _REFERENCE.climb_mps,
    descent_mps: shared.Descent = _REFERENCE.descent_mps,
    touchdown_mps: shared.Touchdown = _REFERENCE.touchdown_mps,
    as_json: JsonFlag = False,
) -> None:
    """Turn a street file into a proven lane network."""
    from airlane_node.airspace.network import Rules
    from airlane_node.layout.build import BuildOptions, build_network
    from airlane_node.layout.design import flyable_design
    from airlane_node.survey.record import write_surveyed
    from airlane_node.survey.streets import Selection

    shared.check_out(out, streets, sites, *(no_fly or ()), *(terrain or ()), *(buildings or ()))
    box = None
    if bbox is not None:
        west, south, east, north = shared.numbers(bbox, "--bbox", _BBOX)
        box = west, south, east, north
    wanted = tuple(name for name in classes.split(",") if name.strip())
    rules = Rules(
        headway_s, headway_m, separation_m, tolerance_s, position_tolerance_m, pad_dwell_s
    )
    aircraft = AircraftLimits(accel_mps2, climb_mps, descent_mps, touchdown_mps)
    options = BuildOptions(
        Selection(layer, crs, wanted, class_field, box),
        flyable_design(rules, aircraft, low_m, high_m, min_speed_mps, max_speed_mps),
        sites,
        encoding,
        site_count,
        tuple(no_fly or ()),
        tuple(terrain or ()),
        tuple(buildings or ()),
        layout,
        shared.chosen_heights(height_field, height_unit),
    )
    gc.disable()  # a build makes millions of objects and no cycles; scanning them costs a fifth
    built = build_network(streets, options)
    write_surveyed(built.network, built.survey, out)
    _report_build(built, layout, out, as_json)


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
    _say_written(built.network, out)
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


def grid(
    out: shared.Out,
    rows: Annotated[int, typer.Option(help="Intersections from south to north.")] = 4,
    columns: Annotated[int, typer.Option(help="Intersections from west to east.")] = 4,
    spacing_m: Annotated[float, typer.Option(help="The distance between them.")] = 200,
    separation_m: shared.Separation = 10,
    headway_s: shared.HeadwayTime = 0,
    headway_m: shared.HeadwayDistance = 0,
    tolerance_s: shared.Tolerance = 0.5,
    low_m: shared.Low = None,
    high_m: shared.High = None,
    min_speed_mps: shared.MinSpeed = None,
    max_speed_mps: shared.MaxSpeed = 25,
    position_tolerance_m: shared.PositionTolerance = 4,
    pad_dwell_s: shared.PadDwell = 10,
    accel_mps2: shared.Accel = _REFERENCE.accel_mps2,
    climb_mps: shared.Climb = _REFERENCE.climb_mps,
    descent_mps: shared.Descent = _REFERENCE.descent_mps,
    touchdown_mps: shared.Touchdown = _REFERENCE.touchdown_mps,
    as_json: JsonFlag = False,
) -> None:
    """Generate a proven grid, with a site at every intersection."""
    from airlane_node.airspace.network import Rules
    from airlane_node.layout.design import flyable_design
    from airlane_node.layout.grid import grid_network
    from airlane_node.survey.network_file import write_network

    rules = Rules(
        headway_s, headway_m, separation_m, tolerance_s, position_tolerance_m, pad_dwell_s
    )
    aircraft = AircraftLimits(accel_mps2, climb_mps, descent_mps, touchdown_mps)
    design = flyable_design(rules, aircraft, low_m, high_m, min_speed_mps, max_speed_mps)
    network = grid_network(rows, columns, spacing_m, design=design)
    write_network(network, out)
    if as_json:
        print_json(_counts(network))
    else:
        _say_written(network, out)


def add_site(
    network_file: shared.NetworkFile,
    name: Annotated[str, typer.Option(help="What to call the site.")],
    at: Annotated[str, typer.Option(metavar=_POSITION, help="Where it is.")],
    out: shared.Out,
    no_fly: shared.NoFly = None,
    terrain: shared.Terrain = None,
    buildings: shared.Buildings = None,
    height_field: shared.HeightFieldName = None,
    height_unit: shared.HeightUnitChoice = None,
    as_json: JsonFlag = False,
) -> None:
    """Design a new site for a network in use, as a change for `airlane propose`."""
    from airlane_node.layout.new_site import design_site, ground_around
    from airlane_node.survey.record import read_surveyed
    from airlane_node.survey.sites import Place
    from airlane_node.survey.zones import read_zone_files

    shared.check_out(out, network_file, *(no_fly or ()), *(terrain or ()), *(buildings or ()))
    place = Place(" ".join(name.split()), *shared.numbers(at, "--at", _POSITION))
    network, survey = read_surveyed(network_file)
    heights, zones = shared.chosen_heights(height_field, height_unit), survey.zones
    ground, notes = ground_around(place, network, survey, terrain or (), buildings or (), heights)
    if no_fly and network.origin:
        more = read_zone_files(
            no_fly, network.origin, network.reach_m, has_terrain=network.has_terrain
        )
        zones = zones + more.volumes
        notes += [f"zones read: {more.read:,}", *more.warnings]
    for note in notes:
        say(f"note: {note}")
    with waiting("searching for room for the pads and their spurs, which can take minutes"):
        new = design_site(network, place, zones, ground, survey.band_m)
    write_file(out, json.dumps(new.change_document(), indent=1) + "\n")
    if as_json:
        print_json({"site": new.site.id, "lanes": len(new.lanes), "junctions": len(new.junctions)})
    else:
        print_line(
            f"Wrote {out}: site {new.site.id} ({place.name}) and {len(new.lanes)} new lanes, "
            f"proven safe with version {network.version} of the network."
        )


def _counts(network: "Network") -> dict[str, object]:
    return {name: len(getattr(network, name)) for name in ("lanes", "junctions", "sites")}


def _say_written(network: "Network", out: Path) -> None:
    print_line(
        f"Wrote {out}: {len(network.lanes):,} lanes and {len(network.sites):,} sites, "
        f"proven to keep aircraft {network.rules.separation_m:g} m apart."
    )
