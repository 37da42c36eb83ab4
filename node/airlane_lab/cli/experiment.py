"""`airlane-node experiment`. Each command runs one experiment and shows its findings."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from airlane_core.display.option_groups import with_option_groups
from airlane_core.display.terminal import JsonFlag, new_app
from airlane_core.model.errors import InvalidInputError
from airlane_node.cli.sources import (
    Encoding,
    NetworkFile,
    StreetOptions,
    StreetsFile,
    proven_network,
    surveyed_network,
)

if TYPE_CHECKING:
    from airlane_node.airspace.network import Network

MAX_BASELINE_FLIGHTS = 100_000

app = new_app("Reproduce the paper's results, and measure capacity, privacy and flight.")

Seed = Annotated[int, typer.Option(min=0, help="The same seed gives the same figures.")]
Full = Annotated[bool, typer.Option("--full", help="Run more or larger trials; takes minutes.")]
Plot = Annotated[
    Path | None, typer.Option(metavar="FILE", dir_okay=False, help="Write charts as offline HTML.")
]


def _lane_network(network: Path | None, streets: Path | None) -> "Network":
    found = proven_network(network, streets, None)
    if found.chart:
        raise InvalidInputError(
            f"{network} is a city network, and this experiment needs lanes that reach the pads; "
            "give it --streets, or try the network with `airlane-node trial`"
        )
    return found


def _or_paper_grid(network: Path | None, streets: Path | None) -> "Network":
    from airlane_node.layout.grid import grid_network

    return _lane_network(network, streets) if network or streets else grid_network()


@app.command()
def renyi(seed: Seed = 1, full: Full = False, plot: Plot = None, as_json: JsonFlag = False) -> None:
    """Fill one lane at random, and compare its density with Rényi's constant."""
    from airlane_lab.experiments.renyi import run

    run(seed, full).show(plot, as_json)


@app.command()
def policies(
    seed: Seed = 1, full: Full = False, plot: Plot = None, as_json: JsonFlag = False
) -> None:
    """Reproduce the paper's Table I and Fig. 10, on its grid and on one that is proven safe."""
    from airlane_lab.experiments.policies import run

    run(seed, full).show(plot, as_json)


@app.command()
def baseline(
    flights: Annotated[
        list[int] | None,
        typer.Option(
            min=1,
            max=MAX_BASELINE_FLIGHTS,
            help="Requests in a trial; repeat for several sizes. [default: 100, 1000, 10000]",
        ),
    ] = None,
    seed: Seed = 1,
    full: Full = False,
    plot: Plot = None,
    as_json: JsonFlag = False,
) -> None:
    """Compare lane-based deconfliction with sharing whole paths and checking them in pairs."""
    from airlane_lab.experiments.baseline import DEFAULT_SIZES, run

    run(flights or DEFAULT_SIZES, seed, full).show(plot, as_json)


@app.command()
def capacity(
    network: NetworkFile = None,
    streets: StreetsFile = None,
    seed: Seed = 1,
    full: Full = False,
    plot: Plot = None,
    as_json: JsonFlag = False,
) -> None:
    """Raise demand until a network is full, and name its bottlenecks. Default: a 4x4 grid."""
    from airlane_lab.experiments.capacity import run

    run(_or_paper_grid(network, streets), seed, full).show(plot, as_json)


@app.command()
def flight(
    network: NetworkFile = None,
    streets: StreetsFile = None,
    wind_mps: Annotated[float, typer.Option(help="The mean wind speed to start with.")] = 6.0,
    seed: Seed = 1,
    full: Full = False,
    plot: Plot = None,
    as_json: JsonFlag = False,
) -> None:
    """Fly booked flights in JSBSim, in gusts and with navigation errors. Default: a grid."""
    from airlane_lab.experiments.flight.quadrotor import require_jsbsim
    from airlane_lab.experiments.flight.study import FULL, QUICK, run

    require_jsbsim()  # before the wait for a network
    airspace = _lane_network(network, streets)
    run(airspace, seed, wind_mps, FULL if full else QUICK).show(plot, as_json)


@app.command()
@with_option_groups
def privacy(
    network: NetworkFile = None,
    streets: StreetsFile = None,
    demand: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A CSV of flights, as for `trial`.")
    ] = None,
    seed: Seed = 1,
    full: Full = False,
    plot: Plot = None,
    *,
    options: StreetOptions,
    as_json: JsonFlag = False,
) -> None:
    """Count the routes that a member can infer of its rivals' flights. Default: a 4x4 grid."""
    from airlane_lab.experiments.privacy.study import FULL, QUICK, run
    from airlane_lab.trial.sheet import Sheet
    from airlane_node.layout.grid import grid_network

    sheet = Sheet(demand, options.encoding) if demand else None  # before the wait for a network
    airspace, surveyed = grid_network(), None
    if network or streets or options.given:
        airspace, survey = surveyed_network(network, streets, options)
        surveyed = survey() if airspace.chart else None
    run(airspace, seed, FULL if full else QUICK, sheet, surveyed).show(plot, as_json)


@app.command()
def addresses(
    network: Annotated[Path, typer.Option(metavar="FILE", help="A city network.")],
    demand: Annotated[
        Path, typer.Option(metavar="FILE", help="A CSV of deliveries, as for `trial`.")
    ],
    encoding: Encoding = None,
    seed: Seed = 1,
    full: Full = False,
    as_json: JsonFlag = False,
) -> None:
    """Measure how well a reader of an open feed can place the addresses of deliveries."""
    from airlane_lab.experiments.privacy.addresses import FULL, QUICK, run
    from airlane_lab.trial.sheet import Sheet

    sheet, airspace = Sheet(demand, encoding), proven_network(network, None, None)
    sheet.check_sites(airspace)
    run(airspace, sheet, seed, FULL if full else QUICK).show(None, as_json)


@app.command()
@with_option_groups
def incidents(
    network: NetworkFile = None,
    streets: StreetsFile = None,
    demand: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A CSV of flights, as for `trial`.")
    ] = None,
    operators: Annotated[int, typer.Option(min=1, max=32, help="How many USS nodes.")] = 2,
    minutes: Annotated[
        float, typer.Option(min=0.5, max=60, help="How long flights launch for.")
    ] = 15,
    count: Annotated[
        int, typer.Option("--incidents", min=1, max=2_000, help="How many things go wrong.")
    ] = 200,
    seed: Seed = 1,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the results go.")] = Path("out"),
    *,
    options: StreetOptions,
    as_json: JsonFlag = False,
) -> None:
    """Fly a city through faults, closures and helicopters, with amendments and without."""
    from airlane_core.encoding.files import check_writable
    from airlane_lab.experiments.incidents.study import run
    from airlane_lab.trial.sheet import Sheet
    from airlane_node.layout.names import Layout

    check_writable(out / "summary.json")
    sheet = Sheet(demand, options.encoding) if demand else None
    if not (network or options.layout):
        options = replace(options, layout=Layout.CITY)
    airspace, survey = surveyed_network(network, streets, options)
    if not airspace.chart:
        raise InvalidInputError("this experiment needs a city network; use --layout city")
    surveyed = survey()
    if sheet:
        sheet.check_sites(airspace, (surveyed or {}).get("unserved", ()))
    sizes = {"incidents": count, "operators": operators, "seed": seed}
    run(airspace, surveyed, sheet, out, minutes=minutes, **sizes).show(None, as_json)
