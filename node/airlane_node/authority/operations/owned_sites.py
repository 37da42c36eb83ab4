"""Sites that belong to one USS. They change no airway, so they need no proof and no approval."""

import json
import logging
import math
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import TYPE_CHECKING

from airlane.v1.common_pb2 import Signed
from airlane.v1.network_pb2 import Estate, OwnedSite, SiteSettings
from airlane_core.model.errors import InvalidInputError, LimitError, NotAllowedError, RefusedError
from airlane_node.airspace.change import Change
from airlane_node.airspace.network import MAX_PADS, Junction, Network, Site
from airlane_node.authority.operations import membership, rules
from airlane_node.authority.state.transaction import Transaction
from airlane_node.ledger.network_wire import junction_message, site_message, with_owned_sites

if TYPE_CHECKING:
    from airlane_node.survey.record import Survey

MAX_OWNED_SITES = 1_000
_ID_PREFIX = "own-"
_Place = tuple[float, float]
_log = logging.getLogger(__name__)


@lru_cache(maxsize=2)
def parsed_survey(text: str | None) -> "Survey":
    """Slow the first time, so call it beside the writer."""
    from airlane_node.survey.record import Survey, survey_from  # large, and seldom needed

    return survey_from(json.loads(text)) if text else Survey()


def get_ready(network: Network, survey_text: str | None) -> None:
    """At the start, so that the first site on a city network is placed as quickly as the next."""
    if network.chart and survey_text:
        from airlane_node.survey import pad_room, pads  # noqa: F401

        with suppress(RefusedError):  # it is said again to whoever asks for a site
            pad_room.pad_room(network, parsed_survey(survey_text))


def set_site(transaction: Transaction, uss: str, wanted: SiteSettings, survey: "Survey") -> str:
    """Returns its id. Asking again for what it already has changes nothing."""
    from airlane_node.survey.sites import check_name

    network, estate = transaction.ledger.network, transaction.estates.of(uss)
    if not (network.chart and network.origin):
        raise RefusedError("only a city network has owned sites; propose a public one instead")
    check_name(name := " ".join(wanted.name.split()))
    site_id = _ID_PREFIX + rules.fingerprint(uss, name.casefold()).hex()[:12]
    site = next((it for it in estate.sites if it.site.id == site_id), None)
    if site is None:
        if any(it.name.casefold() == name.casefold() for it in network.sites.values()):
            raise InvalidInputError(f"the network already has a public site named {name!r}")
        if len(estate.sites) >= MAX_OWNED_SITES:
            raise LimitError(f"a USS may own at most {MAX_OWNED_SITES:,} sites")
        site = estate.sites.add(owner=uss)
    if wanted.HasField("guests"):
        guests = (
            membership.require_member(transaction.ledger, it).name for it in wanted.guests.names
        )
        site.guests[:] = sorted(set(guests) - {uss})
    point_m = site.east_m, site.north_m
    if wanted.HasField("latitude_deg") and wanted.HasField("longitude_deg"):
        point_m = network.origin.to_metres(wanted.latitude_deg, wanted.longitude_deg)
    elif wanted.HasField("latitude_deg") or wanted.HasField("longitude_deg") or not site.junctions:
        raise InvalidInputError(f"the site {name!r} needs a latitude and a longitude")
    pads = wanted.pads if wanted.HasField("pads") else len(site.site.pads) or 1
    if not 1 <= pads <= MAX_PADS:
        raise InvalidInputError(f"a site has 1 to {MAX_PADS} pads, not {pads}")
    if (point_m, pads) != ((site.east_m, site.north_m), len(site.site.pads)):
        site.east_m, site.north_m = point_m
        site.site.id, site.site.name = site_id, name
        _place(transaction, site, pads, survey)
    _save(transaction, estate)
    return site_id


