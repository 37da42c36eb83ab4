"""A profile: one file with a server's address, a certificate and key, and the trust roots."""

import re
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path

from airlane_core.encoding.documents import Document, write_document
from airlane_core.encoding.files import MIB, read_json
from airlane_core.model.errors import InvalidInputError
from airlane_core.trust.roots import TRUST_FORMAT, Trust

PROFILE_FORMAT = "airlane.profile/1"
AUTHORITY_SERVER_NAME = "authority.airlane"
_ADDRESS = re.compile(r"(\[[0-9A-Fa-f:.]{2,45}\]|[A-Za-z0-9._-]{1,253}):([0-9]{1,5})")
_RESOLVER_NAMES = ("unix", "unix-abstract", "dns", "ipv4", "ipv6", "xds", "vsock")


def uss_server_name(member: str) -> str:
    return f"{member}.uss.airlane"


def split_address(address: str) -> tuple[str, int]:
    """Only host:port, as gRPC would take other forms to mean local sockets or other resolvers."""
    found = _ADDRESS.fullmatch(address)
    if not found or int(found[2]) > 65_535 or found[1].lower() in _RESOLVER_NAMES:
        raise InvalidInputError(f"{address!r:.80} is not an address; write it as host:port")
    return found[1], int(found[2])


@dataclass(frozen=True, slots=True)
class Profile:
    address: str
    # The name in the server's certificate. It ties the connection to one member, not to one host.
    server_name: str
    certificate_pem: str = field(repr=False)
    key_pem: str = field(repr=False)
    trust: Trust = field(repr=False)

    @classmethod
    def load(cls, source: "str | PathLike[str] | Profile") -> "Profile":
        if isinstance(source, Profile):
            return source
        document = Document.read(Path(source), PROFILE_FORMAT)
        return cls(
            document.text("address"),
            document.text("server_name"),
            document.text("certificate"),
            document.text("key"),
            Trust.from_document(document.part("trust", TRUST_FORMAT)),
        )

    def save(self, path: Path) -> None:
        document = {
            "format": PROFILE_FORMAT,
            "address": self.address,
            "server_name": self.server_name,
            "certificate": self.certificate_pem,
            "key": self.key_pem,
            "trust": self.trust.to_document(),
        }
        write_document(path, document, private=True)


def trust_of(source: "str | PathLike[str] | Profile") -> Trust:
    """From a profile or, for someone who has none, the federation's public trust file."""
    if not isinstance(source, Profile):
        document = read_json(Path(source), MIB)
        if isinstance(document, dict) and document.get("format") == TRUST_FORMAT:
            return Trust.load(Path(source))
    return Profile.load(source).trust
