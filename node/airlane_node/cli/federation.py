"""`airlane-node federation` and `enrol`."""

from contextlib import suppress
from dataclasses import asdict
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from airlane_core.display.option_groups import with_option_groups
from airlane_core.display.terminal import (
    JsonFlag,
    new_app,
    print_json,
    print_result,
    print_table,
    say,
)
from airlane_core.encoding.files import check_writable
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.times import format_time
from airlane_node.cli.sources import (
    NetworkFile,
    PrivacyChoice,
    StreetOptions,
    StreetsFile,
    surveyed_network,
)
from airlane_node.disclosure import Privacy, shown_to_rivals


class RoleChoice(StrEnum):
    USS = "uss"
    CLIENT = "client"
    ADMIN = "admin"
    AUTHORITY = "authority"
    FEED = "feed"
    EMERGENCY = "emergency"
    REGULATOR = "regulator"


Folder = Annotated[Path, typer.Argument(metavar="DIR")]
Name = Annotated[
    str, typer.Option(help="The name of the member or other body; for a client, its USS's.")
]
RoleOption = Annotated[RoleChoice, typer.Option(case_sensitive=False, help="Its role.")]
OwnFolder = Annotated[Path, typer.Option("--dir", metavar="DIR", help="Where the private key is.")]

app = new_app("Create a federation and manage its keys.")
enrol = new_app("Enrol a member, or renew its certificate: request, approve, accept.")


def report(as_json: bool, **facts: object) -> None:
    document = {name: it if isinstance(it, int) else str(it) for name, it in facts.items()}
    lines = (f"{name.replace('_', ' ')}: {value}" for name, value in facts.items())
    print_result(as_json, document, *lines)


@app.command()
@with_option_groups
def create(
    folder: Folder,
    network: NetworkFile = None,
    streets: StreetsFile = None,
    address: Annotated[str, typer.Option(help="The authority's host:port.")] = "127.0.0.1:7410",
    advertise: Annotated[
        str | None, typer.Option(help="Where members reach it, if not at --address.")
    ] = None,
    privacy: PrivacyChoice = Privacy.OPEN,
    *,
    options: StreetOptions,
    as_json: JsonFlag = False,
) -> None:
    """Make the root keys, the authority and an administrator. Default network: a 4x4 grid."""
    from airlane_node.federation.founding import create_federation

    lanes, survey = surveyed_network(network, streets, options)
    roots = create_federation(folder, lanes, address, privacy, survey(), advertise)
    _warn_if_unreachable(roots.authority_address)
    report(
        as_json,
        authority_id=roots.authority_id,
        authority_config=folder / "authority" / "authority.toml",
        admin_profile=folder / "admin" / "profile.json",
        privacy=privacy,
        what_rivals_see=shown_to_rivals(privacy),
    )


def _warn_if_unreachable(address: str) -> None:
    from airlane_node.transport.settings import is_wildcard

    if is_wildcard(address):
        say(f"warning: other hosts cannot connect to {address}; set advertise in authority.toml")


