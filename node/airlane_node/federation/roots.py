"""The federation's root keys. No server needs them, so their folder can be kept offline."""

import re
import secrets
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from airlane.v1.common_pb2 import Window
from airlane_core.encoding.documents import Document, to_base64, write_document
from airlane_core.encoding.wire import KeyRevocation
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.times import now_us, to_us
from airlane_core.trust.roots import KEY_REVOCATION_FORMAT, ROOT_KEY_ID, Trust
from airlane_node.federation import certificates
from airlane_node.ledger.signing import Signer
from airlane_node.transport.credentials import load_key

ROOTS_FORMAT = "airlane.roots/1"
ROOTS_FILE = "roots.json"


@dataclass(frozen=True, slots=True)
class Roots:
    authority_id: str
    # What new members are told to connect to.
    authority_address: str
    ca: certificates.CertificateAuthority
    root_key: Ed25519PrivateKey
    # Where they are kept, with the register of certificates.
    folder: Path | None = None

    @classmethod
    def create(cls, authority_address: str) -> "Roots":
        authority_id = secrets.token_hex(8)
        ca = certificates.CertificateAuthority.create(authority_id)
        return cls(authority_id, authority_address, ca, Ed25519PrivateKey.generate())

    @property
    def trust(self) -> Trust:
        ca_pem = certificates.to_pem(self.ca.certificate).decode()
        return Trust(self.authority_id, ca_pem, self.root_key.public_key().public_bytes_raw())

    def new_signer(self) -> Signer:
        validity = Window(
            start_us=to_us(datetime.now(UTC) - certificates.BACKDATING),
            end_us=to_us(self.ca.certificate.not_valid_after_utc),
        )
        return Signer(self.authority_id, ROOT_KEY_ID, self.root_key).endorse_new_key(validity)

    def key_revocation(self, key_id: str, from_revision: int) -> dict[str, str]:
        if not re.fullmatch("[0-9a-f]{16}", key_id):
            raise InvalidInputError(
                f"{key_id!r:.60} is not a key's id; `rotate-key` prints that of the old key"
            )
        root = Signer(self.authority_id, ROOT_KEY_ID, self.root_key)
        signed = root.sign(KeyRevocation(key_id=key_id, from_revision=from_revision), now_us())
        return {"format": KEY_REVOCATION_FORMAT, "signed": to_base64(signed.SerializeToString())}

    def save(self, folder: Path) -> None:
        document = {
            "format": ROOTS_FORMAT,
            "authority_id": self.authority_id,
            "authority_address": self.authority_address,
            "ca_certificate": self.trust.ca_certificate_pem,
            "ca_key": certificates.key_pem(self.ca.key).decode(),
            "root_key": to_base64(self.root_key.private_bytes_raw()),
        }
        write_document(folder / ROOTS_FILE, document, private=True)

    @classmethod
    def load(cls, folder: Path) -> "Roots":
        document = Document.read(folder / ROOTS_FILE, ROOTS_FORMAT)
        try:
            certificate = x509.load_pem_x509_certificate(document.text("ca_certificate").encode())
            root_key = Ed25519PrivateKey.from_private_bytes(document.binary("root_key"))
        except ValueError:
            raise InvalidInputError(f"{document.source} holds a damaged key") from None
        ca_key = load_key(document.text("ca_key").encode(), document.source)
        return cls(
            document.text("authority_id"),
            document.text("authority_address"),
            certificates.CertificateAuthority(certificate, ca_key),
            root_key,
            folder,
        )
