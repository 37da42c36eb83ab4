"""A node's two databases: its private flights, and its copy of the log, which can be rebuilt."""

from airlane_node.ledger.log_store import LOG_TABLES_1
from airlane_node.storage.journal import JOURNAL_TABLE_1
from airlane_node.storage.schema import Schema

HISTORY_TABLES = "journal", "events", "tracks"
FLIGHT_TABLES = (
    *("meta", "flights", "networks", "alarms", "watches", "aircraft", "timetables"),
    *HISTORY_TABLES,
)
# In `meta` of a backup: when a node first started on it, or "not yet".
RESTORED_KEY = "restored_us"
FLIGHTS = Schema(
    "airlane.flight-store",
    [
        (
            # `number` is the order of creation and `sequence` the order of change.
            "CREATE TABLE flights (number INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE,"
            " sequence BIGINT NOT NULL, state BIGINT NOT NULL, needs_work BIGINT NOT NULL,"
            " flexible BIGINT NOT NULL, revision BIGINT NOT NULL, launch_us BIGINT NOT NULL,"
            " keep_until_us BIGINT NOT NULL, key TEXT NOT NULL, fingerprint BLOB NOT NULL,"
            " flight BLOB NOT NULL)",
            "CREATE INDEX flights_by_key ON flights (key)",
            "CREATE INDEX flights_by_sequence ON flights (sequence)",
            "CREATE INDEX flights_with_work ON flights (number) WHERE needs_work = 1",
            "CREATE INDEX flexible_flights ON flights (launch_us) WHERE flexible = 1",
            "CREATE TABLE networks (version INTEGER PRIMARY KEY, network BLOB NOT NULL)",
            "CREATE TABLE alarms (id TEXT PRIMARY KEY, alarm BLOB NOT NULL, evidence BLOB)",
        ),
        (
            "ALTER TABLE flights ADD COLUMN asked TEXT NOT NULL DEFAULT ''",
            "CREATE TABLE watches (id TEXT PRIMARY KEY, booked_revision BIGINT NOT NULL,"
            " off_plan_since_us BIGINT NOT NULL, whereabouts BLOB NOT NULL)",
        ),
        (
            # NULL until the store has filled it in from the flight.
            "ALTER TABLE flights ADD COLUMN aircraft TEXT",
            "CREATE INDEX flights_by_aircraft ON flights (aircraft) WHERE aircraft <> ''",
            "CREATE TABLE aircraft (key TEXT PRIMARY KEY, message BLOB NOT NULL)",
            "CREATE TABLE timetables (key TEXT PRIMARY KEY, message BLOB NOT NULL)",
        ),
        (
            *JOURNAL_TABLE_1,
            # A change has the `flight` as it then was, and a request or a refusal has a `note`.
            "CREATE TABLE events (number INTEGER PRIMARY KEY, flight_id TEXT NOT NULL,"
            " time_us BIGINT NOT NULL, mark TEXT, flight BLOB, note BLOB)",
            "CREATE INDEX events_by_flight ON events (flight_id, number)",
            # A row is a few seconds of one track. Its errors are squares, summed over time.
            "CREATE TABLE tracks (flight_id TEXT NOT NULL, written_us BIGINT NOT NULL,"
            " first_us BIGINT NOT NULL, last_us BIGINT NOT NULL, tracked_us BIGINT NOT NULL,"
            " conforming_us BIGINT NOT NULL, band BIGINT NOT NULL, horizontal_m2_us REAL NOT NULL,"
            " vertical_m2_us REAL NOT NULL, path BLOB NOT NULL,"
            " PRIMARY KEY (flight_id, written_us)) WITHOUT ROWID",
            # The history of an earlier release's flight begins as the flight was found.
            "INSERT INTO events (flight_id, time_us, mark, flight)"
            " SELECT id, 0, '', flight FROM flights WHERE state <> 0 ORDER BY number",
            "INSERT INTO journal SELECT 'flight', id, start_us, max(keep_until_us - start_us, 0),"
            " x'' FROM (SELECT *, coalesce(nullif(launch_us, 0), keep_until_us - 86400000000)"
            " AS start_us FROM flights WHERE state <> 0)",
        ),
    ],
    unchecked_tables=HISTORY_TABLES,
)
REPLICA = Schema("airlane.replica", [LOG_TABLES_1])
