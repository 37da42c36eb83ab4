"""Who is calling: the role and member that a federation certificate names."""

import hashlib
import re
from dataclasses import dataclass
from enum import StrEnum
from functools import lru_cache

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.types import CertificatePublicKeyTypes
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from cryptography.x509.oid import NameOID

from airlane_core.model.errors import InvalidInputError, NotAllowedError
from airlane_core.model.times import to_us

UNREADABLE_CERTIFICATE = (
    ValueError,
    TypeError,
    KeyError,
    UnsupportedAlgorithm,
    x509.InvalidVersion,
)
REPLACES = "urn:airlane:replaces:"
# A release that knows of no limits finds no role in such a certificate, and so refuses it.
_LIMITED, _READ_ONLY = " limited", "read-only"
_MEMBER_NAME = re.compile(r"[a-z0-9]([a-z0-9-]{0,38}[a-z0-9])?")


class Role(StrEnum):
    AUTHORITY = "authority"
    USS = "uss"
    CLIENT = "client"
    ADMIN = "admin"
    FEED = "feed"
    EMERGENCY = "emergency"
    REGULATOR = "regulator"


@dataclass(frozen=True, slots=True)
class Limits:
    is_read_only: bool = False
    # A client that may see and change only this operator's flights.
    operator: str | None = None

    def __bool__(self) -> bool:
        return self.is_read_only or self.operator is not None


UNLIMITED = Limits()


@dataclass(frozen=True, slots=True)
class Identity:
    role: Role
    # For a client, the USS that it belongs to.
    member: str
    serial: str
    key_fingerprint: str
    expires_us: int
    certificate: x509.Certificate
    limits: Limits = UNLIMITED

    @property
    def replaced_serials(self) -> list[str]:
        names = (it.value for it in self.certificate.extensions)
        uris = (
            uri
            for it in names
            if isinstance(it, x509.SubjectAlternativeName)
            for uri in it.get_values_for_type(x509.UniformResourceIdentifier)
        )
        return [uri.removeprefix(REPLACES) for uri in uris if uri.startswith(REPLACES)]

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


def role_and_member(subject: x509.Name) -> tuple[Role, str]:
    """Raises ValueError unless the subject names exactly one of each."""
    (role,) = subject.get_attributes_for_oid(NameOID.ORGANIZATIONAL_UNIT_NAME)
    (member,) = subject.get_attributes_for_oid(NameOID.ORGANIZATION_NAME)
    return Role(str(role.value).removesuffix(_LIMITED)), str(member.value)


def subject_for(role: Role, member: str, limits: Limits = UNLIMITED) -> x509.Name:
    values = {
        NameOID.ORGANIZATION_NAME: member,
        NameOID.ORGANIZATIONAL_UNIT_NAME: role + _LIMITED if limits else role.value,
        NameOID.TITLE: limits.is_read_only and _READ_ONLY,
        NameOID.USER_ID: limits.operator,
    }
    return x509.Name([x509.NameAttribute(oid, it) for oid, it in values.items() if it])


def _limits_in(subject: x509.Name) -> Limits:
    values = {it.oid: str(it.value) for it in subject}
    limits = Limits(values.get(NameOID.TITLE) == _READ_ONLY, values.get(NameOID.USER_ID))
    if values[NameOID.ORGANIZATIONAL_UNIT_NAME].endswith(_LIMITED) and not limits:
        raise ValueError("it has limits of a kind that this release does not know")
    return limits


def fingerprint_of(key: CertificatePublicKeyTypes) -> str:
    data = key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
    return hashlib.sha256(data).hexdigest()


@lru_cache(maxsize=4_096)
def identity_of(certificate_pem: bytes) -> Identity:
    """Read a certificate whose chain TLS has already checked."""
    try:
        certificate = x509.load_pem_x509_certificate(certificate_pem)
        role, member = role_and_member(certificate.subject)
        limits = _limits_in(certificate.subject)
        fingerprint = fingerprint_of(certificate.public_key())
    except UNREADABLE_CERTIFICATE:
        raise NotAllowedError("the certificate names no airlane role") from None
    return Identity(
        role,
        member,
        f"{certificate.serial_number:x}",
        fingerprint,
        to_us(certificate.not_valid_after_utc),
        certificate,
        limits,
    )