@app.command("rotate-key")
def rotate_key(
    folder: Folder,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="[default: DIR/authority/signing-key.json]")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Make a new signing key. The running authority switches to it; old signatures stay valid."""
    from airlane_node.authority.settings import SIGNING_KEY_FILE
    from airlane_node.federation.roots import Roots
    from airlane_node.ledger.signing import Signer

    signer, path = Roots.load(folder).new_signer(), out or folder / "authority" / SIGNING_KEY_FILE
    old = {}
    with suppress(InvalidInputError):
        old["old_key_id"] = Signer.load(path).key_id
    signer.save(path)
    report(as_json, key_id=signer.key_id, file=path, **old)


@app.command()
@app.command("disown-key", hidden=True)  # its released name
def revoke_key(
    folder: Folder,
    key_id: Annotated[str, typer.Argument(metavar="KEY_ID", help="The old signing key's id.")],
    from_revision: Annotated[
        int, typer.Option(min=1, max=2**62, help="The first revision that it may not sign.")
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="For `airlane admin revoke-key`.")],
    as_json: JsonFlag = False,
) -> None:
    """Write the file that revokes a stolen signing key. Earlier reservations stay valid."""
    from airlane_core.encoding.documents import write_document
    from airlane_node.federation.roots import Roots

    write_document(out, Roots.load(folder).key_revocation(key_id.strip().lower(), from_revision))
    report(as_json, file=out)


@app.command()
def certificates(folder: Folder, as_json: JsonFlag = False) -> None:
    """List every certificate that the federation has issued."""
    from airlane_node.federation.register import Register
    from airlane_node.federation.roots import Roots

    issued = Register(folder, Roots.load(folder).ca.certificate).issued
    if as_json:
        print_json({"certificates": list(map(asdict, issued))})
        return
    rows = [
        (
            it.role,
            it.name,
            ", ".join(filter(None, ["read-only" * it.read_only, it.operator])),
            it.serial or "unknown",
            it.key_fingerprint[:12],
            format_time(it.expires_us)[:10] if it.serial else "",
            "replaced" * bool(it.replaced_by),
        )
        for it in issued
    ]
    print_table(["Role", "Name", "Limits", "Serial", "Key", "Expires", ""], rows)


@enrol.command()
def request(folder: OwnFolder, role: RoleOption, name: Name, as_json: JsonFlag = False) -> None:
    """On the member's host: make a key, and a request to send to the federation."""
    from airlane_node.federation import enrolment
    from airlane_node.transport.identity import Role

    report(as_json, request=enrolment.request(folder, Role(role), name))


@enrol.command()
def approve(
    request_file: Annotated[Path, typer.Argument(metavar="REQUEST")],
    federation: Annotated[Path, typer.Option(metavar="DIR", help="The folder with roots.json.")],
    role: RoleOption,
    name: Name,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The grant to send back.")],
    days: Annotated[int, typer.Option(help="How long the certificate lasts.")] = 365,
    read_only: Annotated[
        bool, typer.Option("--read-only", help="Let a client or administrator only read.")
    ] = False,
    operator: Annotated[
        str | None, typer.Option(help="Limit a client to this operator's flights.")
    ] = None,
    renew: Annotated[
        bool, typer.Option("--renew", help="Certify a member's new key; the old one stays valid.")
    ] = False,
    replace: Annotated[
        bool, typer.Option("--replace", help="Give the name to this key, in place of older ones.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """On the host with the root keys: sign a member's request."""
    from airlane_core.encoding.documents import write_document
    from airlane_node.federation import enrolment
    from airlane_node.federation.register import Claim
    from airlane_node.transport.identity import Limits, Role, identity_of

    if renew and replace:
        raise InvalidInputError("give --renew or --replace, not both")
    check_writable(out)
    roots, limits = enrolment.roots_in(federation), Limits(read_only, operator)
    claim = Claim.REPLACE if replace else Claim.RENEW if renew else Claim.NEW
    grant = enrolment.approve(roots, request_file, Role(role), name, days, limits, claim)
    for serial in identity_of(grant["certificate"].encode()).replaced_serials:
        when = "when the new node joins, or at once " if role is RoleChoice.USS else ""
        say(f"the certificate that it replaces is revoked {when}by: airlane admin revoke {serial}")
    _warn_if_unreachable(roots.authority_address)
    write_document(out, grant)
    report(as_json, grant=out, serial=grant["serial"])


@enrol.command()
def accept(
    grant: Annotated[Path, typer.Argument(metavar="GRANT")],
    folder: OwnFolder,
    address: Annotated[
        str | None, typer.Option(help="The USS node's host:port. [default: 127.0.0.1:7411]")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """On the member's host: install the grant, and write a TOML file or a profile."""
    from airlane_core.encoding.documents import Document
    from airlane_core.trust.roots import Trust
    from airlane_node.federation import enrolment
    from airlane_node.transport.credentials import TRUST_FILE
    from airlane_node.transport.identity import identity_of

    document = Document.read(grant, enrolment.GRANT_FORMAT)
    path = enrolment.accept(folder, document, address)
    report(
        as_json,
        file=path,
        authority_id=Trust.load(folder / TRUST_FILE).authority_id,
        key_fingerprint=identity_of(document.text("certificate").encode()).key_fingerprint,
    )
