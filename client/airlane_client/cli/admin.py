"""`airlane admin`."""

import math
from pathlib import Path
from typing import Annotated

import typer

import airlane_client
from airlane_client.cli import options as opt
from airlane_client.cli import tables
from airlane_client.cli.airspace import PROVING
from airlane_client.cli.checking import audit_flights
from airlane_client.cli.traffic import Circle, RadiusM, centre_in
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
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.times import PROOF_TIMEOUT_S, format_time

ProposalId = Annotated[str, typer.Argument(metavar="ID", help="From `airlane admin proposals`.")]
BlockId = Annotated[str, typer.Argument(metavar="ID", help="From `airlane admin status`.")]
Reason = Annotated[
    str, typer.Option(help="The reason, which members can read.", show_default=False)
]
Feed = Annotated[str, opt.text_option("NAME", "A feed, by the name in its certificate.")]
Member = Annotated[str, opt.text_option("NAME", "A member.")]

app = new_app("Administer the authority; needs an administrator's profile.")


def connect_as_admin(context: typer.Context) -> "airlane_client.AdminClient":
    client = airlane_client.AdminClient(opt.profile_path(context), timeout_s=PROOF_TIMEOUT_S)
    return context.with_resource(client)


def _done(message: str, as_json: bool) -> None:
    print_result(as_json, {"done": message}, message)


@app.command()
def status(context: typer.Context, as_json: JsonFlag = False) -> None:
    """Show the log's revision, the members, and the closures and other blocks."""
    found = (client := connect_as_admin(context)).status()
    if as_json:
        print_json(tables.to_plain(found))
        return
    print_line(
        f"Revision {found.revision}; network version {found.network_version}; "
        f"signing key {found.signing_key_id}."
    )
    if found.held_because:
        print_line(f"Held: {found.held_because}.")
    for uss in found.forked_members:
        print_line(f"Forked: {uss} has entries that this log lost in a rollback.")
    tables.print_federation(client, found.members, found.blocks)
    if found.budgets:
        print_line("")
        rows = []
        for it in found.budgets:
            last = format_time(it.turned_away_us) if it.turned_away else ""
            left = math.floor(it.left)
            rows.append((it.uss, it.flown, it.held, it.probes, left, it.turned_away, last))
        print_table(["Member", "Flown", "Held", "Probes", "Left", "Turned away", "Last"], rows)


@app.command()
def audit(context: typer.Context, as_json: JsonFlag = False) -> None:
    """Check the log and every flight's path, connectors included. Exits with 1 on a fault."""
    audit_flights(connect_as_admin(context).audit, as_json)


@app.command()
def proposals(context: typer.Context, as_json: JsonFlag = False) -> None:
    """List every member's proposals."""
    client = connect_as_admin(context)
    tables.show_proposals(client, client.proposals(), as_json)


@app.command()
def approve(
    context: typer.Context, proposal_id: ProposalId, reason: Reason = "", as_json: JsonFlag = False
) -> None:
    """Prove a proposal again and make it the live network."""
    client = connect_as_admin(context)
    with waiting(PROVING):
        decided = client.decide(proposal_id, approve=True, reason=reason)
    tables.show_proposals(client, [decided], as_json, single=True)


@app.command()
def reject(
    context: typer.Context, proposal_id: ProposalId, reason: Reason = "", as_json: JsonFlag = False
) -> None:
    """Reject a proposal."""
    client = connect_as_admin(context)
    decided = client.decide(proposal_id, approve=False, reason=reason)
    tables.show_proposals(client, [decided], as_json, single=True)


