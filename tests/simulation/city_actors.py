"""What operators and planners do otherwise, or besides, on a city network."""

from dataclasses import replace

import numpy as np

from airlane.v1.network_pb2 import NetworkChange
from airlane_client import Stop, Trip
from airlane_node.layout.new_site import design_city_site
from airlane_node.ledger.network_wire import junction_message, site_message
from airlane_node.survey.sites import Place
from simulation.aircraft import OVER
from simulation.operators import Operators
from simulation.planners import Planners
from simulation.sky import closest_m, seconds, stays_of
from simulation.town import DOORS, LOTS, PUBLIC_LOT, crowded_town, degrees
from support.federation import S


def along(legs, between, **options):
    route = {"lanes": [it.lane for it in legs], "speeds_mps": [it.speed_mps for it in legs]}
    return Trip("", "", between=between, **route, **options)


def new_site(network, name, point_m):
    new = design_city_site(network, crowded_town().survey, Place(name, *degrees(point_m), pads=1))
    return NetworkChange(
        junctions=map(junction_message, new.junctions), sites=[site_message(new.site)]
    )


def _meetings(ours, theirs, rules):
    """The indices of each two positions that are too near."""
    return np.nonzero(np.linalg.norm(ours[..., None] - theirs[:, None], axis=0) < rules.spacing_m)


class CityOperators(Operators):
    def __init__(self, run):
        super().__init__(run)
        # Of flights as they were first booked, from pad to pad with no stop.
        self.routes = []

    def receive(self, member, flight):
        is_new = flight.id not in self.aircraft and flight.state == "accepted"
        if is_new and not stays_of(flight.legs):
            self.routes.append(flight.legs)
        return super().receive(member, flight)

    def _sites(self):
        owned = self._run.owners.known_to(self._rng.randrange(len(self.clients)))
        return [*self._run.network.sites, *owned]

    def _stop_at(self, site):
        """Or at a door, which may be under an airway, beside a pad, or not allowed."""
        rng = self._rng
        anywhere = rng.uniform(-450, 450), rng.uniform(-450, 450)
        place = rng.choice([site, degrees(anywhere), *map(degrees, rng.sample(DOORS, 2))])
        stay_s = rng.choice([4, 15, 40])
        terms = {"hover_s": stay_s, "hover_m": rng.choice([5, 10, 25])}
        terms = rng.choice([terms, {"stay_s": stay_s}])
        return Stop(place, max_stay_s=rng.choice([None, stay_s + 30]), **terms)

    def _member_for(self, trip):
        """One that knows all its sites, if any does."""
        stops = (it.place for it in trip.stops if isinstance(it.place, str))
        owned = {trip.from_site, trip.to_site, *stops} - {"", *self._run.network.sites}
        members = range(len(self.clients))
        able = [it for it in members if owned.issubset(self._run.owners.known_to(it))]
        return self._rng.choice(able or members)

    async def reserve_in_the_way(self, targets=None):
        """On a route that was booked before, timed to be just where another aircraft will."""
        run, rng, now_s = self._run, self._rng, seconds(self._fed.now())
        live = [it for it in self.aircraft.values() if it.flight.state not in OVER]
        if not (self.routes and (live := [it for it in targets or live if it.flight.legs])):
            return False
        craft = rng.choice(live)
        theirs = craft.flown or run.path_of(craft.flight.legs)
        their_s = np.arange(theirs.times_s[0], min(theirs.times_s[-1], now_s + 400), 2)
        for legs in rng.sample(self.routes, min(len(self.routes), 6)):
            ours = run.path_of(legs)
            our_s = np.arange(ours.times_s[0], ours.times_s[-1], 2)
            here, there = _meetings(ours.at(our_s), theirs.at(their_s), run.rules)
            in_s = their_s[there] - our_s[here] + ours.times_s[1] - now_s
            if len(in_s := in_s[in_s > 1]):
                launch_us = self._fed.now() + round(rng.choice(in_s.tolist()) * S)
                between = launch_us, launch_us + rng.choice([0, 40]) * S
                return await self.book(along(legs, between), is_aimed=bool(targets))
        return False

    def _just_ahead_s(self, path, now_s):
        """Few flights share a connector, so it falls back to where any other is about to be."""
        lates_s, soon_s = np.arange(3, 40), now_s + np.arange(1, 10)
        lates_s = lates_s[now_s - lates_s > path.times_s[1]]
        for theirs in self._run.oracle.booked().values():
            if theirs.legs != path.legs and theirs.times_s[0] < now_s < theirs.times_s[-2] - 10:
                meetings = _meetings(path.at(now_s - lates_s), theirs.at(soon_s), self._run.rules)
                if len(meetings[0]):
                    return float(self._rng.choice(lates_s[meetings[0]].tolist()))
        return super()._just_ahead_s(path, now_s)

    async def ask_for_windows(self):
        """Where the authority answers, no time that it offers is too near a flight that stands."""
        run, trip = self._run, replace(self._trip(), policy="closest")
        client = self.clients[self._member_for(trip)]
        if self.routes and self._rng.random() < 0.5:  # one route, so the answer can be checked
            trip = along(self._rng.choice(self.routes), trip.between)
        before = run.oracle.booked()
        answer = await client.windows(trip)
        # It does not disclose a stricter edition's flights, so it may offer their times.
        privacies = {it.settings.privacy for it in self._fed.authority.authority.ledger.editions}
        ignores_traffic = answer.ignores_traffic or len(privacies) > 1
        if trip.lanes and not ignores_traffic and not run.oracle.is_paused:
            run.oracle.check()
            after, path = run.oracle.booked(), run.path_of(answer.legs)
            for launch_us in (it for window in answer.windows for it in window):
                offered = path._replace(times_s=path.times_s - path.times_s[1] + seconds(launch_us))
                for name in (it for it in before if after.get(it) is before[it]):
                    apart_m = closest_m(offered, before[name], seconds(self._fed.now()))
                    assert apart_m > run.rules.spacing_m - 1e-3, (
                        f"a window and {name} come {apart_m:.1f} m apart"
                    )
        return bool(answer.windows)


class CityPlanners(Planners):
    def _some_lanes_of(self, flight):
        """One, or all that it flies of one airway."""
        if not (lanes := [leg.lane for leg in flight.legs if not leg.start]):
            return []
        lane = self._rng.choice(lanes)
        airway = [it for it in lanes if it.split("-")[0] == lane.split("-")[0]]
        return self._rng.choice([[lane], airway])

    async def close_connector(self):
        """An area that may meet no lane."""
        if not (flight := self._flown()):
            return False
        east_m, north_m, _ = self._rng.choice([leg.end for leg in flight.legs if leg.end])
        return await self._close_square(east_m, north_m, 5)

    async def add_site(self):
        name, lot = self._name("site"), self._rng.choice([*LOTS, *[PUBLIC_LOT] * 2])
        return await self._make(new_site(self._run.network, name, lot))
