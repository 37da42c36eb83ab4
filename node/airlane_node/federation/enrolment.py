"""Enrolment in three steps: request, approve, accept. A private key never leaves its folder."""

from collections.abc import Mapping
from contextlib import nullcontext, suppress
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import tomlkit
from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec

from airlane_core.encoding.documents import Document, write_document
from airlane_core.encoding.files import MIB, read_bytes, read_text, write_file
from airlane_core.model.errors import InvalidInputError
from airlane_core.trust.profile import AUTHORITY_SERVER_NAME, Profile, uss_server_name
from airlane_core.trust.roots import TRUST_FORMAT, Trust
from airlane_node.authority.settings import AuthoritySettings
from airlane_node.federation import certificates
from airlane_node.federation.register import Claim, Register
from airlane_node.federation.roots import Roots
from airlane_node.transport import identity as names
from airlane_node.transport.credentials import (
    CERTIFICATE_FILE,
    KEY_FILE,
    TRUST_FILE,
    checked_identity,
    load_key,
)
from airlane_node.transport.identity import UNLIMITED, Limits, Role
from airlane_node.transport.process import folder_lock
from airlane_node.transport.settings import split_address
from airlane_node.uss.settings import UssSettings

GRANT_FORMAT = "airlane.grant/1"
REQUEST_FILE, PROFILE_FILE = "request.csr", "profile.json"
DEFAULT_NODE_ADDRESS = "127.0.0.1:7411"
MAX_LIFE_DAYS = 3_650
MAX_OPERATOR_CHARS = 200


def request(folder: Path, role: Role, member: str) -> Path:
    """Write a certificate request. An existing key is kept, which makes this a renewal."""
    names.check_member_name(member)
    if not (key_path := folder / KEY_FILE).exists():
        write_file(key_path, certificates.key_pem(certificates.new_key()), private=True)
    key = load_key(read_bytes(key_path, MIB), key_path)
    write_file(folder / REQUEST_FILE, certificates.signing_request(key, role, member))
    return folder / REQUEST_FILE


def roots_in(folder: Path) -> Roots:
    """With the address that the authority advertises now, if its settings are kept beside them."""
    roots, config = Roots.load(folder), folder / "authority" / "authority.toml"
    if config.is_file() and (address := AuthoritySettings.load(config).advertise):
        return replace(roots, authority_address=address)
    return roots


def approve(
    roots: Roots,
    request_path: Path,
    role: Role,
    member: str,
    days: int = certificates.DEFAULT_LIFE_DAYS,
    limits: Limits = UNLIMITED,
    claim: Claim = Claim.NEW,
) -> dict[str, Any]:
    """The approver states the role and name too, so that a request cannot award itself either."""
    if not 1 <= days <= MAX_LIFE_DAYS:
        raise InvalidInputError(f"a certificate lasts 1 to {MAX_LIFE_DAYS} days, not {days}")
    _check_limits(role, limits)
    try:
        asked = x509.load_pem_x509_csr(read_text(request_path, MIB).encode())
        asked_role, asked_member = names.role_and_member(asked.subject)
        key = asked.public_key()
        if not asked.is_signature_valid or not isinstance(key, ec.EllipticCurvePublicKey):
            raise ValueError
    except (ValueError, x509.InvalidVersion, UnsupportedAlgorithm):
        raise InvalidInputError(f"{request_path} is not a valid enrolment request") from None
    if (asked_role, asked_member) != (role, names.check_member_name(member)):
        raise InvalidInputError(
            f"{request_path} asks to be {asked_role} {asked_member!r:.60}, not {role} {member!r}"
        )
    assert roots.folder
    with folder_lock(roots.folder):
        register = Register(roots.folder, roots.ca.certificate)
        replaced = register.displaced_by(role, member, names.fingerprint_of(key), claim)
        limits = register.with_limits_kept(role, names.fingerprint_of(key), limits)
        serials = [it.serial for it in replaced if it.serial]
        certificate = roots.ca.issue(key, role, member, timedelta(days=days), limits, serials)
        register.add(names.identity_of(certificates.to_pem(certificate)), replaced)
    return {
        "format": GRANT_FORMAT,
        "serial": f"{certificate.serial_number:x}",
        "certificate": certificates.to_pem(certificate).decode(),
        "authority_address": roots.authority_address,
        "trust": roots.trust.to_document(),
    }


def _check_limits(role: Role, limits: Limits) -> None:
    if limits.is_read_only and role not in (Role.CLIENT, Role.ADMIN):
        raise InvalidInputError("only a client or an administrator can be read-only")
    if (operator := limits.operator) is not None:
        if role is not Role.CLIENT:
            raise InvalidInputError("only a client can be limited to one operator")
        if not (0 < len(operator) <= MAX_OPERATOR_CHARS and operator.isprintable()):
            raise InvalidInputError(
                f"the operator's name must be 1 to {MAX_OPERATOR_CHARS} printable characters"
            )


def accept(folder: Path, grant: Document, address: str | None = None) -> Path:
    """Install a grant, and return the profile or TOML file to use. A renewal keeps the settings.

    `address` is where a USS node is reached: the node itself, or a client's node.
    """
    trust = Trust.from_document(grant.part("trust", TRUST_FORMAT))
    certificate_pem, key_pem = grant.text("certificate"), read_bytes(folder / KEY_FILE, MIB)
    key = load_key(key_pem, folder / KEY_FILE)
    who = checked_identity(certificate_pem.encode(), key, trust, grant.source)
    authority_address = grant.text("authority_address")
    if address:
        split_address(address)
    if (folder / TRUST_FILE).exists() and (
        Trust.load(folder / TRUST_FILE).roots_document() != trust.roots_document()
    ):
        raise InvalidInputError(f"{folder} already belongs to another federation")
    write_document(folder / TRUST_FILE, trust.to_document())
    write_file(folder / CERTIFICATE_FILE, certificate_pem)
    values: dict[str, str | list[str]]
    if who.role is Role.USS:
        address = address or DEFAULT_NODE_ADDRESS
        values = {"format": UssSettings.FORMAT, "listen": address, "authority": [authority_address]}
        return _write_once(folder / "uss.toml", values)
    if who.role is Role.AUTHORITY:
        values = {"format": AuthoritySettings.FORMAT, "listen": address or authority_address}
        return _write_once(folder / "authority.toml", values)
    path = folder / PROFILE_FILE
    server_name, default = uss_server_name(who.member), DEFAULT_NODE_ADDRESS
    if who.role in (Role.ADMIN, Role.FEED, Role.EMERGENCY, Role.REGULATOR):
        server_name, default = AUTHORITY_SERVER_NAME, authority_address
    if path.exists():
        with suppress(InvalidInputError) if address else nullcontext():
            earlier = Profile.load(path)
            trust, default = earlier.trust, earlier.address  # with what it knows to be withdrawn
    address = address or default
    Profile(address, server_name, certificate_pem, key_pem.decode(), trust).save(path)
    return path


def enrol_here(
    roots: Roots, folder: Path, role: Role, member: str, address: str | None = None
) -> Path:
    """All three steps, for a member on the same machine as the roots."""
    grant = approve(roots, request(folder, role, member), role, member, claim=Claim.RENEW)
    (folder / REQUEST_FILE).unlink()
    return accept(folder, Document(grant, GRANT_FORMAT, "the grant"), address)


def _write_once(path: Path, values: Mapping[str, str | list[str]]) -> Path:
    if not path.exists():
        write_file(path, tomlkit.dumps(values), private=True)
    return path
