"""`airlane console`, `sites`, `network`, `metrics`, `propose` and `proposals`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from airlane_client.cli import options as opt
from airlane_client.cli import tables
from airlane_client.cli.sites import print_sites, sites_called
from airlane_core.display.terminal import (
    Credit,
    JsonFlag,
    NoBrowser,
    new_app,
    print_json,
    print_line,
    print_table,
    say,
)
from airlane_core.display.waiting import waiting
from airlane_core.encoding.documents import write_document
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.times import PROOF_TIMEOUT_S

if TYPE_CHECKING:
    from airlane_client.rpc.results import Site

PROVING = "proving that the change keeps aircraft apart"
Edition = Annotated[
    int | None, typer.Option(metavar="N", min=0, max=2**31 - 1, help="[default: the one in force]")
]

app = new_app("")


@app.command()
def console(
    context: typer.Context,
    no_browser: NoBrowser = False,
    port: Annotated[int, typer.Option(min=0, max=65_535, help="0 picks a free port.")] = 0,
    tiles: Annotated[str, opt.text_option("URL", "Tiles, as https://host/{z}/{x}/{y}.png.")] = "",
    credit: Credit = "",
    as_json: JsonFlag = False,
) -> None:
    """Serve a live map of what this profile may see and do, until interrupted."""
    import asyncio

    from airlane_core.rpc.tasks import stop_on_signal
    from airlane_core.trust.profile import Profile

    with opt.extra_needed("console", "aiohttp", "xstatic"):
        from airlane_client.console.server import running_console

    profile = Profile.load(opt.profile_path(context))

    async def serve() -> None:
        stop = stop_on_signal()
        async with running_console(profile, port=port, tiles=tiles, credit=credit) as running:
            if as_json:
                print_json({"url": running.url})
            else:
                print_line(running.url)
                say("Whoever has this address acts as this profile. Stop with Ctrl-C.")
            if not no_browser:
                running.open_browser()
            await stop.wait()

    asyncio.run(serve())


@app.command()
def sites(context: typer.Context, edition: Edition = None, as_json: JsonFlag = False) -> None:
    """List the sites (vertiports) where flights can launch and land."""
    found = opt.connect(context).sites(edition=edition)
    if as_json:
        print_json({"sites": [asdict(site) for site in found]})
    else:
        print_sites(found)


@app.command()
def network(
    context: typer.Context,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write network.json.")] = None,
    edition: Edition = None,
    as_json: JsonFlag = False,
) -> None:
    """Describe or save the live network."""
    from airlane_core.encoding.wire import has_terrain
    from airlane_core.readers.network_files import network_document

    live = opt.connect_as_either(context).network(edition=edition)
    if out:
        write_document(out, network_document(live))
    counts = {"version": live.version, "lanes": len(live.lanes), "sites": len(live.sites)}
    counts["retiring_lanes"] = sum(lane.retiring for lane in live.lanes)
    rules = tables.to_plain(live.rules)
    aircraft = tables.to_plain(live.aircraft) if live.HasField("aircraft") else None
    on_terrain = has_terrain(live)
    is_city = live.HasField("chart")
    if as_json:
        city = {"max_off_airway_m": live.chart.max_off_airway_m} if is_city else {}
        facts = {"rules": rules, "aircraft": aircraft, "has_terrain": on_terrain}
        print_json({**counts, **facts, **city})
        return
    print_line(", ".join(f"{name.replace('_', ' ')}: {count}" for name, count in counts.items()))
    for title, values in (("rules", rules), ("aircraft", aircraft or {})):
        stated = (f"{name} {value:g}" for name, value in values.items() if value is not None)
        print_line(f"{title}: {', '.join(stated) or 'no limits'}")
    print_line(f"ground: {'terrain, above sea level' if on_terrain else 'taken to be flat'}")
    if is_city:
        print_line(f"connectors: up to {live.chart.max_off_airway_m:,.0f} m in each flight")


@app.command()
def metrics(
    context: typer.Context,
    lane: Annotated[str, typer.Argument(help="The lane's id.")],
    between: opt.Between,
    as_json: JsonFlag = False,
) -> None:
    """Show a lane's occupancy, density and flow over a period."""
    found = tables.to_plain(opt.connect(context).lane_metrics(lane, between=between))
    if as_json:
        print_json({"lane": lane, **found})
    else:
        print_table(["Metric", "Value"], [(name, f"{value:.6g}") for name, value in found.items()])


def _public_id(name: str, sites: list["Site"]) -> str:
    """An unknown name is left for the authority to refuse."""
    public = sites_called(name, (it for it in sites if not it.owner))
    if len(public) > 1:
        ids = ", ".join(it.id for it in public)
        raise InvalidInputError(f"{name!r} names the sites {ids}; use an id")
    if not public and sites_called(name, sites):
        raise InvalidInputError(f"{name!r} is an owned site; its owner uses `airlane site remove`")
    return public[0].id if public else name


@app.command()
def propose(
    context: typer.Context,
    file: Annotated[Path | None, typer.Argument(help="A change file.")] = None,
    remove_lanes: Annotated[str, opt.text_option("A,B,...", "The ids of lanes to remove.")] = "",
    remove_sites: Annotated[
        str, opt.text_option("A,B,...", "Ids or names of sites to remove.")
    ] = "",
    as_json: JsonFlag = False,
) -> None:
    """Propose a change to the network. Exits with 1 if it fails the separation proof."""
    from airlane.v1.network_pb2 import NetworkChange
    from airlane_core.readers.network_files import read_change

    change = read_change(file) if file else NetworkChange()
    client = opt.connect(context, PROOF_TIMEOUT_S)
    sites = client.sites() if remove_sites else []
    try:
        change.remove_lanes.extend(opt.words(remove_lanes))
        change.remove_sites.extend(_public_id(it, sites) for it in opt.words(remove_sites))
    except UnicodeEncodeError:
        raise InvalidInputError("an id holds text that is not valid Unicode") from None
    with waiting(PROVING):
        proposal = client.propose(change)
    tables.show_proposals(client, [proposal], as_json, single=True)


@app.command()
def proposals(context: typer.Context, as_json: JsonFlag = False) -> None:
    """List your USS's proposals and what became of them."""
    client = opt.connect(context)
    tables.show_proposals(client, client.proposals(), as_json)
