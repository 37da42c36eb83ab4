"""`scripts/benchmark`."""

import operator
import os
import platform
import tempfile
from pathlib import Path
from typing import Annotated, Any

import typer

from airlane_core.display.terminal import JsonFlag, flag, new_app, print_json, print_table, run, say
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.times import now_us
from airlane_node import IS_COMPILED
from airlane_node.cli.sources import AnyLayout, StreetOptions, StreetsFile, proven_network
from airlane_node.layout.names import Layout

_CHECKOUT = Path(__file__).resolve().parents[3]
_USUAL_STREETS = _CHECKOUT.parent / "shared" / "streets" / "salt-lake-downtown.geojson"
_USUAL_SCENARIO = _CHECKOUT.parent / "shared" / "scenarios" / "vienna"
_TARGETS = {
    "booking_vs_echo": (">=", 0.35),
    "through_nodes_vs_echo": (">=", 0.18),
    "contended_vs_disjoint": (">=", 0.9),
    "private_vs_open": (">=", 0.5),
    "query_growth": ("<=", 1.25),
    "sd_vs_paper": (">=", 400),
    "bytes_per_leg": ("<=", 64),
    "flooded_vs_quiet": ("<=", 3),
    "city_booking_vs_echo": (">=", 0.02),
    "city_booking_growth": ("<=", 1.3),
    "amendment_p99_ms": ("<=", 1_000),
    "tracks_kept_vs_discarded": (">=", 0.95),
}
_HOLDS = {">=": operator.ge, "<=": operator.le}
_LOADS = (
    "echo",
    "booking",
    "contended",
    "pile_up",
    "private",
    "new_routes",
    "echo_beside_nodes",
    "through_nodes",
    "through_nodes_cold",
)
_CITY_LOADS = (
    *("echo_beside_city", "city", "city_cold", "city_few_stored", "city_many_stored"),
    *("tracks_kept", "tracks_discarded"),
)
# No requested window may open before the run is over.
_LEAD_US = 3_600_000_000

app = new_app("")


@app.command()
def benchmark(
    streets: StreetsFile = None,
    layout: AnyLayout = None,
    quick: bool = flag("--quick", "A tiny run on a grid, to see that it works."),
    flood: bool = flag("--flood", "Measure only what one member's flood costs another."),
    city: bool = flag("--city", "Measure only bookings on a city network."),
    amendments: bool = flag("--amendments", "Measure only how soon amendments reach a client."),
    tracks: bool = flag("--tracks", "Measure only what storing tracks costs bookings."),
    stop_every_s: Annotated[
        float | None, typer.Option(min=0.1, help="With --amendments, how often an aircraft stops.")
    ] = None,
    no_growth: bool = flag("--no-growth", "Leave out city_booking_growth, which takes minutes."),
    scenario: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A city's area, sites and hour of flights.")
    ] = None,
    town: bool = flag("--town", "For the city, use a generated town, which needs no files."),
    as_json: JsonFlag = False,
) -> None:
    """Measure speed and size on loopback, each figure beside its reference."""
    if layout is Layout.CITY:
        raise InvalidInputError("for a city network give --city, and --scenario for your own")
    if city and (flood or streets or layout):
        raise InvalidInputError("--city does not go with --flood, --streets or --layout")
    if (amendments or tracks) and (city or flood or streets or layout or amendments == tracks):
        name = "--amendments" if amendments else "--tracks"
        raise InvalidInputError(f"{name} goes only with --scenario, --town or --quick")
    if stop_every_s and not amendments:
        raise InvalidInputError("--stop-every-s goes only with --amendments")
    if town and scenario:
        raise InvalidInputError("give either --town or --scenario")
    if scenario and not scenario.is_dir():
        raise InvalidInputError(f"the scenario {scenario} is not a folder")
    if streets is None and not quick and _USUAL_STREETS.is_file():
        streets = _USUAL_STREETS
    if scenario is None and not (quick or town) and _USUAL_SCENARIO.is_dir():
        scenario = _USUAL_SCENARIO
    # Not the system's temporary folder, which may be in memory, where a flush costs nothing.
    parent = "/var/tmp" if "TMPDIR" not in os.environ and os.access("/var/tmp", os.W_OK) else None
    setup = {
        "compiled": IS_COMPILED,
        "quick": quick,
        "cores": os.cpu_count(),
        "python": platform.python_version(),
    }
    with tempfile.TemporaryDirectory(prefix="benchmark-", dir=parent) as folder:
        if amendments or tracks:
            figures = _measure_sky(Path(folder, "city"), scenario, quick, tracks, stop_every_s)
        else:
            figures = {} if city else _measure(Path(folder), streets, layout, quick, flood)
            if not flood:
                figures |= _measure_city(Path(folder, "city"), scenario, quick, no_growth)
    figures["setup"] = figures.get("setup", {}) | setup
    figures["missed"] = [
        name
        for name, (sign, bound) in _targets(figures)
        if figures[name] is None or not _HOLDS[sign](figures[name], bound)
    ]
    if as_json:
        print_json(figures)
    else:
        _show(figures)


