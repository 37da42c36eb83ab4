"""Checks of a server's host, each with what to do about it. The server may be running or not.

Nothing is changed: a database of an earlier release is read as it is, and not upgraded.
"""

import asyncio
import ctypes
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import AsyncExitStack, aclosing, closing, suppress
from pathlib import Path
from typing import Literal, NamedTuple

from airlane.v1.authority_pb2 import AuthorityServiceFollowRequest, AuthorityServiceFollowResponse
from airlane.v1.log_pb2 import Head
from airlane.v1.trust_pb2 import GetWithdrawalsRequest, GetWithdrawalsResponse
from airlane_core.encoding.files import MIB, read_text
from airlane_core.model.clock import MAX_SKEW_US
from airlane_core.model.errors import AirlaneError, NotAllowedError
from airlane_core.model.legs import US_PER_S
from airlane_core.model.times import format_time, now_us
from airlane_core.rpc.connection import Connection
from airlane_core.trust.profile import AUTHORITY_SERVER_NAME, Profile, uss_server_name
from airlane_node.authority.operations.recovery import hold_reason
from airlane_node.authority.settings import SIGNING_KEY_FILE, AuthoritySettings
from airlane_node.authority.state.schema import SCHEMA
from airlane_node.ledger.log_store import LogStore
from airlane_node.ledger.signing import Signer
from airlane_node.ledger.state import Ledger
from airlane_node.storage.database import Database
from airlane_node.storage.schema import Schema, connect
from airlane_node.storage.sqlite import SqliteDatabase
from airlane_node.transport.credentials import KEY_FILE, Credentials
from airlane_node.transport.identity import Role
from airlane_node.transport.settings import is_wildcard
from airlane_node.uss import schema as uss_schema
from airlane_node.uss.settings import FLIGHTS_FILE, REPLICA_FILE, UssSettings

_RENEW_WITHIN_US = 30 * 86_400 * US_PER_S
_NO_ROOM_BYTES, _LITTLE_ROOM_BYTES = 100 * MIB, 1_024 * MIB
_SLOW_FLUSH_S, _ANSWER_S = 0.1, 5.0
# Conformance allows an aircraft half a second, so a clock may use only a part of that.
_NOTABLE_SKEW_US = US_PER_S // 4
# What Linux's adjtimex returns for a clock that nothing keeps in step.
_TIME_ERROR = 5
_RUN_NTP = "run chrony or systemd-timesyncd on this host"
_RENEW = "renew it, as docs/certificates.md says"


class Finding(NamedTuple):
    subject: Literal["clock", "disk", "certificates", "database", "peers"]
    verdict: Literal["ok", "warning", "fault"]
    found: str
    advice: str = ""


def examine(config: Path) -> list[Finding]:
    is_authority = AuthoritySettings.FORMAT in read_text(config, MIB)
    return asyncio.run(
        Doctor((AuthoritySettings if is_authority else UssSettings).load(config)).run()
    )


