"""Who is calling: the role and member that a federation certificate names."""

import hashlib
import re
from dataclasses import dataclass
from enum import StrEnum
from functools import lru_cache

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from cryptography.x509.oid import NameOID

from airlane_client.model.errors import InvalidInputError, NotAllowedError
from airlane_client.model.times import to_us

UNREADABLE_CERTIFICATE = (
    ValueError,
    TypeError,
    KeyError,
    UnsupportedAlgorithm,
    x509.InvalidVersion,
)
_MEMBER_NAME = re.compile(r"[a-z0-9]([a-z0-9-]{0,38}[a-z0-9])?")


class Role(StrEnum):
    AUTHORITY = "authority"
    USS = "uss"
    CLIENT = "client"
    ADMIN = "admin"


@dataclass(frozen=True, slots=True)
class Identity:
    role: Role
    # For a client, the USS that it belongs to.
    member: str
    serial: str
    key_fingerprint: str
    expires_us: int
    certificate: x509.Certificate

    @property
    def counted_as(self) -> str:
        """A USS has one set of limits, whatever certificates it uses."""
        return f"uss {self.member}" if self.role is Role.USS else self.serial


def check_member_name(name: str) -> str:
    if not _MEMBER_NAME.fullmatch(name):
        raise InvalidInputError(
            f"the name {name!r:.60} must be 1 to 40 lower-case letters, digits or inner hyphens"
        )
    return name


def uss_server_name(member: str) -> str:
    return f"{member}.uss.airlane"


def role_and_member(subject: x509.Name) -> tuple[Role, str]:
    """Raises ValueError unless the subject names exactly one of each."""
    (role,) = subject.get_attributes_for_oid(NameOID.ORGANIZATIONAL_UNIT_NAME)
    (member,) = subject.get_attributes_for_oid(NameOID.ORGANIZATION_NAME)
    return Role(str(role.value)), str(member.value)


@lru_cache(maxsize=4_096)
def identity_of(certificate_pem: bytes) -> Identity:
    """Read a certificate whose chain TLS has already checked."""
    try:
        certificate = x509.load_pem_x509_certificate(certificate_pem)
        role, member = role_and_member(certificate.subject)
        key = certificate.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
    except UNREADABLE_CERTIFICATE:
        raise NotAllowedError("the certificate names no airlane role") from None
    return Identity(
        role,
        member,
        f"{certificate.serial_number:x}",
        hashlib.sha256(key).hexdigest(),
        to_us(certificate.not_valid_after_utc),
        certificate,
    )
