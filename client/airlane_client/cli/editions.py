"""`airlane edition`."""

from collections import Counter
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import airlane_client
from airlane_client.cli import options as opt
from airlane_client.cli import tables
from airlane_client.cli.admin import Reason, connect_as_admin
from airlane_core.display.terminal import (
    JsonFlag,
    flag,
    new_app,
    print_json,
    print_line,
    print_result,
    print_table,
)
from airlane_core.display.waiting import waiting
from airlane_core.model.times import format_time

if TYPE_CHECKING:
    from airlane.v1.edition_pb2 import EditionEffect
    from airlane_core.encoding.wire import FederationSettings

_SITES_NAMED = 10
_FATES = {
    "kept": "Kept",
    "replanned": "Replanned",
    "site_lost": "Site lost",
    "left_to_operator": "Left to operator",
}
Rule = Annotated[float | None, typer.Option(help="A new value for this rule.")]

app = new_app("See or publish changes to the rules, the privacy setting and the whole network.")


class PrivacyChoice(StrEnum):
    OPEN = "open"
    PRIVATE = "private"
    BLURRED = "blurred"
    SEALED = "sealed"


def _states(editions: "list[FederationSettings]") -> list[str]:
    words = [tables.to_plain(it)["state"].replace("unspecified", "past") for it in editions]
    if "past" in words:
        words[len(words) - 1 - words[::-1].index("past")] = "in force"
    return words


@app.command("list")
def list_editions(context: typer.Context, as_json: JsonFlag = False) -> None:
    """List the editions that are in force, coming or still in use. Each is verified."""
    found = opt.connect_as_either(context).editions()
    plain: list[dict[str, Any]] = [
        tables.to_plain(it) | {"state": state}
        for it, state in zip(found, _states(found), strict=True)
    ]
    if as_json:
        print_json({"editions": plain})
        return
    rows = [
        (
            it["edition"],
            it["state"],
            format_time(it["starts_us"], "seconds") if it["edition"] else "at the founding",
            it["privacy"],
            f"{it['rules']['separation_m']:g} m",
            it["reason"],
        )
        for it in plain
    ]
    print_table(["Edition", "State", "Starts", "Privacy", "Separation", "Reason"], rows)


@app.command()
def publish(
    context: typer.Context,
    starts: Annotated[str, typer.Option(metavar="T", help="When it takes effect, like now+2d.")],
    network: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A whole new network.json, with its rules.")
    ] = None,
    privacy: Annotated[
        PrivacyChoice | None, typer.Option(case_sensitive=False, help="A new privacy setting.")
    ] = None,
    separation_m: Rule = None,
    headway_s: Rule = None,
    headway_m: Rule = None,
    tolerance_s: Rule = None,
    position_tolerance_m: Rule = None,
    pad_dwell_s: Rule = None,
    reason: Reason = "",
    without: Annotated[
        list[str] | None,
        typer.Option(
            metavar="USS", help="Shut out this member until it upgrades; may be repeated."
        ),
    ] = None,
    dry_run: bool = flag("--dry-run", "Only say what it would change."),
    as_json: JsonFlag = False,
) -> None:
    """As the administrator, prove an edition and announce it to every member."""
    rules = {
        "separation_m": separation_m,
        "headway_s": headway_s,
        "headway_m": headway_m,
        "tolerance_s": tolerance_s,
        "position_tolerance_m": position_tolerance_m,
        "pad_dwell_s": pad_dwell_s,
    }
    client: airlane_client.AdminClient = connect_as_admin(context)
    before = next(it for it in client.editions()[::-1] if not it.state)
    with waiting("proving that the edition keeps aircraft apart"):
        effect = client.publish_edition(
            starts=starts,
            network=network,
            privacy=privacy and privacy.value,
            rules={name: value for name, value in rules.items() if value is not None},
            reason=reason,
            without_members=without or (),
            dry_run=dry_run,
        )
    if as_json:
        print_json({"published": not dry_run, **tables.to_plain(effect)})
        return
    charter, verb = effect.charter, "would start" if dry_run else "is published, and starts"
    print_line(f"Edition {charter.edition} {verb} at {format_time(charter.starts_us, 'seconds')}.")
    was, then = (
        {"privacy": it["privacy"], **it["rules"]} for it in map(tables.to_plain, (before, charter))
    )
    for name in (it for it in then if was[it] != then[it]):
        print_line(f"{name}: from {was[name]} to {then[name]}")
    if effect.HasField("after"):
        _print_effect(effect)


def _print_effect(effect: "EditionEffect") -> None:
    if effect.members_too_old:
        print_line(f"Software too old for editions: {', '.join(effect.members_too_old)}.")
    if lost := effect.sites_lost:
        more = f", and {len(lost) - _SITES_NAMED:,} more" * (len(lost) > _SITES_NAMED)
        print_line(f"Sites that it lacks: {', '.join(lost[:_SITES_NAMED])}{more}.")
    fates = Counter((it["uss"], it["fate"]) for it in map(tables.to_plain, effect.bookings))
    if not fates:
        print_line("No booking launches after that.")
    else:
        print_line("")
        print_line("Bookings that launch after that (--json lists each):")
        members = sorted({uss for uss, _ in fates})
        rows = [(uss, *(fates[uss, fate] for fate in _FATES)) for uss in members]
        print_table(["Member", *_FATES.values()], rows)
    print_line("")
    figures = [
        (it.sites, it.lanes_m / 1000, it.launches_per_hour, it.lane_flights_per_hour)
        for it in (effect.before, effect.after)
    ]
    names = "Sites", "Lanes, km", "Launches an hour, at most", "Flights an hour in a lane, at most"
    print_table(
        ["Capacity", "Now", "Then"],
        [(name, f"{a:,.0f}", f"{b:,.0f}") for name, a, b in zip(names, *figures, strict=True)],
    )


@app.command()
def withdraw(
    context: typer.Context,
    edition: Annotated[int, typer.Argument(metavar="N", min=0, max=2**31 - 1, help="Its number.")],
    as_json: JsonFlag = False,
) -> None:
    """As the administrator, withdraw an edition that has not started."""
    connect_as_admin(context).withdraw_edition(edition)
    message = f"withdrew edition {edition}; its bookings are moved back or replanned"
    message += ", or wait for their operators if that would show more of them"
    print_result(as_json, {"done": message}, message)