class Doctor:
    def __init__(self, settings: AuthoritySettings | UssSettings) -> None:
        self._settings, self._folder = settings, settings.folder
        self._credentials: Credentials | None = None
        self._ledger: Ledger | None = None

    async def run(self) -> list[Finding]:
        found = [*_host_clock(), *self._disk(), *self._certificates(), *self._databases()]
        if self._credentials:
            for some in await asyncio.gather(*map(self._server, self._servers(self._credentials))):
                found += some
        return sorted(found, key=lambda it: it.subject)

    def _disk(self) -> Iterator[Finding]:
        try:
            free_bytes = shutil.disk_usage(self._folder).free
            with tempfile.TemporaryFile(dir=self._folder, buffering=0) as file:
                file.write(bytes(4_096))
                began_s = time.monotonic()
                os.fsync(file.fileno())
                flush_s = time.monotonic() - began_s
        except OSError as error:
            found = f"cannot write in {self._folder}: {error.strerror}"
            yield Finding("disk", "fault", found, "free some space, or run as the server's user")
            return
        room = f"{free_bytes // MIB:,} MiB are free"
        if free_bytes < _LITTLE_ROOM_BYTES:
            advice = "free some space, or lower the retention; a full disk stops bookings"
            yield Finding(
                "disk", "fault" if free_bytes < _NO_ROOM_BYTES else "warning", room, advice
            )
        elif flush_s > _SLOW_FLUSH_S:
            found = f"a flush took {flush_s * 1e3:,.0f} ms"
            yield Finding(
                "disk", "warning", found, "use a faster disk; every booking waits for one"
            )
        else:
            yield Finding("disk", "ok", f"{room}, and a flush takes {flush_s * 1e3:.1f} ms")

    def _certificates(self) -> Iterator[Finding]:
        is_authority = isinstance(self._settings, AuthoritySettings)
        try:
            self._credentials = own = Credentials(
                self._folder, Role.AUTHORITY if is_authority else Role.USS
            )
        except AirlaneError as error:
            yield Finding(
                "certificates", "fault", str(error), f"put the right file back, or {_RENEW}"
            )
            return
        expires_us = own.identity.expires_us
        found = (
            f"the certificate of {own.identity.member} lasts until {format_time(expires_us)[:10]}"
        )
        is_due = expires_us < now_us() + _RENEW_WITHIN_US
        yield Finding("certificates", "warning" if is_due else "ok", found, _RENEW * is_due)
        for path in (self._folder / KEY_FILE, self._folder / SIGNING_KEY_FILE):
            if path.exists() and path.stat().st_mode & 0o077:
                found = f"other users can read or write {path}"
                yield Finding("certificates", "warning", found, f"run chmod 600 {path}")

    def _signing_key(self, own: Credentials) -> Iterator[Finding]:
        """Once the log has said which keys are revoked."""
        advice = "run airlane-node federation rotate-key"
        try:
            (signer := Signer.load(self._folder / SIGNING_KEY_FILE)).check(own.trust, now_us())
        except AirlaneError as error:
            yield Finding("certificates", "fault", str(error), advice)
            return
        if signer.is_valid_at(now_us() + _RENEW_WITHIN_US):
            yield Finding("certificates", "ok", f"the signing key {signer.key_id} is valid")
        else:
            yield Finding(
                "certificates", "warning", "the signing key expires within 30 days", advice
            )

    def _databases(self) -> Iterator[Finding]:
        if isinstance(settings := self._settings, AuthoritySettings):
            advice = (
                "see that it is running and takes writes, or restore it as docs/backups.md says"
            )
            yield from self._database(settings.database_location, SCHEMA, self._log, advice)
            yield from self._signing_key(self._credentials) if self._credentials else ()
        elif not any((self._folder / it).exists() for it in (FLIGHTS_FILE, REPLICA_FILE)):
            yield Finding("database", "ok", "there is none yet; the first start makes it")
        else:
            advice = "restore it, as docs/backups.md says"
            yield from self._database(self._folder / FLIGHTS_FILE, uss_schema.FLIGHTS, None, advice)
            advice = (
                f"stop the node, delete {REPLICA_FILE}*, and start it; it fetches the log again"
            )
            yield from self._database(
                self._folder / REPLICA_FILE, uss_schema.REPLICA, self._log, advice
            )

    def _database(
        self,
        location: str | Path,
        schema: Schema,
        more: Callable[[Database], Iterator[Finding]] | None,
        advice: str,
    ) -> Iterator[Finding]:
        try:
            with closing(connect(location)) as database:
                is_older = len(schema.as_in(database).steps) < len(schema.steps)
                if isinstance(database, SqliteDatabase):
                    database.check_intact()
                database.require_writable()
                found = list(more(database)) if more else []
        except AirlaneError as error:
            yield Finding("database", "fault", str(error), advice)
            return
        if is_older:
            text = f"{database.name} is of an earlier release"
            yield Finding("database", "warning", text, "back it up; the next start upgrades it")
        else:
            yield Finding("database", "ok", f"{database.name} is sound")
        yield from found

    def _log(self, database: Database) -> Iterator[Finding]:
        if not self._credentials:
            return
        with database.consistent_view():
            self._ledger = ledger = (log := LogStore(database)).replay(self._credentials.trust)
            last = log.entry(ledger.tip.revision)
        if self._credentials.identity.serial in ledger.revoked_serials:
            yield Finding("certificates", "fault", "the certificate is revoked", _RENEW)
        if last and last.signed_us > now_us() + MAX_SKEW_US:
            found = (
                f"the log's last entry is dated {format_time(last.signed_us)}, which is yet to come"
            )
            yield Finding("clock", "fault", found, _RUN_NTP)
        if reason := hold_reason(database, ledger):
            yield Finding(
                "database",
                "warning",
                reason,
                "start the members' nodes, or run airlane admin resume",
            )

    def _servers(self, own: Credentials) -> Iterator[Profile]:
        """The authority's replicas, and every member. A node is among the members itself."""
        settings, members = self._settings, self._ledger.members.members if self._ledger else ()
        addresses = {it.name: it.address for it in members}
        if isinstance(settings, UssSettings):
            authority, addresses = settings.authority, addresses | settings.peers
        else:
            port = settings.listen.rpartition(":")[2]
            authority = [
                settings.advertise
                or (f"localhost:{port}" if is_wildcard(settings.listen) else settings.listen)
            ]
        yield from (own.profile(it, AUTHORITY_SERVER_NAME) for it in authority)
        yield from (own.profile(it, uss_server_name(name)) for name, it in addresses.items())

    async def _server(self, profile: Profile) -> list[Finding]:
        is_authority = profile.server_name == AUTHORITY_SERVER_NAME
        name = "the authority" if is_authority else profile.server_name.partition(".")[0]
        is_needed = is_authority and isinstance(self._settings, UssSettings)
        async with AsyncExitStack() as stack:
            stack.push_async_callback((connection := Connection(profile, _ANSWER_S)).close)
            try:
                answer = await connection.call(GetWithdrawalsRequest(), GetWithdrawalsResponse)
            except NotAllowedError as error:
                return [Finding("peers", "fault", f"{name} refuses this server: {error}", _RENEW)]
            except AirlaneError as error:
                advice = "start it, or check its address and any firewall"
                return [
                    Finding(
                        "peers", "fault" if is_needed else "warning", f"{name}: {error}", advice
                    )
                ]
            found = [
                Finding(
                    "peers",
                    "ok",
                    f"{name} answers at {profile.address}, at revision {answer.revision:,}",
                )
            ]
            if is_needed:
                with suppress(AirlaneError):  # one that is being restored signs no head
                    found.append(await _skew(connection, answer.revision))
        return found


