"""A node's two databases: its private flights, and its copy of the log, which can be rebuilt."""

from airlane_node.ledger.log_store import LOG_TABLES_1
from airlane_node.storage.schema import Schema

FLIGHT_TABLES = ("meta", "flights", "networks", "alarms", "watches", "aircraft", "timetables")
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
    ],
)
REPLICA = Schema("airlane.replica", [LOG_TABLES_1])
