"""A server's own certificate and key, taken up again whenever their files change."""

import logging
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from airlane_core.encoding.files import MIB, read_bytes
from airlane_core.model.errors import AirlaneError, InvalidInputError
from airlane_core.model.times import format_time, now_us
from airlane_core.trust.profile import Profile
from airlane_core.trust.roots import Trust
from airlane_node.storage.stalls import call_storage
from airlane_node.transport.identity import UNREADABLE_CERTIFICATE, Identity, Role, identity_of

CERTIFICATE_FILE, KEY_FILE, TRUST_FILE = "certificate.pem", "key.pem", "trust.json"
_log = logging.getLogger(__name__)


def load_key(pem: bytes, source: object) -> ec.EllipticCurvePrivateKey:
    try:
        key = load_pem_private_key(pem, password=None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, ec.EllipticCurvePrivateKey):
        raise InvalidInputError(f"{source} is not an unencrypted elliptic-curve key in PEM")
    return key


def checked_identity(
    certificate_pem: bytes, key: ec.EllipticCurvePrivateKey, trust: Trust, source: object
) -> Identity:
    try:
        identity = identity_of(certificate_pem)
        authority = x509.load_pem_x509_certificate(trust.ca_certificate_pem.encode())
        identity.certificate.verify_directly_issued_by(authority)
    except (AirlaneError, InvalidSignature, *UNREADABLE_CERTIFICATE):
        raise InvalidInputError(f"{source} is not a certificate of this federation") from None
    if identity.certificate.public_key() != key.public_key():
        raise InvalidInputError(f"{source} was not issued for the key in this folder")
    if identity.expires_us < now_us():
        raise InvalidInputError(f"{source} expired at {format_time(identity.expires_us)}; renew it")
    return identity


class Credentials:
    def __init__(self, folder: Path, role: Role) -> None:
        self.certificate_path, self.key_path = folder / CERTIFICATE_FILE, folder / KEY_FILE
        self.trust = Trust.load(folder / TRUST_FILE)
        self._role = role
        self._member: str | None = None
        self._adopt(*self._read())

    def _read(self) -> tuple[bytes, bytes]:
        return read_bytes(self.certificate_path, MIB), read_bytes(self.key_path, MIB)

    def _adopt(self, certificate_pem: bytes, key_pem: bytes) -> None:
        key = load_key(key_pem, self.key_path)
        identity = checked_identity(certificate_pem, key, self.trust, self.certificate_path)
        if identity.role is not self._role:
            raise InvalidInputError(
                f"{self.certificate_path} has the role {identity.role}, not {self._role}"
            )
        if self._member not in (None, identity.member):
            raise InvalidInputError(
                f"{self.certificate_path} is {identity.member}'s, not {self._member}'s"
            )
        self._member = identity.member
        self.identity, self.key, self.pems = identity, key, (certificate_pem, key_pem)

    def refresh(self) -> None:
        """Raises while a renewal is wrong or half finished; the old certificate stays in use."""
        try:
            if (found := call_storage("the disk", self._read)) != self.pems:
                self._adopt(*found)
                _log.info("took up a new certificate, serial %s", self.identity.serial)
        except AirlaneError as error:
            raise InvalidInputError(f"kept the old certificate: {error}") from None

    def profile(self, address: str, server_name: str) -> Profile:
        certificate_pem, key_pem = self.pems
        return Profile(address, server_name, certificate_pem.decode(), key_pem.decode(), self.trust)
