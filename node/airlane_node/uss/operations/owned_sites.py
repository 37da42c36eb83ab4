"""The owned sites that this USS may use: its own, and those at which it is a guest."""

import asyncio
from dataclasses import dataclass

from airlane.v1 import authority_pb2 as pb
from airlane.v1.common_pb2 import Signed
from airlane.v1.flight_service_pb2 import SitePlace
from airlane.v1.network_pb2 import Estate, OwnedSite, SiteSettings
from airlane_core.encoding.wire import parse
from airlane_core.model.errors import InvalidInputError, NotAllowedError, UnavailableError
from airlane_node.airspace.network import Network, Site
from airlane_node.ledger.network_wire import junction_message, site_message
from airlane_node.transport.link import Link
from airlane_node.uss.flights.registers import folded
from airlane_node.uss.flights.store import FlightStore
from airlane_node.uss.operations.planning import atlas_of
from airlane_node.uss.replica.log_copy import Replica

# In `meta`: the authority's last listing, so that flights can be queued while it is away.
_KEY = "owned_sites"


@dataclass
class OwnedSites:
    uss: str
    store: FlightStore
    replica: Replica
    authority: Link

    def __post_init__(self) -> None:
        self._fetching = asyncio.Lock()
        stored = bytes.fromhex(self.store.database.meta(_KEY) or "")
        self._use(parse(pb.ListOwnedSitesResponse, stored))

    def _use(self, listing: pb.ListOwnedSitesResponse) -> None:
        self._listing = listing
        sites = [*parse(Estate, listing.estate.payload).sites, *listing.shared]
        self._sites = {it.site.id: it for it in sites}
        self.replica.use_owned_sites(sites)

    @property
    def estate(self) -> Signed | None:
        return self._listing.estate if self._listing.HasField("estate") else None

    async def keep_up_with(self, digest: bytes) -> None:
        if digest != self._listing.digest:
            await self._fetch()

    async def _fetch(self) -> bool:
        """True if the authority has lost a change in a restore. Joining gives that back."""
        async with self._fetching:
            listing = await self.authority.call(
                pb.ListOwnedSitesRequest(), pb.ListOwnedSitesResponse
            )
            ours, theirs = (parse(Estate, it.estate.payload) for it in (self._listing, listing))
            if is_behind := theirs.changed_us < ours.changed_us and self._can_give_back():
                listing.estate.CopyFrom(self._listing.estate)
            with self.store.if_writable():
                self.store.database.set_meta(_KEY, listing.SerializeToString().hex())
            self._use(listing)
            return is_behind

    def _can_give_back(self) -> bool:
        return self._listing.estate.key_id not in self.replica.ledger.trust.revoked_keys

    async def _require_given_back(self) -> None:
        """A change to the authority's older copy would make that the newer one."""
        if await self._fetch():
            raise UnavailableError(
                "the authority has lost a change to this USS's sites, and has yet to take it "
                "back; try again"
            )

    async def set(self, settings: SiteSettings) -> SitePlace:
        await self._require_given_back()
        network = self.replica.ledger.network
        # A trip's text is tried as an id first, so it would fly from the other site.
        if (site_id := folded(settings.name)) in network.sites:
            raise InvalidInputError(
                f"{site_id!r} is the id of the site {network.site_name(site_id)!r}, "
                "so it cannot be a name"
            )
        request = pb.AuthorityServiceSetSiteRequest(settings=settings)
        answer = await self.authority.call(request, pb.AuthorityServiceSetSiteResponse)
        await self._fetch()
        if (site := self.replica.ledger.network.sites.get(answer.id)) is None:
            raise UnavailableError(
                f"the site {settings.name!r} has just been changed; set it again"
            )
        return self.place_of(self.replica.ledger.network, site)

    async def remove(self, name: str) -> None:
        await self._require_given_back()
        network = self.replica.ledger.network
        site_id = atlas_of(network).sites.find(name, by_position=False)
        if self._sites.get(site_id, OwnedSite()).owner != self.uss:
            raise NotAllowedError(
                f"the site {network.site_name(site_id)!r} is not {self.uss}'s own"
            )
        request = pb.AuthorityServiceRemoveSiteRequest(id=site_id)
        await self.authority.call(request, pb.AuthorityServiceRemoveSiteResponse)
        await self._fetch()

    def place_of(self, network: Network, site: Site) -> SitePlace:
        owned = self._sites.get(site.id, OwnedSite())
        launch = junction_message(network.junctions[site.launch])
        return SitePlace(
            site=site_message(site), launch=launch, owner=owned.owner, guests=owned.guests
        )
