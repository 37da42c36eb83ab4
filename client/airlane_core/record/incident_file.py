"""One flight's record, signed by its node, as a file that anyone in the federation can check."""

from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm

from airlane.v1.history_pb2 import IncidentStatement
from airlane.v1.reservation_pb2 import Reservation
from airlane.v1.trade_pb2 import MemberSigned
from airlane_core.encoding.documents import Document, to_base64, write_document
from airlane_core.encoding.files import MIB
from airlane_core.encoding.wire import parse
from airlane_core.model.errors import VerificationError
from airlane_core.model.times import to_us
from airlane_core.trust.member_signing import open_from_member
from airlane_core.trust.profile import Profile, trust_of
from airlane_core.trust.roots import Trust

INCIDENT_FORMAT = "airlane.incident/1"
MAX_INCIDENT_BYTES = 128 * MIB


@dataclass(frozen=True, slots=True)
class IncidentFile:
    """Verified. The reservations are the authority's word, and all the rest is the node's."""

    statement: IncidentStatement = field(repr=False)
    reservations: tuple[Reservation, ...] = field(repr=False)
    # A thief of the node's key could then have made the file, and dated it earlier.
    is_certificate_revoked: bool
    _document: dict[str, str] = field(repr=False)

    @classmethod
    def _verified(cls, signed: MemberSigned, certificate_pem: str, trust: Trust) -> "IncidentFile":
        certificate = _issued(certificate_pem, trust)
        statement = open_from_member(signed, IncidentStatement, certificate, trust.authority_id)
        names = {it.oid: it.value for it in certificate.subject}
        role, member = x509.NameOID.ORGANIZATIONAL_UNIT_NAME, x509.NameOID.ORGANIZATION_NAME
        if (names.get(role), names.get(member)) != ("uss", statement.uss):
            raise VerificationError(f"it is not signed by the node of {statement.uss!r:.60}")
        life = certificate.not_valid_before_utc, certificate.not_valid_after_utc
        if not to_us(life[0]) <= statement.signed_us <= to_us(life[1]):
            raise VerificationError("it is dated outside its certificate's validity")
        flight = statement.flight
        reservations = tuple(trust.open(it, Reservation) for it in flight.reservations)
        if any((it.uss, it.id) != (statement.uss, flight.id) for it in reservations):
            raise VerificationError("it holds another flight's reservation")
        document = {
            "format": INCIDENT_FORMAT,
            "uss": statement.uss,
            "flight": flight.id,
            "certificate": certificate_pem,
            "signed": to_base64(signed.SerializeToString()),
        }
        is_revoked = f"{certificate.serial_number:x}" in trust.revoked_serials
        return cls(statement, reservations, is_revoked, document)

    @classmethod
    def load(
        cls, path: str | PathLike[str], profile: str | PathLike[str] | Profile
    ) -> "IncidentFile":
        """Read and verify one, with no network. Raises VerificationError."""
        document = Document.read(Path(path), INCIDENT_FORMAT, MAX_INCIDENT_BYTES)
        signed = parse(MemberSigned, document.binary("signed", VerificationError))
        found = cls._verified(signed, document.text("certificate"), trust_of(profile))
        if found._document != document.values:
            raise VerificationError(f"{path} says other things than its node signed")
        return found

    def save(self, path: str | PathLike[str]) -> None:
        write_document(Path(path), self._document, private=True)


def _issued(certificate_pem: str, trust: Trust) -> x509.Certificate:
    try:
        certificate, root = (
            x509.load_pem_x509_certificate(it.encode())
            for it in (certificate_pem, trust.ca_certificate_pem)
        )
        certificate.verify_directly_issued_by(root)
    except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm, x509.InvalidVersion):
        raise VerificationError("its certificate is not one of this federation's") from None
    return certificate
