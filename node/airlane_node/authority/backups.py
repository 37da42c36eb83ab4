"""Making, backing up, restoring and moving the authority's database."""

import json
from contextlib import closing
from pathlib import Path
from typing import Any

from airlane_core.encoding.wire import FederationSettings
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.times import now_us
from airlane_core.trust.roots import Trust
from airlane_node.airspace.network import Network
from airlane_node.authority.operations import recovery
from airlane_node.authority.settings import AuthoritySettings
from airlane_node.authority.state.booking_store import BookingStore
from airlane_node.authority.state.entry_draft import EntryDraft
from airlane_node.authority.state.estates import set_survey_text
from airlane_node.authority.state.schema import SCHEMA, TABLES, draw_secrets
from airlane_node.ledger.log_store import LogStore
from airlane_node.ledger.signing import Signer
from airlane_node.ledger.state import Ledger
from airlane_node.storage.copying import copy_tables, new_backup, working_copy
from airlane_node.storage.database import DamagedError, Database
from airlane_node.storage.schema import connect, is_postgres_url, open_database
from airlane_node.transport.credentials import TRUST_FILE
from airlane_node.transport.process import folder_lock


def begin_log(
    path: Path, trust: Trust, signer: Signer, settings: FederationSettings, network: Network
) -> None:
    with closing(open_database(path, SCHEMA, create=True)) as database, database.transaction():
        entry = EntryDraft(Ledger(trust, exact=True), LogStore(database), signer, now_us())
        entry.announce(settings, network)
        entry.seal()
        draw_secrets(database)


def set_survey(settings: AuthoritySettings, survey: dict[str, Any], edition: int = 0) -> None:
    """The authority may be running."""
    with closing(open_database(settings.database_location, SCHEMA)) as database:
        set_survey_text(database, edition, json.dumps(survey, separators=(",", ":")))


def ledger_of(settings: AuthoritySettings) -> Ledger:
    trust = Trust.load(settings.folder / TRUST_FILE)
    with closing(connect(settings.database_location)) as database, database.consistent_view():
        return LogStore(database).replay(trust)


def back_up(settings: AuthoritySettings, path: Path) -> int:
    """Write a verified SQLite copy while the authority runs, and return its revision."""
    with (
        closing(connect(settings.database_location)) as source,
        new_backup(path, SCHEMA.as_in(source)) as copy,
    ):
        with copy.transaction():
            copy_tables(source, copy, list(filter(copy.has_table, TABLES)))
        copy.name = source.name  # any damage in the copy is the source's
        revision = _verified_revision(copy, settings)
        copy.name = str(path)
        # The copy carries the hold, so even one that is put back by hand waits for the members.
        _hold_afresh(copy, revision)
    return revision


def restore(settings: AuthoritySettings, path: Path) -> int:
    """Fill an absent or empty database from a backup, and return its revision."""
    with folder_lock(settings.folder), working_copy(path, settings.folder, SCHEMA) as backup:
        return _fill(settings.database_location, backup, settings, hold=True)


def move_to_postgres(settings: AuthoritySettings, url: str) -> int:
    if not is_postgres_url(url) or is_postgres_url(settings.database):
        raise InvalidInputError("this moves a SQLite authority to a postgresql:// URL")
    with (
        folder_lock(settings.folder),
        closing(open_database(settings.database_location, SCHEMA)) as source,
    ):
        if source.meta("moved"):
            raise InvalidInputError(f"the log in {source.name} was already moved to PostgreSQL")
        revision = _fill(url, source, settings, hold=False)
        source.set_meta("moved", "PostgreSQL")  # two live copies would fork the log
    return revision


def _fill(location: str | Path, source: Database, settings: AuthoritySettings, hold: bool) -> int:
    revision = _verified_revision(source, settings)
    with closing(_open_target(location)) as target, target.transaction():
        if LogStore(target).last_revision():
            raise InvalidInputError(
                f"the database {target.name} already holds a log; move it aside first"
            )
        copy_tables(source, target, TABLES)
        target.set_meta("moved", None)
        if hold:
            _hold_afresh(target, revision)
    return revision


def _open_target(location: str | Path) -> Database:
    try:
        return open_database(location, SCHEMA, create=True)
    except DamagedError:
        raise InvalidInputError(f"{location} is damaged; move it aside first") from None


def _hold_afresh(database: Database, revision: int) -> None:
    recovery.hold(database, revision)
    database.set_meta("reported", "")  # a copy made during a recovery has heard from nobody
    database.set_meta("shown_revision", None)


def _verified_revision(database: Database, settings: AuthoritySettings) -> int:
    trust = Trust.load(settings.folder / TRUST_FILE)
    for _ in BookingStore(database, trust).all():
        pass
    if not (revision := LogStore(database).replay(trust).tip.revision):
        raise InvalidInputError(f"the database {database.name} holds no log")
    return revision
