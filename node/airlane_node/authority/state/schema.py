"""The authority's database."""

import secrets

from airlane_node.ledger.log_store import LOG_TABLES_1
from airlane_node.ledger.sealing import SEALING_KEY
from airlane_node.storage.database import Database
from airlane_node.storage.journal import JOURNAL_TABLE_1
from airlane_node.storage.schema import Schema

TABLES = (
    *("meta", "log", "snapshot", "bookings", "unpublished", "proposals", "consents"),
    *("accounts", "dues", "estates", "journal"),
)
# In `meta`: what new lanes must keep clear of, as under `survey` in a network file.
SURVEY_KEY = "survey"
# In `meta`: the secret from which each member's grid of answers is drawn.
GRID_KEY = "grid_key"
# In `meta`: when a federation of an earlier release began to keep its record.
RECORD_BEGAN_KEY = "record_began_us"
SCHEMA = Schema(
    "airlane.authority-store",
    [
        (
            *LOG_TABLES_1,
            "CREATE TABLE bookings (uss TEXT NOT NULL, id TEXT NOT NULL, revision BIGINT NOT NULL,"
            " holding BIGINT NOT NULL, launch_us BIGINT NOT NULL, land_us BIGINT NOT NULL,"
            " keep_until_us BIGINT NOT NULL, first_request BLOB NOT NULL,"
            " last_request BLOB NOT NULL, reservation BLOB NOT NULL, published BLOB NOT NULL,"
            " PRIMARY KEY (uss, id))",
            "CREATE INDEX bookings_by_revision ON bookings (uss, revision)",
            "CREATE INDEX bookings_by_landing ON bookings (holding, land_us, launch_us, uss)",
            "CREATE TABLE unpublished (revision BIGINT PRIMARY KEY, change BLOB NOT NULL)",
            "CREATE TABLE proposals (id TEXT PRIMARY KEY, uss TEXT NOT NULL,"
            " pending BIGINT NOT NULL, changed_us BIGINT NOT NULL, proposal BLOB NOT NULL)",
            "CREATE TABLE consents (offer_hash BLOB NOT NULL, uss TEXT NOT NULL,"
            " expires_us BIGINT NOT NULL, consent BLOB NOT NULL, PRIMARY KEY (offer_hash, uss))",
        ),
        (
            "CREATE TABLE accounts (uss TEXT PRIMARY KEY, balance BIGINT NOT NULL,"
            " settled_us BIGINT NOT NULL, flown BIGINT NOT NULL, probes BIGINT NOT NULL,"
            " turned_away BIGINT NOT NULL, turned_away_us BIGINT NOT NULL)",
            "CREATE TABLE dues (uss TEXT NOT NULL, id TEXT NOT NULL, due_us BIGINT NOT NULL,"
            " worth BIGINT NOT NULL, is_held BIGINT NOT NULL, PRIMARY KEY (uss, id))",
            "CREATE INDEX dues_by_time ON dues (uss, is_held, due_us)",
        ),
        ("CREATE TABLE estates (uss TEXT PRIMARY KEY, estate BLOB NOT NULL)",),
        (
            *JOURNAL_TABLE_1,
            f"INSERT INTO meta SELECT '{RECORD_BEGAN_KEY}',"
            " CAST(coalesce(max(signed_us), 0) AS TEXT) FROM log",
        ),
    ],
    unchecked_tables=["journal"],
)


def survey_key(edition: int) -> str:
    return f"{SURVEY_KEY} {edition}" if edition else SURVEY_KEY


def draw_secrets(database: Database) -> None:
    """An earlier release drew only those that its one edition needed."""
    for name, size in ((GRID_KEY, 16), (SEALING_KEY, 32)):
        if database.meta(name) is None:  # another replica may be starting too
            sql = "INSERT INTO meta VALUES (?, ?) ON CONFLICT DO NOTHING"
            database.rows(sql, [name, secrets.token_hex(size)])