def _host_clock() -> Iterator[Finding]:
    with suppress(AttributeError, OSError):  # only Linux can be asked
        # With all its fields zero, the call only reads.
        if ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(512)) == _TIME_ERROR:
            yield Finding(
                "clock", "warning", "the kernel says that nothing keeps it in step", _RUN_NTP
            )
        else:
            yield Finding("clock", "ok", "the kernel says that it is kept in step")


async def _skew(connection: Connection, revision: int) -> Finding:
    """By the least late of a few signed heads, as each may be half a second old."""
    request, readings_us = AuthorityServiceFollowRequest(after_revision=revision), list[int]()
    async with aclosing(connection.stream(request, AuthorityServiceFollowResponse)) as pages:
        until_s = time.monotonic() + 1.5
        async for response in pages:
            connection.profile.trust.open(response.page.head, Head)
            readings_us.append(now_us() - response.page.head.signed_us)
            if time.monotonic() > until_s:
                break
    skew_us = min(readings_us, default=0)
    found = (
        f"it is {skew_us / US_PER_S:+.2f} s from the authority's at {connection.profile.address}"
    )
    if -_NOTABLE_SKEW_US <= skew_us <= _NOTABLE_SKEW_US + US_PER_S // 2:
        return Finding("clock", "ok", found)
    verdict: Literal["fault", "warning"] = "fault" if abs(skew_us) > MAX_SKEW_US else "warning"
    return Finding("clock", verdict, found, f"{_RUN_NTP}, and on the authority's")
