"""`airlane site`: the vertiports that a USS owns on a city network."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from airlane_client.cli import options as opt
from airlane_core.display.terminal import JsonFlag, new_app, print_json, print_result, print_table
from airlane_core.model.errors import InvalidInputError, NotFoundError

if TYPE_CHECKING:
    from airlane_client import Client
    from airlane_client.rpc.results import Site

Name = Annotated[str, typer.Argument(metavar="NAME", help="The site's name.")]
Guests = Annotated[
    list[str] | None,
    typer.Option("--guest", metavar="USS", help="Another USS that may use it; may be repeated."),
]

app = new_app("Manage your USS's own sites (vertiports) on a city network.")


def print_sites(sites: Sequence["Site"]) -> None:
    in_degrees = bool(sites) and sites[0].latitude_deg is not None
    headings = ["Site", "Name"]
    headings += ["Latitude", "Longitude"] if in_degrees else ["East (m)", "North (m)"]
    rows = [
        [it.id, it.name, f"{it.latitude_deg:.6f}", f"{it.longitude_deg:.6f}"]
        if in_degrees
        else [it.id, it.name, f"{it.east_m:.1f}", f"{it.north_m:.1f}"]
        for it in sites
    ]
    if any(it.pads > 1 or it.owner for it in sites):
        headings += ["Pads", "Owner", "Guests"]
        for row, it in zip(rows, sites, strict=True):
            row += [str(it.pads), it.owner or "public", ", ".join(it.guests)]
    print_table(headings, rows)


def sites_called(name: str, sites: Iterable["Site"]) -> list["Site"]:
    """By id or, failing that, by name."""
    sites, words = list(sites), name.casefold().split()
    by_id = [it for it in sites if it.id == name]
    return by_id or [it for it in sites if words and it.name.casefold().split() == words]


def _own_site(client: "Client", name: str) -> "Site":
    uss, sites = client.status().uss, client.sites()
    if own := sites_called(name, (it for it in sites if it.owner == uss)):
        return own[0]
    advice = "`airlane sites` lists them"
    if sites_called(name, (it for it in sites if not it.owner)):
        advice = "it is public, so all may use it, and only `airlane propose` can remove it"
    raise NotFoundError(f"{uss} owns no site {name!r:.60}; {advice}")


def _show(site: "Site", as_json: bool) -> None:
    if as_json:
        print_json(asdict(site))
    else:
        print_sites([site])


@app.command()
def add(
    context: typer.Context,
    name: Name,
    at: Annotated[str, typer.Option(metavar="LAT,LON", help="Where it is, on WGS 84.")],
    pads: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="How many aircraft can launch at once. [default: 1]"),
    ] = None,
    guests: Guests = None,
    as_json: JsonFlag = False,
) -> None:
    """Add a site that only your USS and its guests may use, or change one that it has."""
    if len(degrees := opt.numbers(at, "--at")) != 2:
        raise InvalidInputError("give --at as a latitude and a longitude, like 48.21,16.37")
    place = degrees[0], degrees[1]
    _show(opt.connect(context).set_site(name, at=place, pads=pads, guests=guests), as_json)


@app.command()
def share(
    context: typer.Context, name: Name, guests: Guests = None, as_json: JsonFlag = False
) -> None:
    """Replace a site's guests. With no --guest, only your USS may use it."""
    client = opt.connect(context)
    _show(client.set_site(_own_site(client, name).name, guests=guests or []), as_json)


@app.command()
def remove(context: typer.Context, name: Name, as_json: JsonFlag = False) -> None:
    """Remove one of your USS's sites. Flights that are already booked keep their slots."""
    client = opt.connect(context)
    site = _own_site(client, name)
    client.remove_site(site.id)
    message = f"removed the site {site.name}"
    print_result(as_json, {"done": message}, message)
