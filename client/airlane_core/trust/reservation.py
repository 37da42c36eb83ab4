"""A signed reservation, and the file that lets anyone check it offline."""

from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

from airlane.v1 import common_pb2, reservation_pb2
from airlane.v1.common_pb2 import Signed
from airlane_core.encoding.documents import Document, to_base64, write_document
from airlane_core.encoding.files import MIB
from airlane_core.encoding.wire import enum_words, legs_from, parse
from airlane_core.model.errors import VerificationError
from airlane_core.model.legs import Leg
from airlane_core.trust.profile import Profile, trust_of
from airlane_core.trust.roots import Trust

RESERVATION_FORMAT = "airlane.reservation/1"
FLYING_STATES = frozenset(
    {reservation_pb2.BOOKING_STATE_ACTIVE, reservation_pb2.BOOKING_STATE_AT_RISK}
)
HOLDING_STATES = FLYING_STATES | {reservation_pb2.BOOKING_STATE_BOOKED}
AMENDMENT_WORDS = enum_words(common_pb2.AmendmentKind)
LOST_LINK_WORDS = enum_words(common_pb2.LostLinkAction)
_STATE_WORDS = enum_words(reservation_pb2.BookingState)


@dataclass(frozen=True, slots=True)
class Amendment:
    """How a cleared flight came by its legs."""

    # An AmendmentKind as a word, such as "go_round".
    kind: str
    # They are the old legs until this time. An aircraft that learns of them later must not take
    # them up, but keep to the old path and ask again.
    leaves_us: int
    is_emergency: bool
    # The legs begin where a nonconforming aircraft was, and those that it had flown are gone.
    begins_aloft: bool = False
    # When the flight left its pad.
    launch_us: int = 0


def amendment_of(stated: reservation_pb2.Reservation) -> Amendment | None:
    it, legs = stated.amendment, stated.legs
    if not (it.kind and legs.entry_us):
        return None
    # A later amendment keeps the first leg, and does not say so. From a pad, that goes straight up.
    ends_m = legs.connector_ends_m[:6]
    is_climb = len(ends_m) < 6 or (ends_m[:2] == ends_m[3:5] and ends_m[2] < ends_m[5])
    begins_aloft = it.is_from_position or (it.launched_us < legs.entry_us[0] and not is_climb)
    launch_us = it.launched_us if begins_aloft else legs.entry_us[0]
    kind = AMENDMENT_WORDS.get(it.kind, "unknown")
    return Amendment(kind, it.leaves_us, it.is_emergency, begins_aloft, launch_us)


@dataclass(frozen=True, slots=True)
class Reservation:
    """What the authority signed. It proves issue, not that the slot is still held."""

    id: str
    uss: str
    version: int
    state: str
    network_version: int
    signed_us: int
    legs: tuple[Leg, ...]
    signed: bytes = field(repr=False)
    # What its aircraft does if it loses its link: continue or land. Empty from an earlier release.
    lost_link: str = ""
    amendment: Amendment | None = None
    edition: int = 0

    @classmethod
    def _verified(cls, signed: Signed, trust: Trust) -> "Reservation":
        stated = trust.open(signed, reservation_pb2.Reservation)
        return cls(
            stated.id,
            stated.uss,
            stated.version,
            _STATE_WORDS.get(stated.state, "unknown"),
            stated.network_version,
            signed.signed_us,
            tuple(legs_from(stated.legs)),
            signed.SerializeToString(),
            LOST_LINK_WORDS.get(stated.lost_link, "unknown") if stated.lost_link else "",
            amendment_of(stated),
            stated.edition,
        )

    @classmethod
    def load(
        cls, path: str | PathLike[str], profile: str | PathLike[str] | Profile
    ) -> "Reservation":
        """Read and verify a saved reservation, with no network. Raises VerificationError."""
        document = Document.read(Path(path), RESERVATION_FORMAT, 8 * MIB)
        signed = parse(Signed, document.binary("signed", VerificationError))
        reservation = cls._verified(signed, trust_of(profile))
        # People read the plain fields, so those must say what was signed and nothing else.
        expected = reservation._document()
        if "lost_link" not in document.values:  # an earlier release does not write it
            expected.pop("lost_link", None)
        for name in sorted(expected.keys() | document.values.keys()):
            if expected.get(name) != document.values.get(name):
                raise VerificationError(f"{name!r:.40} in {path} is not what the authority signed")
        return reservation

    def save(self, path: str | PathLike[str]) -> None:
        write_document(Path(path), self._document())

    def _document(self) -> dict[str, Any]:
        return {
            "format": RESERVATION_FORMAT,
            "id": self.id,
            "uss": self.uss,
            "version": self.version,
            "state": self.state,
            "network_version": self.network_version,
            "signed_us": self.signed_us,
            "legs": [leg.to_document() for leg in self.legs],
            **({"lost_link": self.lost_link} if self.lost_link else {}),
            "signed": to_base64(self.signed),
        }
