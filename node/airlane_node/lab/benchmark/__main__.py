"""`scripts/benchmark`."""

import operator
import os
import platform
import tempfile
from pathlib import Path
from typing import Annotated, Any

import typer

from airlane_client.display.terminal import JsonFlag, new_app, print_json, print_table, run, say
from airlane_node.cli.sources import StreetsFile, proven_network
from airlane_node.lab.benchmark.sizes import FULL, QUICK

_CHECKOUT = Path(__file__).resolve().parents[4]
_USUAL_STREETS = _CHECKOUT.parent / "shared" / "streets" / "salt-lake-downtown.geojson"
_TARGETS = {
    "booking_vs_echo": (">=", 0.25),
    "contended_vs_disjoint": (">=", 0.7),
    "query_growth": ("<=", 1.5),
    "sd_vs_paper": (">=", 50),
    "bytes_per_leg": ("<=", 64),
}
_HOLDS = {">=": operator.ge, "<=": operator.le}
_LOADS = (
    "echo",
    "booking",
    "contended",
    "pile_up",
    "new_routes",
    "through_nodes",
    "through_nodes_cold",
)
# No requested window may open before the run is over.
_LEAD_US = 3_600_000_000

app = new_app("")


@app.command()
def benchmark(
    streets: StreetsFile = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="A tiny run on a grid, to see that it works.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Measure speed and size on loopback, each figure beside its reference."""
    if streets is None and not quick and _USUAL_STREETS.is_file():
        streets = _USUAL_STREETS
    figures = _measure(streets, quick)
    figures["missed"] = [
        name for name, (sign, bound) in _TARGETS.items() if not _HOLDS[sign](figures[name], bound)
    ]
    if as_json:
        print_json(figures)
    else:
        _show(figures)


def _measure(streets: Path | None, quick: bool) -> dict[str, Any]:
    from airlane_client.model.times import now_us
    from airlane_node.lab.benchmark.booking import measure_booking
    from airlane_node.lab.benchmark.queries import measure_against_paper
    from airlane_node.lab.benchmark.scale import measure_scale
    from airlane_node.lab.benchmark.workload import Workload
    from airlane_node.transport.process import run_async

    sizes, source = QUICK if quick else FULL, streets.name if streets else "generated grid"
    workload = Workload(proven_network(None, streets), sizes.routes, now_us() + _LEAD_US)
    say(f"{source}: {len(workload.ways)} routes of {workload.mean_lanes:.0f} lanes on average")
    # Not the system's temporary folder, which may be in memory, where a flush costs nothing.
    with tempfile.TemporaryDirectory(prefix="benchmark-", dir=_working_folder()) as folder:
        figures = run_async(measure_booking(Path(folder, "booking"), workload, sizes))
        say("querying the paper's grid")
        figures |= measure_against_paper(sizes)
        figures |= run_async(measure_scale(Path(folder, "scale"), workload, sizes))
    figures["setup"] = {
        "streets": source,
        "lanes": len(workload.network.lanes),
        "routes": len(workload.ways),
        "mean_route_lanes": round(workload.mean_lanes, 1),
        "quick": quick,
        "cores": os.cpu_count(),
        "python": platform.python_version(),
    }
    return figures


def _working_folder() -> str | None:
    return "/var/tmp" if "TMPDIR" not in os.environ and os.access("/var/tmp", os.W_OK) else None


def _show(figures: dict[str, Any]) -> None:
    rows = [
        (name, figures[name], f"{sign} {bound}", "MISSED" if name in figures["missed"] else "met")
        for name, (sign, bound) in _TARGETS.items()
    ]
    print_table([figures["setup"]["streets"], "Measured", "Target", ""], rows)
    for title, names in (
        ("Calls", _LOADS),
        (f"{figures['store']['flights']:,} flights", ("from_snapshot", "from_log")),
    ):
        print()
        print_table([title, *figures[names[0]]], [(it, *figures[it].values()) for it in names])


if __name__ == "__main__":
    run(app)
