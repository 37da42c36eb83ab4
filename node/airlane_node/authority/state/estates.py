"""The sites that each USS owns, and the survey. They are in the database, and not in the log."""

import hashlib
import secrets

from airlane.v1.authority_pb2 import ListOwnedSitesResponse
from airlane.v1.common_pb2 import Signed
from airlane.v1.network_pb2 import Estate, OwnedSite
from airlane_core.encoding.wire import parse
from airlane_node.airspace.network import Network
from airlane_node.authority.state.schema import survey_key
from airlane_node.ledger.network_wire import with_owned_sites
from airlane_node.storage.database import Database, upsert

# In `meta`. It changes with every estate and survey, so that each replica reads them again.
_STAMP_KEY = "estates"
_SAVE = upsert("estates", ["uss"], ["estate"])
_NETWORKS_KEPT = 4


def set_survey_text(database: Database, edition: int, text: str | None) -> None:
    database.set_meta(survey_key(edition), text)
    _note_change(database)


def _note_change(database: Database) -> None:
    database.set_meta(_STAMP_KEY, secrets.token_hex(8))


class Estates:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._stamp: str | None = None
        self._survey_texts: dict[int, str | None] = {}
        self._signed: dict[str, Signed] = {}
        self._estates: dict[str, Estate] = {}
        self._views: dict[Network, dict[str, Network]] = {}
        self._listings: dict[str, ListOwnedSitesResponse] = {}

    def survey_text(self, edition: int) -> str | None:
        """A city's is megabytes long, and every delivery needs it."""
        self._refresh()
        if not self._survey_texts.get(edition):
            self._survey_texts[edition] = self._database.meta(survey_key(edition))
        return self._survey_texts[edition]

    def _refresh(self) -> None:
        if (stamp := self._database.meta(_STAMP_KEY)) != self._stamp:
            rows = self._database.rows("SELECT uss, estate FROM estates ORDER BY uss")
            self._signed = {uss: parse(Signed, data) for uss, data in rows}
            self._estates = {uss: parse(Estate, it.payload) for uss, it in self._signed.items()}
            self._views, self._listings, self._stamp = {}, {}, stamp
            self._survey_texts = {}

    def of(self, uss: str) -> Estate:
        """A copy, to change and then `save`."""
        self._refresh()
        return parse(Estate, self._signed[uss].payload) if uss in self._signed else Estate(uss=uss)

    def all_sites(self) -> list[OwnedSite]:
        self._refresh()
        return [site for estate in self._estates.values() for site in estate.sites]

    def save(self, uss: str, signed: Signed) -> None:
        self._database.rows(_SAVE, [uss, signed.SerializeToString()])
        _note_change(self._database)

    def listing(self, uss: str) -> ListOwnedSitesResponse:
        """What one USS may know. Its digest says nothing of the sites that it may not use."""
        self._refresh()
        if uss not in self._listings:
            listing = ListOwnedSitesResponse(estate=self._signed.get(uss))
            listing.shared.extend(it for it in self.all_sites() if uss in it.guests)
            for site in listing.shared:
                site.guests[:] = [uss]
            if listing.ByteSize():
                listing.digest = hashlib.sha256(listing.SerializeToString()).digest()
            self._listings[uss] = listing
        return self._listings[uss]

    def network_for(self, network: Network, uss: str) -> Network:
        if not network.chart:
            return network
        self._refresh()
        if network not in self._views:
            self._views = dict([*self._views.items()][1 - _NETWORKS_KEPT :]) | {network: {}}
        if uss not in (views := self._views[network]):
            sites = [it for it in self.all_sites() if uss == it.owner or uss in it.guests]
            views[uss] = with_owned_sites(network, sites)
        return views[uss]