def _measure_city(
    folder: Path, scenario: Path | None, quick: bool, no_growth: bool
) -> dict[str, Any]:
    from airlane_lab.benchmark.city import measure_city
    from airlane_lab.benchmark.city_hour import generated_hour, scenario_hour
    from airlane_lab.benchmark.workload import FULL, QUICK
    from airlane_node.transport.process import run_async

    sizes, start_us = QUICK if quick else FULL, now_us() + _LEAD_US
    say(f"building the airways of {scenario or 'a generated town'}")
    hour = scenario_hour(scenario, start_us) if scenario else generated_hour(sizes, start_us)
    return run_async(measure_city(folder, hour, sizes, with_growth=not no_growth))


def _measure_sky(
    folder: Path, scenario: Path | None, quick: bool, of_tracks: bool, stop_every_s: float | None
) -> dict[str, Any]:
    from airlane_lab.benchmark import tracks
    from airlane_lab.benchmark.amendments import FULL_RUN, QUICK_RUN, measure_amendments
    from airlane_lab.benchmark.city_hour import generated_hour, scenario_hour
    from airlane_lab.benchmark.workload import FULL, QUICK_SKY
    from airlane_node.transport.process import run_async

    sizes, start_us = QUICK_SKY if quick else FULL, now_us() + _LEAD_US
    say(f"building the airways of {scenario or 'a generated town'}")
    hour = scenario_hour(scenario, start_us) if scenario else generated_hour(sizes, start_us)
    if of_tracks:
        return run_async(
            tracks.measure_tracks(folder, hour, tracks.QUICK_RUN if quick else tracks.FULL_RUN)
        )
    extent = QUICK_RUN if quick else FULL_RUN
    extent = extent._replace(stop_every_s=stop_every_s or extent.stop_every_s)
    return run_async(measure_amendments(folder, hour, extent))


def _measure(
    folder: Path, streets: Path | None, layout: Layout | None, quick: bool, flood: bool
) -> dict[str, Any]:
    from airlane_lab.benchmark.booking import measure_booking
    from airlane_lab.benchmark.flood import measure_flood
    from airlane_lab.benchmark.queries import measure_against_paper
    from airlane_lab.benchmark.scale import measure_scale
    from airlane_lab.benchmark.workload import FULL, QUICK, Workload
    from airlane_node.transport.process import run_async

    sizes, source = QUICK if quick else FULL, streets.name if streets else "generated grid"
    network = proven_network(None, streets, StreetOptions(layout=layout))
    workload = Workload(network, sizes.routes, now_us() + _LEAD_US)
    say(f"{source}: {len(workload.ways)} routes of {workload.mean_lanes:.0f} lanes on average")
    if flood:
        figures = run_async(measure_flood(folder / "flood", workload, sizes))
    else:
        figures = run_async(measure_booking(folder / "booking", workload, sizes))
        say("querying the paper's grid")
        figures |= measure_against_paper(sizes)
        figures |= run_async(measure_scale(folder / "scale", workload, sizes))
    figures["setup"] = {
        "streets": source,
        "layout": layout or Layout.EXPRESS if streets else "grid",
        "lanes": len(workload.network.lanes),
        "routes": len(workload.ways),
        "mean_route_lanes": round(workload.mean_lanes, 1),
    }
    return figures


def _targets(figures: dict[str, Any]) -> list[tuple[str, tuple[str, float]]]:
    return [(name, target) for name, target in _TARGETS.items() if name in figures]


def _show(figures: dict[str, Any]) -> None:
    rows = [
        (name, figures[name], f"{sign} {bound}", "MISSED" if name in figures["missed"] else "met")
        for name, (sign, bound) in _targets(figures)
    ]
    city = next((it for name, it in figures.items() if name.endswith("_setup")), dict[str, Any]())
    sources = figures["setup"].get("streets"), city.get("source")
    print_table([", ".join(filter(None, sources)), "Measured", "Target", ""], rows)
    if "floods" in figures:
        print()
        print_table(["Flood", "p99_ms"], [(k, v["p99_ms"]) for k, v in figures["floods"].items()])
        print(f"\nquiet p99_ms: {figures['quiet_p99_ms']}; MiB: {figures['resident_mib']}")
        return
    if "amendment_setup" in figures:
        causes = "after_deviation", "after_helicopter"
        print()
        print_table(["", *figures[causes[0]]], [(it, *figures[it].values()) for it in causes])
        print("\n" + "; ".join(f"{name}: {value}" for name, value in city.items()))
        return
    tables: dict[str, tuple[str, ...]] = {}
    if "store" in figures:
        stored = f"{figures['store']['flights']:,} flights"
        tables = {"Calls": _LOADS, stored: ("from_snapshot", "from_log")}
    tables["Calls on the city"] = tuple(it for it in _CITY_LOADS if it in figures)
    for title, names in tables.items():
        print()
        print_table([title, *figures[names[0]]], [(it, *figures[it].values()) for it in names])


if __name__ == "__main__":
    run(app)
