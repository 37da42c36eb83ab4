"""That a cleared aircraft's way home is booked, judged by what its operator ordered."""

import math
from collections import defaultdict
from itertools import pairwise
from weakref import WeakSet

from airlane_core.trust.reservation import HOLDING_STATES
from simulation.sky import stays_of
from support.federation import S

# The node rounds a position to the centimetre.
_SAME_PLACE_M = 0.02
_CELL_RISE_M = 1.0


class Homecoming:
    def __init__(self, run):
        self._run, self._network, self._noted = run, None, WeakSet()
        # Every landing pad that each site has had, since a flight keeps those that it has.
        self._pads = defaultdict(set)
        # A flight that turns back over its launch pad lands there.
        self._launch_pads = defaultdict(set)

    def note_network(self, network):
        if network not in self._noted:
            self._network = network
            self._noted.add(network)
            for site in network.sites.values():
                self._pads[site.id].update(network.junctions[it.land].point for it in site.all_pads)
                launches = (network.junctions[it.launch].point for it in site.all_pads)
                self._launch_pads[site.id].update(launches)

    def note_owned_site(self, owned):
        points = {it.id: (it.east_m, it.north_m, it.ground_m + it.up_m) for it in owned.junctions}
        for pad in (owned.site, *owned.site.pads):
            self._pads[owned.site.id].add(points[pad.land])
            self._launch_pads[owned.site.id].add(points[pad.launch])

    def is_same_site(self, point, other):
        """An aircraft that was off its plan may have been coming down just beside a pad."""
        near_m = self._run.rules.separation_m
        sites = (it | self._launch_pads[name] for name, it in self._pads.items())
        return tuple(point) == tuple(other) or any(
            tuple(point) in pads and any(math.dist(other, it) < near_m for it in pads)
            for pads in sites
        )

    def is_on_ground(self, point):
        """A city's chart gives one height for a whole cell."""
        is_pad = any(tuple(point) in it for it in self._pads.values())
        return is_pad or point[2] <= self._run.ground_m(*point[:2]) + _CELL_RISE_M

    def check(self, craft, booking):
        """`booking` is the authority's. An emergency may end at any pad, and skip the stops."""
        name = craft.flight.id
        assert booking and booking.stated.state in HOLDING_STATES, f"{name} is cleared, not booked"
        is_amended = booking.stated.amendment.kind or not self._run.is_city
        order = None if craft.may_be_diverted and is_amended else craft.order
        legs, ends_of = booking.legs, self._run.ends_of
        ends = [(leg.start, leg.end) if leg.start else ends_of[leg.lane] for leg in legs]
        assert craft.may_be_diverted or tuple(legs) == craft.path.legs, (
            f"{name} is cleared for a way that is not booked"
        )
        is_whole = all(a[1] == b[0] for a, b in pairwise(ends))
        is_whole &= all(a.exit_us == b.entry_us for a, b in pairwise(legs))
        home = order and (order.to_site or order.from_site)
        pads = self._pads[home] if home else set().union(*self._pads.values())
        is_home = ends[-1][1] in pads
        if booking.stated.amendment.kind:
            is_home |= self.is_on_ground(ends[-1][1])
        assert is_whole and is_home, f"{name} is cleared with no way home"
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
        else:
            door = self._network.origin.to_metres(*stop.place)
            places = [(*door, self._run.ground_m(*door))]
        under = *stay.start[:2], stay.start[2] - (stop.hover_m or 0)
        rise_m = _CELL_RISE_M if self._network.has_terrain else _SAME_PLACE_M
        assert any(
            math.dist(under[:2], it[:2]) < _SAME_PLACE_M and abs(under[2] - it[2]) < rise_m
            for it in places
        ), f"{name} is cleared to stay at {stay.start}, for {stop}"
