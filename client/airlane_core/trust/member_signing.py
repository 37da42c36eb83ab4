"""Offers, consents and incident files, which a member signs with the key of its certificate."""

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.hashes import SHA256
from google.protobuf.message import Message

from airlane.v1.history_pb2 import IncidentStatement
from airlane.v1.trade_pb2 import MemberSigned, TradeConsent, TradeOffer
from airlane_core.encoding.wire import MessageT, parse
from airlane_core.model.errors import InvalidInputError, VerificationError
from airlane_core.model.legs import US_PER_S
from airlane_core.trust.roots import framed

MAX_OFFER_LIFE_US = 60 * US_PER_S
MAX_MOVES = 512
_TAGS: dict[type, bytes] = {
    TradeOffer: b"offer",
    TradeConsent: b"consent",
    IncidentStatement: b"incident",
}


def _signed_bytes(kind: type, authority_id: str, payload: bytes) -> bytes:
    return framed(b"airlane.member/1", _TAGS[kind], authority_id.encode(), payload)


def sign_as_member(
    statement: Message, key: ec.EllipticCurvePrivateKey, authority_id: str
) -> MemberSigned:
    payload = statement.SerializeToString()
    signature = key.sign(_signed_bytes(type(statement), authority_id, payload), ec.ECDSA(SHA256()))
    return MemberSigned(payload=payload, signature=signature)


def open_from_member(
    signed: MemberSigned, kind: type[MessageT], certificate: x509.Certificate, authority_id: str
) -> MessageT:
    key = certificate.public_key()
    try:
        if not isinstance(key, ec.EllipticCurvePublicKey):
            raise InvalidSignature
        data = _signed_bytes(kind, authority_id, signed.payload)
        key.verify(signed.signature, data, ec.ECDSA(SHA256()))
    except InvalidSignature:
        cause = "is not signed by its sender, or has been altered"
        raise VerificationError(f"the {_TAGS[kind].decode()} {cause}") from None
    return parse(kind, signed.payload, InvalidInputError)
