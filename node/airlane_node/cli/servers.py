"""`airlane-node authority`, `uss` and `doctor`."""

from pathlib import Path
from typing import Annotated

import typer

from airlane_core.display.terminal import JsonFlag, new_app, print_result
from airlane_core.model.errors import EXIT_NO, InvalidInputError
from airlane_node.cli.federation import report

Config = Annotated[Path, typer.Option(metavar="TOML", help="The server's settings.")]
Backup = Annotated[Path, typer.Argument(metavar="FILE")]
Supervised = Annotated[bool, typer.Option("--stop-with-stdin", hidden=True)]

authority = new_app("Run and maintain the lane authority.")
uss = new_app("Run and maintain a USS node.")


def doctor(config: Config, as_json: JsonFlag = False) -> None:
    """Check a server's clock, disk, certificates, database and peers. Exits with 1 on a fault."""
    from airlane_node.federation.doctor import examine

    findings = examine(config)
    is_sound = all(it.verdict != "fault" for it in findings)
    lines = (
        f"{it.verdict:8} {it.subject}: {it.found}"
        + f"\n{'':8} To do: {it.advice}." * bool(it.advice)
        for it in findings
    )
    document = {"sound": is_sound, "findings": [it._asdict() for it in findings]}
    print_result(as_json, document, *"\n".join(lines).splitlines())
    if not is_sound:
        raise typer.Exit(EXIT_NO)


@authority.command("run")
def run_authority(config: Config, stop_with_stdin: Supervised = False) -> None:
    """Serve until SIGTERM. Prints one JSON line when ready, and logs JSON lines on stderr."""
    from airlane_node.authority.server import running_authority
    from airlane_node.authority.settings import AuthoritySettings
    from airlane_node.transport.process import run_server

    run_server(running_authority(AuthoritySettings.load(config)), stop_with_stdin=stop_with_stdin)


@authority.command("backup")
def back_up_authority(file: Backup, config: Config, as_json: JsonFlag = False) -> None:
    """Write a verified copy of the database while the authority runs."""
    from airlane_node.authority.backups import back_up
    from airlane_node.authority.settings import AuthoritySettings

    report(as_json, backup=file, revision=back_up(AuthoritySettings.load(config), file))


@authority.command()
def restore(file: Backup, config: Config, as_json: JsonFlag = False) -> None:
    """Restore a backup into an empty database. Members then supply the newer log entries."""
    from airlane_node.authority import backups
    from airlane_node.authority.settings import AuthoritySettings

    report(as_json, revision=backups.restore(AuthoritySettings.load(config), file))


@authority.command()
def migrate(
    url: Annotated[str, typer.Argument(help="An empty database, as postgresql://...")],
    config: Config,
    as_json: JsonFlag = False,
) -> None:
    """Move a stopped SQLite authority to PostgreSQL, and point its TOML file there."""
    from airlane_node.authority.backups import move_to_postgres
    from airlane_node.authority.settings import AuthoritySettings
    from airlane_node.transport.settings import set_setting

    revision = move_to_postgres(AuthoritySettings.load(config), url)
    set_setting(config, "database", url)
    report(as_json, revision=revision, config=config)


@authority.command()
def survey(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A network.json from a build.")],
    config: Config,
    edition: Annotated[
        int | None, typer.Option(metavar="N", help="[default: the one in force]")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Check proposals against this file's no-fly zones, buildings and terrain from now on."""
    from airlane_node.authority import backups
    from airlane_node.authority.settings import AuthoritySettings
    from airlane_node.survey.record import read_surveyed, survey_document

    (network, found), settings = read_surveyed(file), AuthoritySettings.load(config)
    if not found.streets_m:
        raise InvalidInputError(f"{file} has no survey; give a file that `network build` wrote")
    if network.origin != (ledger := backups.ledger_of(settings).named(edition)).network.origin:
        raise InvalidInputError(f"{file} is of another place: its origin is not this federation's")
    backups.set_survey(settings, survey_document(found), ledger.edition)
    report(as_json, no_fly_zones=len(found.zones), has_terrain=found.relief is not None)


@uss.command("run")
def run_uss(config: Config, stop_with_stdin: Supervised = False) -> None:
    """Serve until SIGTERM. Prints one JSON line when ready, and logs JSON lines on stderr."""
    from airlane_node.transport.process import run_server
    from airlane_node.uss.server import running_node
    from airlane_node.uss.settings import UssSettings

    run_server(running_node(UssSettings.load(config)), stop_with_stdin=stop_with_stdin)


@uss.command("backup")
def back_up_uss(file: Backup, config: Config, as_json: JsonFlag = False) -> None:
    """Write a copy of the node's flight database while it runs."""
    from airlane_node.uss.backups import back_up
    from airlane_node.uss.settings import UssSettings

    back_up(UssSettings.load(config), file)
    report(as_json, backup=file)
