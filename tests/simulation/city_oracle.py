"""What must hold on a city network besides: who hears of what, and who books where."""

import math
import re
import struct
from collections import defaultdict

import numpy as np
import shapely

from airlane.v1.authority_pb2 import ListOwnedSitesResponse
from airlane.v1.common_pb2 import AMENDMENT_KIND_LAND_BELOW
from airlane.v1.network_pb2 import Estate
from airlane.v1.reservation_pb2 import BOOKING_STATE_ENDED
from airlane_core.trust.reservation import HOLDING_STATES
from simulation.oracle import Oracle
from simulation.sky import seconds
from simulation.town import TOWER, TOWER_M, ZONE
from support.federation import S

# What every member may read: the log, and whatever passes between peers.
_PUBLIC = "PeerService", "Follow", "GetSnapshot"
_AS_TEXT = re.compile(rb"connector (from|[0-9a-f]{16})")
# A prime. A table of remainders sifts words far faster than np.isin does.
_MARKS = 1_000_003


def places_in(messages, places):
    """Those whose east and north stand side by side in the bytes, whatever the field."""
    data, found = b"".join(messages), set()
    wanted = {struct.pack("<2d", *it): it for it in places if any(it)}  # zeros are everywhere
    easts = np.frombuffer(b"".join(wanted), "<u8")[::2]
    is_east = np.zeros(_MARKS, bool)
    is_east[easts % _MARKS] = True
    for shift in range(min(8, len(data))):
        words = np.frombuffer(data, "<u8", (len(data) - shift) // 8, shift)
        for at in shift + 8 * np.flatnonzero(is_east[words % _MARKS]):
            found.add(wanted.get(data[at : at + 16]))
    return found - {None}


class CityOracle(Oracle):
    def __init__(self, run):
        super().__init__(run)
        self._public, self._said, self._heard = set(), defaultdict(set), defaultdict(set)
        self._legs, self._places, self._pads_of = set(), set(), defaultdict(set)
        # For each pad, the names of the owned sites that have had it; None for a public one.
        self._sites_at = defaultdict(set)
        # Until when a USS may use the owned site of a name, by what its owner has asked for.
        self.welcome_until_us = {}
        self._checked_us, self._networks, self._has_lost_entries = 0, None, False

    def _overhear(self, caller, service, method, message, *, is_reply):
        self.amendments.overhear(message)
        if service in _PUBLIC or method in _PUBLIC:
            self._public.add(message.SerializeToString())
        elif service == "AuthorityService":
            side = self._heard if is_reply else self._said
            side[caller.member].add(message.SerializeToString())
        if isinstance(message, ListOwnedSitesResponse):
            for site in (*Estate.FromString(message.estate.payload).sites, *message.shared):
                for pad in site.junctions:
                    self._sites_at[pad.east_m, pad.north_m].add(site.site.name)
                    self._run.pads.add((pad.east_m, pad.north_m, pad.ground_m + pad.up_m))
                self.homecoming.note_owned_site(site)

    def may_use(self, uss, pad):
        return any(
            name is None or self.welcome_until_us.get((name, uss), -math.inf) >= self._checked_us
            for name in self._sites_at[pad]
        )

    def resume(self, threats):
        super().resume(threats)
        self._checked_us = 0  # the authority could not know what an absent owner had decided
        self._has_lost_entries = any(
            it.disclosure.publishes_legs for it in self._fed.authority.authority.ledger.editions
        )
        self.check_schedule()

    def _check_separation(self, authority):
        if (networks := [it.network for it in authority.ledger.editions]) != self._networks:
            self._networks = networks
            for pad in (pad for it in networks for side in it.pads_at for pad in side):
                self._sites_at[pad[:2]].add(None)
        if authority.ledger.tip.revision != self._revision:
            for block in authority.ledger.blocks.values():
                ends_m = block.connector_ends_m[:]
                self._places.update(zip(ends_m[::3], ends_m[1::3], strict=True))
        super()._check_separation(authority)
        self._checked_us = self._fed.now()

    def _check_new_legs(self, booking, path):
        super()._check_new_legs(booking, path)
        name, uss, legs = booking.stated.id, booking.stated.uss, booking.legs
        self._legs.update(legs)
        self._places.update(end[:2] for leg in legs if leg.start for end in (leg.start, leg.end))
        # A flight keeps the pads that it has. One that was amended may begin or end elsewhere.
        pads = {it[:2] for it in map(tuple, path.points[[0, -1]].tolist()) if it in self._run.pads}
        for pad in pads - self._pads_of[name]:
            assert self.may_use(uss, pad), f"{name} of {uss} is booked at another's site"
        self._pads_of[name] |= pads
        if booking.stated.amendment.kind == AMENDMENT_KIND_LAND_BELOW:  # on whatever is there
            return
        from_s = max(path.times_s[0], path.own_from_s)
        east, north, up = path.at(np.arange(from_s, path.times_s[-1], 0.5))
        is_low = up < self._run.ground_m(east, north) + TOWER_M
        is_hit = shapely.contains_xy(TOWER, east, north) & is_low
        if path.own_from_s > -math.inf:  # a stray aircraft may have drifted through the wall
            is_hit &= ~np.logical_and.accumulate(is_hit)
        assert not (is_hit | shapely.contains_xy(ZONE, east, north)).any(), f"{name} is off limits"

    def check_schedule(self):
        """Of every leg that was ever booked, the authority keeps clear of just those still held."""
        authority, soon_us = self._fed.authority.authority, self._fed.now() + S
        held = {
            leg
            for it in authority.bookings.all()
            if it.stated.state in (*HOLDING_STATES, BOOKING_STATE_ENDED)
            for leg in it.legs
        }
        for leg in sorted(held | self._legs):
            # An open log may keep lanes whose release was in an entry that is lost.
            if leg.entry_us > soon_us and (leg.start or leg in held or not self._has_lost_entries):
                is_taken = any(leg in it.schedule for it in authority.ledger.editions)
                assert is_taken == (leg in held), (
                    f"{leg.start or leg.lane} at {seconds(leg.entry_us)} s is "
                    + ("booked, and free" if leg in held else "taken, and nobody's")
                )

    def check_settled(self):
        super().check_settled()
        self.check_schedule()
        self._run.owners.check_settled()

    def check_audits(self):
        super().check_audits()
        assert not (faults := self._fed.admin.audit().faults), faults
        assert not (shown := places_in(self._public, self._places)), f"{shown} was published"
        assert not any(map(_AS_TEXT.search, self._public)), "a connector's text was published"
        junctions = {start[:2] for start, _ in self._run.ends_of.values()}
        for uss, heard in self._heard.items():
            # Two members that plan the same trip come to the same connectors.
            # A lane that an amendment cuts short becomes a connector from its junction.
            theirs = self._places - places_in(self._said[uss], self._places) - junctions
            assert not places_in(heard, theirs), f"{uss} was told of a rival's connector"
            for name in {name for name, _ in self.welcome_until_us}:
                is_told = any(name.encode() in it for it in (*heard, *self._public))
                assert (name, uss) in self.welcome_until_us or not is_told, f"{uss} knows of {name}"
