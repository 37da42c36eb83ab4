"""`airlane verify`, `trust`, `audit`, `status` and `alarm`."""

from collections.abc import Callable
from dataclasses import asdict, replace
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
from airlane_core.display.waiting import waiting
from airlane_core.encoding.documents import write_document
from airlane_core.encoding.files import read_json
from airlane_core.model.errors import EXIT_NO, InvalidInputError
from airlane_core.model.legs import US_PER_S
from airlane_core.model.times import format_time

if TYPE_CHECKING:
    from airlane_core.record.incident_file import IncidentFile
    from airlane_core.trust.audit import AuditReport
    from airlane_core.trust.flight_audit import FlightAuditReport

app = new_app("")


@app.command()
def verify(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(help="A reservation, an incident file, or evidence.")],
    online: bool = flag("--online", "Also ask whether the reservation is current."),
    page: Annotated[
        Path | None,
        typer.Option(metavar="FILE", dir_okay=False, help="Write an incident file's page."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Check a reservation, an incident file or evidence offline. Exits with 1 if it is invalid."""
    from airlane.v1.common_pb2 import Signed
    from airlane_client import Reservation
    from airlane_core.encoding.wire import parse
    from airlane_core.record import incident_file
    from airlane_core.trust import evidence
    from airlane_core.trust.profile import trust_of

    trust = trust_of(opt.profile_path(context))
    if page:
        opt.check_page(page)
    if file.suffix.lower() == ".html":
        raise InvalidInputError(f"{file} is a page, which is not signed; verify the .json file")
    document = read_json(file, max(evidence.MAX_EVIDENCE_BYTES, incident_file.MAX_INCIDENT_BYTES))
    file_format = document.get("format") if isinstance(document, dict) else None
    if file_format == incident_file.INCIDENT_FORMAT:
        if online:
            raise InvalidInputError(
                f"--online is for a reservation, and {file} is an incident file"
            )
        _show_incident(
            incident_file.IncidentFile.load(file, opt.profile_path(context)), page, as_json
        )
        return
    if page:
        raise InvalidInputError(f"only an incident file has a page, and {file} is not one")
    if file_format == evidence.EVIDENCE_FORMAT:
        proven = evidence.confirm_file(file, trust)
        result = {"valid": True, "kind": "evidence", "proves": proven}
        print_result(as_json, result, f"The evidence holds: {proven}.")
        return
    reservation = Reservation.load(file, opt.profile_path(context))
    stands = opt.connect(context).stands(reservation) if online else None
    if parse(Signed, reservation.signed).key_id in trust.revoked_keys and not online:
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


def _show_incident(incident: "IncidentFile", page: Path | None, as_json: bool) -> None:
    from airlane_client.reports.incident_page import write_incident_page

    statement, flight = incident.statement, incident.statement.flight
    counts = {
        "reservations": len(flight.reservations),
        "events": len(flight.events),
        "positions": len(flight.track.time_us),
        "blocks": len({it.id for it in statement.blocks}),
    }
    if incident.is_certificate_revoked:
        say("warning: its node's certificate was later revoked, and a thief can backdate")
    if page:
        write_incident_page(incident, page)
        say(f"wrote {page}")
    facts = {"id": flight.id, "uss": statement.uss, "signed_us": statement.signed_us, **counts}
    print_result(
        as_json,
        {
            "valid": True,
            "kind": "incident",
            **facts,
            "certificate_revoked": incident.is_certificate_revoked,
        },
        f"Valid: {statement.uss} signed this record of flight {flight.id} at "
        f"{format_time(statement.signed_us, 'seconds')}.",
        f"It holds {', '.join(f'{name}: {count:,}' for name, count in counts.items())}.",
        "The authority signed the reservations. The rest is the node's own word.",
    )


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


def audit_flights(run: Callable[[], "FlightAuditReport"], as_json: bool) -> None:
    with waiting("checking the log and the flights"):
        report = run()
    lines = [
        f"Checked {report.flights:,} flights for closest approach, {report.connectors:,} "
        f"connectors against the chart, and {report.commitments:,} commitments against the log."
    ]
    unchecked = (
        (
            report.commitments_compacted,
            "commitments could not be checked, as their entries are gone",
        ),
        (report.commitments_newer, "commitments were made during the audit, and were not checked"),
        (
            report.flights_uncommitted,
            "flights have no commitment, as an earlier release makes none",
        ),
    )
    lines += (f"{count:,} {text}." for count, text in unchecked if count)
    lines += (f"Overlap: {it}." for it in report.overlaps)
    if count := report.commitments_unopened:
        fault = (
            f"no reservation opens {count:,} of the log's commitments; the authority withholds "
            "them, or lost them in a restore or an upgrade"
        )
        report = replace(report, faults=(*report.faults, fault))
    show_audit(report, as_json, *lines, subject="The log and the flights are")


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
