"""A new federation: its roots, its authority with the first log entry, and an administrator."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from airlane_core.encoding.documents import write_document
from airlane_core.model.errors import InvalidInputError
from airlane_node.airspace.network import Network
from airlane_node.airspace.proof import require_proven
from airlane_node.authority.backups import begin_log, set_survey
from airlane_node.authority.settings import SIGNING_KEY_FILE, AuthoritySettings
from airlane_node.disclosure import Privacy
from airlane_node.disclosure.privacy import settings_for
from airlane_node.federation.enrolment import enrol_here
from airlane_node.federation.roots import Roots
from airlane_node.transport.credentials import TRUST_FILE
from airlane_node.transport.identity import Role
from airlane_node.transport.settings import is_wildcard, set_setting, split_address


def create_federation(
    folder: Path,
    network: Network,
    address: str,
    privacy: Privacy = Privacy.OPEN,
    survey: dict[str, Any] | None = None,
    advertise: str | None = None,
) -> Roots:
    split_address(address)
    if advertise and is_wildcard(advertise):
        raise InvalidInputError(
            f"members cannot connect to {advertise}; advertise a host's address"
        )
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InvalidInputError(f"{folder} is not an empty folder; a federation needs a new one")
    require_proven(network)
    roots = replace(Roots.create(advertise or address), folder=folder)
    signer = roots.new_signer()
    config = enrol_here(roots, folder / "authority", Role.AUTHORITY, "authority", address)
    if advertise:
        set_setting(config, "advertise", advertise)
    settings = AuthoritySettings.load(config)
    signer.save(settings.folder / SIGNING_KEY_FILE)
    agreed = settings_for(network, privacy)
    begin_log(Path(settings.database_location), roots.trust, signer, agreed, network)
    if survey:
        set_survey(settings, survey)
    enrol_here(roots, folder / "admin", Role.ADMIN, "admin")
    write_document(folder / TRUST_FILE, roots.trust.to_document())
    roots.save(folder)  # last, so that it marks a federation that is whole
    return roots
