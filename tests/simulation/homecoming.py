"""That a cleared aircraft's way home is booked, judged by what its operator ordered."""

import math
from collections import defaultdict
from itertools import pairwise

from airlane_core.trust.reservation import HOLDING_STATES
from simulation.sky import stays_of
from support.federation import S

# The node rounds a position to the centimetre.
_SAME_PLACE_M = 0.02


class Homecoming:
    def __init__(self, run):
        self._run, self._network = run, None
        # Every landing pad that each site has had, since a flight keeps those that it has.
        self._pads = defaultdict(set)

    def note_network(self, network):
        if network is not self._network:
            self._network = network
            for site in network.sites.values():
                self._pads[site.id].update(network.junctions[it.land].point for it in site.all_pads)

    def note_owned_site(self, owned):
        names = {it.land for it in (owned.site, *owned.site.pads)}
        self._pads[owned.site.id].update(
            (it.east_m, it.north_m, it.up_m) for it in owned.junctions if it.id in names
        )

    def check(self, craft, booking):
        """`booking` is the authority's. An emergency may end at any pad, and skip the stops."""
        name, order = craft.flight.id, None if craft.may_be_diverted else craft.order
        assert booking and booking.stated.state in HOLDING_STATES, f"{name} is cleared, not booked"
        legs, ends_of = booking.legs, self._run.ends_of
        ends = [(leg.start, leg.end) if leg.start else ends_of[leg.lane] for leg in legs]
        assert craft.may_be_diverted or tuple(legs) == craft.path.legs, (
            f"{name} is cleared for a way that is not booked"
        )
        is_whole = all(a[1] == b[0] for a, b in pairwise(ends))
        is_whole &= all(a.exit_us == b.entry_us for a, b in pairwise(legs))
        home = order and (order.to_site or order.from_site)
        pads = self._pads[home] if home else set().union(*self._pads.values())
        assert is_whole and ends[-1][1] in pads, f"{name} is cleared with no way home"
        if order:
            assert len(stays_of(legs)) == len(order.stops), f"{name} is cleared with other stops"
            for stop, stay in zip(order.stops, stays_of(legs), strict=True):
                self._check_stay(name, stop, stay)

    def _check_stay(self, name, stop, stay):
        least_s, stay_s = stop.stay_s or stop.hover_s, (stay.exit_us - stay.entry_us) / S
        assert least_s <= stay_s <= (stop.max_stay_s or least_s), (
            f"{name} is cleared to stay {stay_s} s at {stop}"
        )
        if isinstance(stop.place, str):
            places = self._pads[stop.place]
        else:  # the town is flat
            places = [(*self._network.origin.to_metres(*stop.place), 0)]
        under = *stay.start[:2], stay.start[2] - (stop.hover_m or 0)
        assert any(math.dist(under, it) < _SAME_PLACE_M for it in places), (
            f"{name} is cleared to stay at {stay.start}, for {stop}"
        )
