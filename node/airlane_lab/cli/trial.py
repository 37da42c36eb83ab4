"""`airlane-node sandbox` and `trial`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from airlane_core.display.option_groups import with_option_groups
from airlane_core.display.terminal import (
    Credit,
    JsonFlag,
    NoBrowser,
    flag,
    new_app,
    print_json,
    print_line,
    print_table,
    say,
)
from airlane_core.model.errors import EXIT_NO, InvalidInputError
from airlane_node.cli.sources import (
    NetworkFile,
    PrivacyChoice,
    StreetOptions,
    StreetsFile,
    digest_of,
    proven_network,
    surveyed_network,
)
from airlane_node.disclosure import Privacy

if TYPE_CHECKING:
    from airlane_node.airspace.network import Network

MAX_OPERATORS = 32
USUAL_TRIAL_FLIGHTS = 300
MAX_TRIAL_FLIGHTS = 100_000
USUAL_AIRCRAFT, MAX_AIRCRAFT = 30, 1_000
_CITY_FIGURES = {"share_on_lanes": "Share flown on airways", "median_stretch": "Median stretch"}
_OPERATORS = typer.Option(min=1, max=MAX_OPERATORS, help="How many USS nodes.")

app = new_app("")


@app.command()
@with_option_groups
def sandbox(
    folder: Annotated[Path, typer.Option("--dir", metavar="DIR", help="Where keys and data go.")],
    streets: StreetsFile = None,
    network: NetworkFile = None,
    operators: Annotated[int, _OPERATORS] = 2,
    privacy: Annotated[
        Privacy | None,
        typer.Option(case_sensitive=False, help="What members learn of bookings. [default: open]"),
    ] = None,
    *,
    options: StreetOptions,
    traffic: bool = flag("--traffic", "Keep simulated aircraft booking and flying."),
    aircraft: Annotated[
        int | None,
        typer.Option(
            min=1, max=MAX_AIRCRAFT, help=f"How many, for --traffic. [default: {USUAL_AIRCRAFT}]"
        ),
    ] = None,
    console: bool = flag("--console", "Serve the consoles of uss-1 and the administrator."),
    no_browser: NoBrowser = False,
    credit: Credit = "",
) -> None:
    """Run a whole federation on this machine until SIGTERM. Prints one JSON line when ready."""
    from airlane_lab.sandbox import Extras, Sandbox
    from airlane_node.transport.process import run_async

    if aircraft and not traffic:
        raise InvalidInputError("--aircraft needs --traffic")
    is_built = bool(streets or options.is_city)
    box, source = Sandbox(folder), digest_of(streets, options) if is_built else ""
    if not box.is_founded:
        lanes, survey = surveyed_network(network, streets, options)
        box.found(lanes, privacy or Privacy.OPEN, source, survey())
    elif is_built and not network and box.was_built_from(streets, source, bool(options.given)):
        box.check_same(None, privacy)
    else:
        is_named = network or streets or options.given
        box.check_same(proven_network(network, streets, options) if is_named else None, privacy)
    if traffic and not box.is_flyable:
        raise InvalidInputError(
            "--traffic flies setpoints, and a network with no aircraft limits has none"
        )
    extras = Extras((aircraft or USUAL_AIRCRAFT) if traffic else 0, console, not no_browser, credit)
    run_async(box.run_until_stopped(operators, extras))


@app.command()
@with_option_groups
def trial(
    streets: StreetsFile = None,
    network: NetworkFile = None,
    operators: Annotated[int, _OPERATORS] = 3,
    flights: Annotated[
        int | None,
        typer.Option(
            min=1, max=MAX_TRIAL_FLIGHTS, help=f"Random requests. [default: {USUAL_TRIAL_FLIGHTS}]"
        ),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same demand.")] = 1,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the results go.")] = Path("out"),
    congestion: Annotated[
        float, typer.Option(help="Compress the demand into 1/N of its period; 0.1 to 100.")
    ] = 1.0,
    alternatives: bool = flag("--alternatives", "Search other routes and speeds."),
    disruptions: bool = flag(
        "--disruptions", "Add closures, late aircraft and emergencies, and a regulator's report."
    ),
    trading: bool = flag("--trading", "Make half the flights flexible, and add urgent ones."),
    privacy: PrivacyChoice = Privacy.OPEN,
    demand: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A CSV of flights, whose times may be start+550s."),
    ] = None,
    aircraft_type: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="What the aircraft can do, where a row names no type."),
    ] = None,
    wind: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="EAST NORTH", help="The air's velocity in m/s; needs an airspeed."),
    ] = None,
    separation_m: Annotated[
        float | None, typer.Option(help="Build the network to keep this distance. [default: 10]")
    ] = None,
    *,
    options: StreetOptions,
    as_json: JsonFlag = False,
) -> None:
    """Book flights through a real local federation, audit them, and write a report."""
    from airlane_core.encoding.files import check_writable
    from airlane_lab.child_process import in_child_process
    from airlane_lab.demand import DRAWN_DEMAND_NOTE
    from airlane_lab.results import REFUSAL_REASONS
    from airlane_lab.trial.oversight import REPORT_FILE
    from airlane_lab.trial.run import run_trial
    from airlane_lab.trial.setup import Setup, usual_trip
    from airlane_lab.trial.sheet import Sheet

    if not 0.1 <= congestion <= 100:
        raise InvalidInputError(f"--congestion must be 0.1 to 100, not {congestion}")
    if demand and flights:
        raise InvalidInputError("give --demand or --flights, not both: each row is one flight")
    check_writable(out / "summary.json")
    usual = usual_trip(aircraft_type, wind)
    if wind and not (demand or usual.filled().airspeed_mps):
        raise InvalidInputError("--wind needs an --aircraft-type that gives max_airspeed_mps")
    sheet = Sheet(demand, options.encoding, usual) if demand else None
    flights = len(sheet) if sheet else flights or USUAL_TRIAL_FLIGHTS
    features = alternatives, disruptions, trading
    setup = Setup(operators, flights, seed, congestion, *features, privacy, sheet, usual)

    def make() -> tuple["Network", dict[str, Any] | None]:
        found, survey = surveyed_network(network, streets, options, separation_m)
        return found, survey() if found.chart else None

    airspace, survey = in_child_process(make) if streets or options.is_city else make()
    summary = run_trial(airspace, setup, out, survey)
    audit = summary["audit"]
    if as_json:
        print_json(summary)
    else:
        rows = [
            ("Requested", summary["requested"]),
            ("Booked", summary["booked"]),
            *((f"Refused. {REFUSAL_REASONS[it]}", n) for it, n in summary["refusals"].items()),
            ("Moved from the desired time", f"{summary['moved_share']:.0%}"),
            ("Mean move (s)", f"{summary['mean_delay_s']:.1f}"),
            *(
                (title, f"{summary[key]:.2f}")
                for key, title in _CITY_FIGURES.items()
                if summary.get(key) is not None
            ),
            ("Signatures verified", summary["signatures_verified"]),
            ("Least distance (m)", f"{audit['least_distance_m'] or float('inf'):.2f}"),
            ("Audit", "sound" if audit["sound"] else "FAULTS"),
            *summary.get("disruptions", {}).get("counts", {}).items(),
            *((name.replace("_", " "), it) for name, it in summary.get("trading", {}).items()),
        ]
        print_table(["Trial", ""], rows)
        if not sheet:
            print_line(DRAWN_DEMAND_NOTE)
    say(f"wrote {out / 'report.html'}, with network.json, flights.jsonl and summary.json")
    if "regulator" in summary:
        say(f"wrote the regulator's report, {out / REPORT_FILE}")
    for fault in audit["faults"]:
        say(f"fault: {fault}")
    if not audit["sound"]:
        raise typer.Exit(EXIT_NO)