@app.command()
def close(
    context: typer.Context,
    between: opt.MaybeBetween = None,
    lanes: Annotated[str, opt.text_option("A,B,...", "The ids of the lanes to close.")] = "",
    polygon: Annotated[
        list[Path] | None,
        typer.Option(metavar="ZONES", help="Any file that --no-fly takes; may be repeated."),
    ] = None,
    circle: Circle = "",
    radius_m: RadiusM = None,
    metres: bool = flag("--metres", "The polygon or circle is in the network's east and north."),
    zone_periods: bool = flag(
        "--zone-periods", "Within --between, close a zone only for its own periods."
    ),
    reason: Reason = "",
    as_json: JsonFlag = False,
) -> None:
    """Close lanes, a circle or some zones, for a period or for the zones' own periods."""
    from airlane_client.cli.closing import Closing

    closing = Closing(polygon or [], opt.words(lanes), between, metres, zone_periods)
    if circle or radius_m is not None:
        closing.add_circle(centre_in(circle, radius_m), radius_m or 0)
    closing.run(connect_as_admin(context), reason, as_json)


@app.command()
def reopen(context: typer.Context, block_id: BlockId, as_json: JsonFlag = False) -> None:
    """End a closure or other block early."""
    connect_as_admin(context).reopen(block_id)
    _done(f"lifted block {block_id}", as_json)


@app.command()
def priority(
    context: typer.Context,
    uss: Annotated[str, typer.Argument(help="The member's name.")],
    withdraw: bool = flag("--withdraw", "Take the right away instead of granting it."),
    as_json: JsonFlag = False,
) -> None:
    """Grant or withdraw a member's right to book priority flights."""
    connect_as_admin(context).set_priority(uss, granted=not withdraw)
    _done(f"{uss} may {'not ' if withdraw else ''}book priority flights", as_json)


def _source_in(feed: str, member: str) -> str:
    if bool(feed) == bool(member):
        raise InvalidInputError("name one source, as --feed NAME or as --member NAME")
    return f"the feed {feed}" if feed else f"the member {member}"


@app.command()
def allow_traffic(
    context: typer.Context, feed: Feed = "", member: Member = "", as_json: JsonFlag = False
) -> None:
    """Let a feed or a member report other traffic. Doing so again clears its alarms."""
    source = _source_in(feed, member)
    connect_as_admin(context).allow_traffic(feed or member, is_member=bool(member))
    _done(f"{source} may report traffic", as_json)


@app.command()
def disallow_traffic(
    context: typer.Context,
    feed: Feed = "",
    member: Member = "",
    lift: bool = flag("--lift", "Lift its blocks too, which otherwise stand until they end."),
    as_json: JsonFlag = False,
) -> None:
    """Refuse a feed's or a member's reports of other traffic."""
    source = _source_in(feed, member)
    connect_as_admin(context).disallow_traffic(
        feed or member, is_member=bool(member), lift_blocks=lift
    )
    _done(f"{source} may not report traffic", as_json)


@app.command()
def revoke(
    context: typer.Context,
    serial: Annotated[str, typer.Argument(help="In hexadecimal, as `enrol approve` printed it.")],
    as_json: JsonFlag = False,
) -> None:
    """Revoke a certificate, so that servers and clients refuse it."""
    connect_as_admin(context).revoke_certificate(serial)
    _done(f"revoked certificate {serial}", as_json)


@app.command()
@app.command("disown", hidden=True)  # its released name
def revoke_key(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(help="From `airlane-node federation revoke-key`.")],
    as_json: JsonFlag = False,
) -> None:
    """Revoke a stolen signing key, and tell every member."""
    connect_as_admin(context).revoke_key(file)
    _done("the key is revoked; clients learn of it from `airlane trust`", as_json)


@app.command()
def probes(
    context: typer.Context,
    uss: Annotated[str, typer.Argument(help="The member's name.")],
    count: Annotated[
        int, typer.Argument(min=1, max=10_000_000, help="How many probes it then has, at least.")
    ],
    as_json: JsonFlag = False,
) -> None:
    """Top up a member's probe budget, so that it can book again."""
    budget = connect_as_admin(context).grant_probes(uss, count)
    _done(f"{uss} has {budget.left:,.0f} probes left", as_json)


@app.command()
def resume(context: typer.Context, as_json: JsonFlag = False) -> None:
    """Let a restored authority book now, losing log entries that only absent members have."""
    connect_as_admin(context).resume()
    _done("the authority takes writes again", as_json)
