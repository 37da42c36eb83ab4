"""uss.toml."""

import re
from dataclasses import dataclass, field

from airlane_core.model.errors import InvalidInputError
from airlane_node.transport.identity import check_member_name
from airlane_node.transport.settings import ServerSettings, is_wildcard, split_address

FLIGHTS_FILE, REPLICA_FILE = "flights.db", "replica.db"


@dataclass(frozen=True, kw_only=True)
class UssSettings(ServerSettings):
    FORMAT = "airlane.uss/1"

    # The authority's addresses; the node fails over between them.
    authority: list[str] = field(default_factory=list)
    # Members to ask before the signed member list is known: name = "host:port".
    peers: dict[str, str] = field(default_factory=dict)
    # If set, the fingerprints of the only client keys that are let in.
    client_keys: list[str] = field(default_factory=list)
    # How far from where it should be an aircraft may report itself. It can only tighten the
    # network's. Unset: the network's or, if that has none, separation_m / 5.
    position_tolerance_m: float = 0.0
    # "required": a cleared flight that sends no position becomes nonconforming. "optional": it only
    # gets a notice. Unset: required on a city network, and optional on the others.
    telemetry: str = ""
    # How long a flight is kept after it has landed or its window has passed.
    retention_s: float = 30 * 86_400.0
    # How long its history is kept after it has landed: its events, reservations and track.
    history_retention_s: float = 90 * 86_400.0
    # "discarded": the history has no positions, and so no times in conformance.
    tracks: str = "kept"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.authority:
            raise InvalidInputError('authority must list an address, as in ["host:7410"]')
        if self.telemetry not in ("", "required", "optional"):
            raise InvalidInputError('telemetry must be "required" or "optional"')
        if self.tracks not in ("kept", "discarded"):
            raise InvalidInputError('tracks must be "kept" or "discarded"')
        for address in [*self.authority, *self.peers.values()]:
            split_address(address)
        for name in self.peers:
            check_member_name(name)
        for key in self.client_keys:
            if not re.fullmatch(r"[0-9a-f]{64}", key):
                raise InvalidInputError(
                    f"{key!r:.80} in client_keys is not a key fingerprint as `enrol accept` "
                    "prints it: 64 lower-case hexadecimal digits"
                )
        if not self.advertise and is_wildcard(self.listen):
            raise InvalidInputError(
                f"peers cannot connect to {self.listen}; set advertise to this host's address"
            )
