"""The certificates that the roots have issued, so that no name changes hands unnoticed."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, fields
from enum import StrEnum
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature

from airlane_core.encoding.documents import Document, write_document
from airlane_core.encoding.files import MIB, read_bytes
from airlane_core.model.errors import AirlaneError, InvalidInputError, RefusedError
from airlane_node.authority.backups import ledger_of
from airlane_node.authority.settings import AuthoritySettings
from airlane_node.transport.credentials import CERTIFICATE_FILE
from airlane_node.transport.identity import (
    UNREADABLE_CERTIFICATE,
    Identity,
    Limits,
    Role,
    identity_of,
)

REGISTER_FORMAT, REGISTER_FILE = "airlane.register/1", "register.json"
# A USS may have many clients, and a federation many administrators.
_ONE_HOLDER = Role.USS, Role.AUTHORITY


class Claim(StrEnum):
    """What the approver says of a request for a name that another key may hold."""

    NEW = "new"
    RENEW = "renew"
    REPLACE = "replace"


@dataclass(slots=True)
class Issued:
    role: str
    name: str
    # These three are empty for a member that joined before there was a register.
    serial: str = ""
    key_fingerprint: str = ""
    expires_us: int = 0
    read_only: bool = False
    operator: str = ""
    replaced_by: str = ""

    @classmethod
    def of(cls, who: Identity) -> "Issued":
        limits = who.limits.is_read_only, who.limits.operator or ""
        return cls(
            who.role.value, who.member, who.serial, who.key_fingerprint, who.expires_us, *limits
        )


class Register:
    def __init__(self, folder: Path, ca: x509.Certificate) -> None:
        self._path = folder / REGISTER_FILE
        self.issued = self._read() if self._path.exists() else list(_found_in(folder, ca))

    def _read(self) -> list[Issued]:
        rows = Document.read(self._path, REGISTER_FORMAT, 64 * MIB).values.get("certificates")
        kinds = {it.name: it.type for it in fields(Issued)}
        if not isinstance(rows, list) or not all(
            isinstance(row, dict) and {name: type(it) for name, it in row.items()} == kinds
            for row in rows
        ):
            raise InvalidInputError(f"{self._path} has no valid 'certificates'")
        return [Issued(**row) for row in rows]

    def displaced_by(self, role: Role, name: str, fingerprint: str, claim: Claim) -> list[Issued]:
        """The certificates that this request would replace. Raises if it may not have the name."""
        if role not in _ONE_HOLDER:
            if claim is Claim.REPLACE:
                raise InvalidInputError(f"a {role} shares its name; revoke its old certificate")
            return []
        held = [it for it in self.issued if (it.role, it.name) == (role, name)]
        if claim is Claim.REPLACE:
            return [it for it in held if it.key_fingerprint != fingerprint and not it.replaced_by]
        current = {it.key_fingerprint for it in held if not it.replaced_by}
        if claim is Claim.NEW and held and fingerprint not in current:
            raise RefusedError(
                f"the name {name} is taken, and this request is not signed by its holder's key. "
                "Whoever has the name has its bookings. If the holder sent it, add --renew, or "
                "--replace to withdraw the older certificates too"
            )
        return []

    def with_limits_kept(self, role: Role, fingerprint: str, asked: Limits) -> Limits:
        """A key keeps its limits, so that a renewal never widens its rights unnoticed."""
        for it in reversed(self.issued):
            if (it.role, it.key_fingerprint) == (role, fingerprint):
                operator = asked.operator or it.operator or None
                return Limits(asked.is_read_only or it.read_only, operator)
        return asked

    def add(self, who: Identity, replaced: list[Issued]) -> None:
        for it in replaced:
            it.replaced_by = who.serial
        self.issued.append(Issued.of(who))
        rows = list(map(asdict, self.issued))
        write_document(self._path, {"format": REGISTER_FORMAT, "certificates": rows})


def _found_in(folder: Path, ca: x509.Certificate) -> Iterator[Issued]:
    """The first release kept no register, so it starts with what lies beside the roots."""
    named = set()
    for path in sorted(folder.glob(f"*/{CERTIFICATE_FILE}")):
        with suppress(AirlaneError, InvalidSignature, *UNREADABLE_CERTIFICATE):
            who = identity_of(read_bytes(path, MIB))
            who.certificate.verify_directly_issued_by(ca)
            named.add((who.role, who.member))
            yield Issued.of(who)
    with suppress(AirlaneError):
        ledger = ledger_of(AuthoritySettings.load(folder / "authority" / "authority.toml"))
        for member in ledger.members.members:
            if (Role.USS, member.name) not in named:
                yield Issued(Role.USS.value, member.name)