def _place(transaction: Transaction, site: OwnedSite, pads: int, survey: "Survey") -> None:
    from airlane_node.survey.pads import place_site

    if not survey.band_m:
        raise RefusedError(
            "the authority has no survey, so it cannot place pads clear of buildings; its "
            "administrator can give it one"
        )
    # Where its pads land, or that they cannot, says where a rival's are.
    transaction.budgets.require_some(site.owner)
    transaction.budgets.spend(site.owner, rules.fingerprint(site, str(pads)), transaction.now_us)
    others = [it for it in transaction.estates.all_sites() if it.site.id != site.site.id]
    network = with_owned_sites(transaction.ledger.network, others)
    placed, junctions = place_site(
        network, survey, site.site.id, site.site.name, (site.east_m, site.north_m), pads
    )
    site.site.CopyFrom(site_message(placed))
    del site.junctions[:]
    site.junctions.extend(map(junction_message, junctions))


def remove_site(transaction: Transaction, uss: str, site_id: str) -> None:
    estate = transaction.estates.of(uss)
    for site in [it for it in estate.sites if it.site.id == site_id]:
        estate.sites.remove(site)
    _save(transaction, estate)


def _save(transaction: Transaction, estate: Estate) -> None:
    if estate != transaction.estates.of(estate.uss):
        estate.changed_us = max(transaction.now_us, estate.changed_us + 1)
        transaction.estates.save(estate.uss, transaction.entry.sign(estate))


def take_back(transaction: Transaction, uss: str, signed: Signed) -> None:
    """An estate that the authority lost in a restore. A site keeps its place if that is free."""
    estate = transaction.ledger.trust.open(signed, Estate)
    if estate.uss != uss:
        raise NotAllowedError("a member can give back only its own sites")
    # Its pads are not checked again, so a stolen key must not vouch for them.
    is_revoked = signed.key_id in transaction.ledger.trust.revoked_keys
    if is_revoked or estate.changed_us <= transaction.estates.of(uss).changed_us:
        return
    transaction.estates.save(uss, signed)
    taken = _pads_since(transaction, estate.changed_us)
    for site in list(estate.sites):
        if _is_near(transaction.ledger.network, _places_of([site]), taken):
            _log.warning("%s has lost the site %s: its place was given again", uss, site.site.id)
            estate.sites.remove(site)
    _save(transaction, estate)


def _pads_since(transaction: Transaction, time_us: int) -> list[_Place]:
    """Those that may have been placed since. Any other that is in the way has since been moved."""
    estates, network = transaction.estates, transaction.ledger.network
    owned = estates.all_sites()
    later = {uss for uss in {it.owner for it in owned} if estates.of(uss).changed_us > time_us}
    places = _places_of([it for it in owned if it.owner in later])
    if transaction.ledger.signed_network.signed_us > time_us:
        places += (point[:2] for side in network.pads_at for point in side)
    return places


def _places_of(sites: Sequence[OwnedSite]) -> list[_Place]:
    return [(pad.east_m, pad.north_m) for it in sites for pad in it.junctions]


def _is_near(network: Network, places: list[_Place], others: list[_Place]) -> bool:
    return any(math.dist(a, b) < network.rules.spacing_m for a in places for b in others)


def require_public_ids(network: Network, ids: Sequence[str]) -> None:
    if network.chart and any(it.startswith(_ID_PREFIX) for it in ids):
        raise InvalidInputError(f"ids that begin with {_ID_PREFIX!r} are for owned sites")


def require_room(network: Network, change: Change, owned: Sequence[OwnedSite]) -> None:
    """For a change that an administrator is about to approve, and the network that it makes."""
    added: list[Junction | Site] = [*change.junctions, *change.sites]
    require_public_ids(network, [it.id for it in added])
    taken = _places_of(owned)
    for site in change.sites:
        places = [network.junctions[name].point[:2] for pads in site.all_pads for name in pads]
        if _is_near(network, places, taken):
            raise RefusedError(f"site {site.id!r} is too near a site that a USS owns")
