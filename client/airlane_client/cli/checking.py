"""`airlane verify`, `trust`, `audit`, `status` and `alarm`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from airlane_client.cli import options as opt
from airlane_client.cli import tables
from airlane_core.display.terminal import (
    JsonFlag,
    flag,
    new_app,
    print_json,
    print_line,
    print_result,
    print_table,
    say,
)
from airlane_core.encoding.documents import write_document
from airlane_core.encoding.files import read_json
from airlane_core.model.errors import EXIT_NO, InvalidInputError
from airlane_core.model.legs import US_PER_S
from airlane_core.model.times import format_time

if TYPE_CHECKING:
    from airlane_core.trust.audit import AuditReport

app = new_app("")


@app.command()
def verify(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(help="A saved reservation, or evidence.")],
    online: bool = flag("--online", "Also ask whether the reservation is current."),
    as_json: JsonFlag = False,
) -> None:
    """Check a reservation or evidence offline. Exits with 1 if it is not valid."""
    from airlane.v1.common_pb2 import Signed
    from airlane_client import Profile, Reservation
    from airlane_core.encoding.wire import parse
    from airlane_core.trust import evidence

    profile = Profile.load(opt.profile_path(context))
    document = read_json(file, evidence.MAX_EVIDENCE_BYTES)
    if isinstance(document, dict) and document.get("format") == evidence.EVIDENCE_FORMAT:
        proven = evidence.confirm_file(file, profile.trust)
        result = {"valid": True, "kind": "evidence", "proves": proven}
        print_result(as_json, result, f"The evidence holds: {proven}.")
        return
    reservation = Reservation.load(file, profile)
    stands = opt.connect(context).stands(reservation) if online else None
    if parse(Signed, reservation.signed).key_id in profile.trust.revoked_keys and not online:
        say("warning: its key was later stolen, and a thief can backdate; add --online to be sure")
    if as_json:
        names = "id", "uss", "network_version", "lost_link"
        facts = {name: getattr(reservation, name) for name in names}
        facts["amendment"] = reservation.amendment and asdict(reservation.amendment)
        print_json(
            {"valid": True, "kind": "reservation", "proves": "issue", **facts, "stands": stands}
        )
    else:
        print_line(
            f"Valid: the authority issued reservation {reservation.id} to {reservation.uss} at "
            f"{format_time(reservation.signed_us)}, on network version "
            f"{reservation.network_version}, in the state {reservation.state}."
        )
        if reservation.amendment:
            print_line(f"It is an amendment: {tables.amendment_text(reservation.amendment)}.")
        print_line(
            {
                None: "This proves issue only; add --online to ask whether it still stands.",
                True: "It still stands.",
                False: "It no longer stands: it was superseded, revoked, cancelled or ended.",
            }[stands]
        )
    if stands is False:
        raise typer.Exit(EXIT_NO)


@app.command()
def trust(
    context: typer.Context,
    authority: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Ask the authority, not your node."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Update the profile's list of revoked certificates and signing keys."""
    from airlane_client.rpc.withdrawals import refresh_profile

    found = refresh_profile(opt.profile_path(context), authority)
    serials = sorted(found.revoked_serials)
    keys = {key: it[0] for key, it in found.revoked_keys.items()}
    revoked = (f"{key} from revision {revision}" for key, revision in keys.items())
    print_result(
        as_json,
        {"revoked_serials": serials, "revoked_keys": keys, "disowned_keys": keys},
        f"Revoked certificates: {', '.join(serials) or 'none'}.",
        f"Revoked keys: {', '.join(revoked) or 'none'}.",
    )


@app.command()
def audit(context: typer.Context, as_json: JsonFlag = False) -> None:
    """Check the whole log: signatures, chain and every booking. Exits with 1 on a fault."""
    show_audit(opt.connect(context).audit(), as_json)


def show_audit(
    report: "AuditReport", as_json: bool, *more: str, subject: str = "The log is"
) -> None:
    """Exits with 1 on a fault."""
    start = f"the snapshot at {report.snapshot_revision} and " if report.snapshot_revision else ""
    verdicts = [f"Fault: {fault}" for fault in report.faults]
    print_result(
        as_json,
        {"sound": not report.faults, **asdict(report)},
        f"Checked {start}{report.entries:,} entries up to revision {report.revision:,}, "
        f"and {report.records:,} records for conflicts.",
        *more,
        *verdicts or [f"{subject} sound as of {format_time(report.signed_us)}."],
    )
    if report.faults:
        raise typer.Exit(EXIT_NO)


@app.command()
def status(context: typer.Context, as_json: JsonFlag = False) -> None:
    """Show your node's view of the federation. Exits with 1 while an alarm is open."""
    found = (client := opt.connect(context)).status()
    plain = tables.to_plain(found)
    if as_json:
        print_json(plain)
    else:
        link = "connected to" if found.authority_connected else "cut off from"
        print_line(f"{found.uss} is {link} the authority.")
        print_line(
            f"Revision {found.revision}, {found.age_us / US_PER_S:.1f} s old; network version "
            f"{found.network_version}; {plain['charter']['privacy']} federation; clock skew "
            f"{found.clock_skew_us / US_PER_S:+.1f} s."
        )
        tables.print_federation(client, found.members, found.blocks)
        if found.alarms:
            print_line("")
            rows = [
                (it.id, format_time(it.raised_us), it.has_evidence, it.acknowledged, it.message)
                for it in found.alarms
            ]
            print_table(["Alarm", "Raised", "Evidence", "Acknowledged", "Message"], rows)
    if not all(alarm.acknowledged for alarm in found.alarms):
        raise typer.Exit(EXIT_NO)


@app.command()
def alarm(
    context: typer.Context,
    alarm_id: Annotated[str, typer.Argument(metavar="ID", help="From `airlane status`.")],
    save: Annotated[Path | None, typer.Option(metavar="FILE", help="Write its evidence.")] = None,
    acknowledge: bool = flag("--acknowledge", "Let the node book again."),
) -> None:
    """Save an alarm's evidence, or acknowledge it."""
    if not save and not acknowledge:
        raise InvalidInputError("give --save FILE, --acknowledge, or both")
    client = opt.connect(context)
    if save:
        write_document(save, client.evidence(alarm_id))
        say(f"wrote {save}")
    if acknowledge:
        client.acknowledge(alarm_id)
        say(f"acknowledged {alarm_id}")
