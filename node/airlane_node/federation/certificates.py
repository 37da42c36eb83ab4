"""The federation's X.509 certificates. Keys are ECDSA P-256, which every gRPC library takes."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from airlane_core.trust.profile import AUTHORITY_SERVER_NAME, uss_server_name
from airlane_node.transport.identity import (
    REPLACES,
    UNLIMITED,
    Limits,
    Role,
    subject_for,
)

ROOT_LIFE = timedelta(days=20 * 365)
DEFAULT_LIFE_DAYS = 365
# So that a member whose clock is behind accepts a new certificate or key.
BACKDATING = timedelta(days=1)


def new_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def key_pem(key: ec.EllipticCurvePrivateKey) -> bytes:
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def to_pem(signed: x509.Certificate | x509.CertificateSigningRequest) -> bytes:
    return signed.public_bytes(serialization.Encoding.PEM)


def signing_request(key: ec.EllipticCurvePrivateKey, role: Role, member: str) -> bytes:
    builder = x509.CertificateSigningRequestBuilder().subject_name(subject_for(role, member))
    return to_pem(builder.sign(key, SHA256()))


def _builder(
    subject: x509.Name, key: ec.EllipticCurvePublicKey, life: timedelta, *, is_ca: bool
) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    usage = x509.KeyUsage(not is_ca, False, False, False, False, is_ca, is_ca, False, False)
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .public_key(key)
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - BACKDATING)
        .not_valid_after(now + life)
        .add_extension(x509.BasicConstraints(is_ca, 0 if is_ca else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), critical=False)
    )


@dataclass(frozen=True, slots=True)
class CertificateAuthority:
    certificate: x509.Certificate
    key: ec.EllipticCurvePrivateKey

    @classmethod
    def create(cls, authority_id: str) -> "CertificateAuthority":
        key = new_key()
        name = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, f"airlane {authority_id}")])
        builder = _builder(name, key.public_key(), ROOT_LIFE, is_ca=True).issuer_name(name)
        return cls(builder.sign(key, SHA256()), key)

    def issue(
        self,
        key: ec.EllipticCurvePublicKey,
        role: Role,
        member: str,
        life: timedelta,
        limits: Limits = UNLIMITED,
        replaced_serials: Sequence[str] = (),
    ) -> x509.Certificate:
        """Only the key comes from a request; all else is written here."""
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key())
        builder = (
            _builder(subject_for(role, member, limits), key, life, is_ca=False)
            .issuer_name(self.certificate.subject)
            .add_extension(issuer, critical=False)
        )
        uses = [ExtendedKeyUsageOID.CLIENT_AUTH]
        if role in (Role.AUTHORITY, Role.USS):
            name = uss_server_name(member) if role is Role.USS else AUTHORITY_SERVER_NAME
            replaced = (x509.UniformResourceIdentifier(REPLACES + it) for it in replaced_serials)
            names = x509.SubjectAlternativeName([x509.DNSName(name), *replaced])
            builder = builder.add_extension(names, critical=False)
            uses.append(ExtendedKeyUsageOID.SERVER_AUTH)
        builder = builder.add_extension(x509.ExtendedKeyUsage(uses), critical=False)
        return builder.sign(self.key, SHA256())
