"""The federation's trust roots, and the checking of what its authority signs."""

import hashlib
from pathlib import Path
from typing import Any

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from airlane.v1.common_pb2 import Signed, SigningKey
from airlane_client.encoding.documents import Document, to_base64
from airlane_client.encoding.wire import MessageT, parse
from airlane_client.model.errors import InvalidInputError, VerificationError

TRUST_FORMAT = "airlane.trust/1"
ROOT_KEY_ID = "root"
# A release that knows only airlane.network/1 refuses this, and quotes up to 38 characters.
SECOND_CHARTER_TAG = "charter of network/2; upgrade airlane"
_MAX_CACHED_KEYS = 256


def framed(*parts: bytes) -> bytes:
    """Each part behind its length, so that no two lists of parts give the same bytes."""
    return b"".join([len(part).to_bytes(4, "big") + part for part in parts])


def signed_bytes(signed: Signed) -> bytes:
    return framed(
        b"airlane.signed/1",
        signed.type.encode(),
        signed.authority_id.encode(),
        signed.key_id.encode(),
        signed.signed_us.to_bytes(8, "big", signed=True),
        signed.payload,
    )


def hash_of(signed: Signed) -> bytes:
    return hashlib.sha256(signed_bytes(signed)).digest()


def type_tag(kind: type) -> str:
    return {"LogEntry": "entry", "SigningKey": "key"}.get(kind.__name__, kind.__name__.lower())


class Trust:
    """Signing keys come and go; each statement carries the root key's endorsement of its own."""

    def __init__(self, authority_id: str, ca_certificate_pem: str, root_key: bytes) -> None:
        self.authority_id = authority_id
        self.ca_certificate_pem = ca_certificate_pem
        try:
            self._root = Ed25519PublicKey.from_public_bytes(root_key)
        except ValueError:
            raise InvalidInputError("the trust root's key is not an Ed25519 public key") from None
        self._keys: dict[bytes, tuple[SigningKey, Ed25519PublicKey]] = {}

    @classmethod
    def from_document(cls, document: Document) -> "Trust":
        return cls(
            document.text("authority_id"),
            document.text("ca_certificate"),
            document.binary("root_key"),
        )

    @classmethod
    def load(cls, path: Path) -> "Trust":
        return cls.from_document(Document.read(path, TRUST_FORMAT))

    def to_document(self) -> dict[str, Any]:
        return {
            "format": TRUST_FORMAT,
            "authority_id": self.authority_id,
            "ca_certificate": self.ca_certificate_pem,
            "root_key": to_base64(self._root.public_bytes_raw()),
        }

    def open(self, signed: Signed, kind: type[MessageT]) -> MessageT:
        """Verify a statement, and only then parse it."""
        self._check_label(signed, kind)
        described, key = self._endorsed_key(signed.endorsement)
        if described.id != signed.key_id:
            raise VerificationError(f"the {type_tag(kind)} names a key that is not its own")
        if not described.validity.start_us <= signed.signed_us <= described.validity.end_us:
            raise VerificationError(f"the {type_tag(kind)} is dated outside its key's validity")
        _check_signature(key, signed)
        return parse(kind, signed.payload)

    def _check_label(self, signed: Signed, kind: type) -> None:
        tag = "charter" if signed.type == SECOND_CHARTER_TAG else signed.type
        if tag != type_tag(kind):
            raise VerificationError(f"expected a signed {type_tag(kind)}, not {signed.type!r:.40}")
        if signed.authority_id != self.authority_id:
            raise VerificationError(
                f"the {signed.type} is from the authority {signed.authority_id!r:.60}, "
                f"not from {self.authority_id!r}"
            )

    def _endorsed_key(self, endorsement: bytes) -> tuple[SigningKey, Ed25519PublicKey]:
        if endorsement not in self._keys:
            signed = parse(Signed, endorsement)
            self._check_label(signed, SigningKey)
            _check_signature(self._root, signed)
            described = parse(SigningKey, signed.payload)
            if len(self._keys) >= _MAX_CACHED_KEYS:
                self._keys.clear()
            key = Ed25519PublicKey.from_public_bytes(described.public_key)
            self._keys[endorsement] = described, key
        return self._keys[endorsement]


def _check_signature(key: Ed25519PublicKey, signed: Signed) -> None:
    try:
        key.verify(signed.signature, signed_bytes(signed))
    except InvalidSignature:
        raise VerificationError(f"the signature on the {signed.type} is not valid") from None
