"""Members who set up sites of their own, share them and remove them."""

import math
from dataclasses import dataclass
from itertools import combinations

from airlane.v1.authority_pb2 import AuthorityServiceReserveRequest, SlotRequest
from airlane.v1.common_pb2 import Window
from airlane_client import NotFoundError
from airlane_node.ledger.network_wire import plan_message
from airlane_node.scheduling.placement import slot_of
from simulation.scenes import member_stub
from simulation.town import LOTS, degrees
from support.federation import S

# A copy of a request may be this late, on its way to the node and again to the authority.
_LATEST_US = 85 * S


@dataclass
class Owned:
    member: int
    name: str
    id: str = ""
    # As its owner was last told; None once it is removed.
    guests: tuple | None = None
    is_sure: bool = False
    is_busy: bool = False
    # Its place may have been given again while the authority had lost it.
    may_be_gone: bool = False
    # Until when a copy of an earlier request may still arrive, and undo a later one.
    echoes_until_us: int = 0


class Owners:
    """Each coroutine named in `KINDS` is one kind of operation."""

    KINDS = {"set_site": 3, "share_site": 4, "remove_own_site": 1, "trespass": 3}  # noqa: RUF012

    def __init__(self, run):
        self._run, self._fed, self._rng = run, run.fed, run.rng
        self._names = [f"uss-{n + 1}" for n in range(len(run.fed.nodes))]
        self._sites = [
            Owned(member, f"{kind} of {uss}")
            for member, uss in enumerate(self._names)
            for kind in ("Yard", "Shed")
        ]

    def known_to(self, member):
        """With those that it has just lost the use of."""
        welcome, lately_us = self._run.oracle.welcome_until_us, self._fed.now() - 20 * S
        uss = self._names[member]
        return [it.id for it in self._sites if it.id and welcome.get((it.name, uss), 0) > lately_us]

    def was_away(self, member):
        for site in self._sites:
            site.may_be_gone |= site.member == member

    def _some(self, *, standing):
        found = [it for it in self._sites if not it.is_busy and (it.guests is not None) >= standing]
        return self._rng.choice(found) if found else None

    def _guests_for(self, site):
        others = [it for it in self._names if it != self._names[site.member]]
        return tuple(it for it in others if self._rng.random() < 0.5)

    async def _change(self, site, guests, request):
        run, welcome = self._run, self._run.oracle.welcome_until_us
        users = () if guests is None else (self._names[site.member], *guests)
        welcome.update({(site.name, uss): math.inf for uss in users})
        site.is_busy, site.is_sure, troubles = True, False, run.troubles
        echoes_us = site.echoes_until_us
        try:
            answer = await request
        finally:
            site.is_busy = False
            if run.troubles != troubles:
                site.echoes_until_us = self._fed.now() + _LATEST_US
        site.guests, site.is_sure = guests, echoes_us < self._fed.now()
        for uss in self._names:
            if uss not in users and site.is_sure and (site.name, uss) in welcome:
                welcome[site.name, uss] = min(welcome[site.name, uss], self._fed.now())
        site.may_be_gone = False
        site.id = answer.id if answer else site.id
        return True

    async def set_site(self):
        """A new one, or one that moves."""
        if not (site := self._some(standing=False)):
            return False
        client, guests = self._run.operators.clients[site.member], self._guests_for(site)
        at, pads = degrees(self._rng.choice(LOTS)), self._rng.choice([1, 1, 2])
        return await self._change(
            site, guests, client.set_site(site.name, at=at, pads=pads, guests=guests)
        )

    async def share_site(self):
        if not (site := self._some(standing=True)):
            return False
        client, guests = self._run.operators.clients[site.member], self._guests_for(site)
        return await self._change(site, guests, client.set_site(site.name, guests=guests))

    async def remove_own_site(self):
        if not (site := self._some(standing=True)):
            return False
        client = self._run.operators.clients[site.member]
        return await self._change(site, None, client.remove_site(site.id))

    async def trespass(self):
        """A node asks for a pad that is not for it. The oracle would see the booking."""
        member, run = self._rng.randrange(len(self._names)), self._run
        routes = [
            legs
            for legs in run.operators.routes
            for pads in [(legs[0].start[:2], legs[-1].end[:2])]
            if not all(run.oracle.may_use(self._names[member], it) for it in pads)
        ]
        # Were it late, the owner might have let it in by then.
        if not routes or not run.is_quiet():
            return False
        slot = SlotRequest(
            id=self._rng.randbytes(8).hex(),
            plans=[plan_message(slot_of(self._rng.choice(routes)).plan)],
            window=Window(start_us=self._fed.now() + 20 * S, end_us=self._fed.now() + 600 * S),
        )
        request = AuthorityServiceReserveRequest(slots=[slot])
        try:
            await member_stub(self._fed, member).Reserve(request, timeout=10)
        except NotFoundError:
            return True
        return False

    def check_settled(self):
        """Each node lists what the owners were last told, and no two sites share a pad's air."""
        for member, client in enumerate(self._fed.clients):
            listed = {it.name: it for it in client.sites()}
            for site in (it for it in self._sites if it.is_sure):
                is_for_it = site.guests is not None and (
                    member == site.member or self._names[member] in site.guests
                )
                is_right = (site.name in listed) == is_for_it or (is_for_it and site.may_be_gone)
                assert is_right, f"node {member} is wrong about {site}"
        authority = self._fed.authority.authority
        network = authority.ledger.network
        pads = {it.id: it for site in authority.estates.all_sites() for it in site.junctions}
        pads |= {it: network.junctions[it] for it in network.launch_junctions}
        pads |= {it: network.junctions[it] for it in network.land_junctions}
        for one, other in combinations(pads.values(), 2):
            apart_m = math.dist((one.east_m, one.north_m), (other.east_m, other.north_m))
            assert apart_m >= network.rules.spacing_m, f"the pads {one.id} and {other.id} overlap"
