"""authority.toml."""

from dataclasses import dataclass
from pathlib import Path

from airlane_node.storage.schema import is_postgres_url
from airlane_node.transport.settings import ServerSettings

SIGNING_KEY_FILE, HIGH_WATER_FILE = "signing-key.json", "high-water"


@dataclass(frozen=True, kw_only=True)
class AuthoritySettings(ServerSettings):
    FORMAT = "airlane.authority/1"

    # A SQLite file in the folder, or a PostgreSQL URL.
    database: str = "authority.db"
    # The flights that one USS may hold that have not yet landed.
    max_bookings: int = 25_000
    # Each USS's window queries in a sealed federation.
    sealed_queries_per_minute: float = 60.0
    # After a start, how long writes wait for members that may know of a longer log.
    wait_for_members_s: float = 5.0
    # How long ended flights and the log's entries are kept.
    retention_s: float = 86_400.0
    # How long the regulator's record is kept: flights, refusals, incidents, closures and look-ups.
    record_retention_s: float = 90 * 86_400.0
    snapshot_every_s: float = 3_600.0

    @property
    def database_location(self) -> str | Path:
        return self.database if is_postgres_url(self.database) else self.folder / self.database
