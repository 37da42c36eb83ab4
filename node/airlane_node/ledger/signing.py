"""Making signed statements. `airlane_core.trust.roots` checks them."""

import hashlib
from functools import cached_property
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from google.protobuf.message import Message

from airlane.v1.common_pb2 import Signed, SigningKey, Window
from airlane.v1.log_pb2 import Head
from airlane_core.encoding.documents import Document, to_base64, write_document
from airlane_core.encoding.wire import parse
from airlane_core.model.errors import InvalidInputError, VerificationError
from airlane_core.trust.roots import Trust, signed_bytes, type_tag

SIGNING_KEY_FORMAT = "airlane.signing-key/1"


class Signer:
    def __init__(
        self, authority_id: str, key_id: str, key: Ed25519PrivateKey, endorsement: bytes = b""
    ) -> None:
        self.authority_id, self.key_id = authority_id, key_id
        self._key, self._endorsement = key, endorsement

    def sign(self, statement: Message, now_us: int, tag: str = "") -> Signed:
        signed = Signed(
            type=tag or type_tag(type(statement)),
            authority_id=self.authority_id,
            key_id=self.key_id,
            signed_us=now_us,
            payload=statement.SerializeToString(),
            endorsement=self._endorsement,
        )
        signed.signature = self._key.sign(signed_bytes(signed))
        return signed

    def endorse_new_key(self, validity: Window) -> "Signer":
        """For the root key: make a signing key and vouch for it."""
        key = Ed25519PrivateKey.generate()
        public_key = key.public_key().public_bytes_raw()
        key_id = hashlib.sha256(public_key).hexdigest()[:16]
        described = SigningKey(id=key_id, public_key=public_key, validity=validity)
        endorsement = self.sign(described, validity.start_us).SerializeToString()
        return Signer(self.authority_id, key_id, key, endorsement)

    @cached_property
    def _validity(self) -> Window:
        return parse(SigningKey, parse(Signed, self._endorsement).payload).validity

    def is_valid_at(self, time_us: int) -> bool:
        return self._validity.start_us <= time_us <= self._validity.end_us

    def check(self, trust: Trust, now_us: int) -> None:
        """Refuse a key whose signatures the members would not accept."""
        if self.key_id in trust.revoked_keys:
            raise InvalidInputError(f"the signing key {self.key_id} is revoked; rotate it")
        try:
            trust.open(self.sign(Head(), now_us), Head)
        except VerificationError as error:
            raise InvalidInputError(f"the signing key cannot be used: {error}") from None

    def save(self, path: Path) -> None:
        document = {
            "format": SIGNING_KEY_FORMAT,
            "authority_id": self.authority_id,
            "key_id": self.key_id,
            "key": to_base64(self._key.private_bytes_raw()),
            "endorsement": to_base64(self._endorsement),
        }
        write_document(path, document, private=True)

    @classmethod
    def load(cls, path: Path) -> "Signer":
        document = Document.read(path, SIGNING_KEY_FORMAT)
        try:
            key = Ed25519PrivateKey.from_private_bytes(document.binary("key"))
        except ValueError:
            raise InvalidInputError(f"{path} does not hold an Ed25519 key") from None
        return cls(
            document.text("authority_id"),
            document.text("key_id"),
            key,
            document.binary("endorsement"),
        )
