"""The federation's trust roots, and the checking of what its authority signs."""

import base64
import hashlib
from collections.abc import Iterable
from functools import lru_cache
from operator import attrgetter
from pathlib import Path
from typing import Any

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from airlane.v1.common_pb2 import Signed, SigningKey
from airlane.v1.log_pb2 import Members
from airlane_core.encoding.documents import Document, to_base64
from airlane_core.encoding.wire import KeyRevocation, MessageT, parse
from airlane_core.model.errors import InvalidInputError, VerificationError

TRUST_FORMAT = "airlane.trust/1"
KEY_REVOCATION_FORMAT = "airlane.disowning/1"
ROOT_KEY_ID = "root"
# A release that knows only airlane.network/1 refuses this, and quotes up to 38 characters.
NETWORK_2_SETTINGS_TAG = "charter of network/2; upgrade airlane"
# Likewise for the statements of cities and editions, which earlier releases would misread.
CITY_TAGS = {it: f"city {it}; upgrade airlane" for it in ("charter", "network", "reservation")}
EDITION_SETTINGS_TAG = "edition charter; upgrade airlane"
_PLAIN_TAGS = dict.fromkeys([NETWORK_2_SETTINGS_TAG, EDITION_SETTINGS_TAG], "charter")
_PLAIN_TAGS |= {tag: it for it, tag in CITY_TAGS.items()}
_MAX_CACHED_KEYS = 256
_REVISION_OF = {
    **dict.fromkeys(["entry", "head", "reservation", "standing"], attrgetter("revision")),
    "snapshot": attrgetter("head.revision"),
}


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
        self._endorsed_key = lru_cache(_MAX_CACHED_KEYS)(self._open_endorsement)
        self.revoked_serials: frozenset[str] = frozenset()
        # By key id: the revision from which it is revoked, and the root's word for that.
        self.revoked_keys: dict[str, tuple[int, Signed]] = {}

    @classmethod
    def from_document(cls, document: Document) -> "Trust":
        trust = cls(
            document.text("authority_id"),
            document.text("ca_certificate"),
            document.binary("root_key"),
        )
        try:
            revocations = [
                parse(Signed, base64.b64decode(it, validate=True))
                for it in document.texts("disowned_keys")
            ]
            trust.withdraw(document.texts("revoked_serials"), revocations)
        except (ValueError, VerificationError):
            raise InvalidInputError(f"{document.source} has no valid 'disowned_keys'") from None
        return trust

    @classmethod
    def load(cls, path: Path) -> "Trust":
        return cls.from_document(Document.read(path, TRUST_FORMAT))

    def to_document(self) -> dict[str, Any]:
        withdrawn = {
            "revoked_serials": sorted(self.revoked_serials),
            "disowned_keys": [
                to_base64(signed.SerializeToString()) for _, signed in self.revoked_keys.values()
            ],
        }
        return self.roots_document() | {name: it for name, it in withdrawn.items() if it}

    def roots_document(self) -> dict[str, Any]:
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
        stated = parse(kind, signed.payload)
        if signed.key_id in self.revoked_keys and (revision_of := _REVISION_OF.get(type_tag(kind))):
            from_revision, _ = self.revoked_keys[signed.key_id]
            if revision_of(stated) >= from_revision:
                raise VerificationError(
                    f"the {type_tag(kind)} is signed by the key {signed.key_id}, which is revoked "
                    f"from revision {from_revision}"
                )
        return stated

    def open_from_root(self, signed: Signed, kind: type[MessageT]) -> MessageT:
        self._check_label(signed, kind)
        _check_signature(self._root, signed)
        return parse(kind, signed.payload)

    def withdraw(self, serials: Iterable[str], revocations: Iterable[Signed]) -> None:
        """Trust only ever shrinks, so an old or a shortened list undoes nothing."""
        for signed in revocations:
            stated = self.open_from_root(signed, KeyRevocation)
            known = self.revoked_keys.get(stated.key_id)
            if known is None or stated.from_revision < known[0]:
                copy = Signed.FromString(signed.SerializeToString())
                self.revoked_keys[stated.key_id] = stated.from_revision, copy
        self.revoked_serials |= frozenset(serials)

    def heed(self, members: Members) -> None:
        self.withdraw(members.revoked_serials, members.disowned_keys)

    def _check_label(self, signed: Signed, kind: type) -> None:
        tag = _PLAIN_TAGS.get(signed.type, signed.type)
        if tag != type_tag(kind):
            raise VerificationError(f"expected a signed {type_tag(kind)}, not {signed.type!r:.40}")
        if signed.authority_id != self.authority_id:
            raise VerificationError(
                f"the {tag} is from the authority {signed.authority_id!r:.60}, "
                f"not from {self.authority_id!r}"
            )

    def _open_endorsement(self, endorsement: bytes) -> tuple[SigningKey, Ed25519PublicKey]:
        described = self.open_from_root(parse(Signed, endorsement), SigningKey)
        return described, Ed25519PublicKey.from_public_bytes(described.public_key)


def _check_signature(key: Ed25519PublicKey, signed: Signed) -> None:
    try:
        key.verify(signed.signature, signed_bytes(signed))
    except InvalidSignature:
        tag = _PLAIN_TAGS.get(signed.type, signed.type)
        raise VerificationError(f"the signature on the {tag} is not valid") from None
