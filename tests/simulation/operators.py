"""Operators and their aircraft. Each flies the last reservation that its operator received."""

import asyncio
import math
import re
from contextlib import suppress
from dataclasses import replace

import grpc

from airlane.v1.flight_service_pb2 import StreamTelemetryRequest, StreamTelemetryResponse
from airlane_client import AsyncClient, RefusedError, Stop, Trip, UnavailableError
from airlane_core.encoding.wire import STATE_WORDS
from airlane_core.rpc.methods import method_for
from simulation.aircraft import OFF_PLAN, OVER, Aircraft, TrackingError, high, late
from simulation.sky import seconds, stays_of
from support.federation import S


class Operators:
    """Each public coroutine is one kind of operation, and returns true if it did something."""

    def __init__(self, run):
        self._run, self._fed, self._rng = run, run.fed, run.rng
        self.clients = [
            AsyncClient(path, timeout_s=self._rng.choice([4, 30]))
            for path in self._fed.box.profiles
        ]
        self.aircraft, self._orders = {}, {}

    def order(self, trip):
        """Its purpose names it, so its flights are known however the operator hears of them."""
        trip = replace(trip, purpose=f"order {len(self._orders)}")
        return self._orders.setdefault(trip.purpose, trip)

    def receive(self, member, flight):
        assert bool(flight.notice) == bool(flight.reason), flight
        craft = self.aircraft.get(flight.id)
        if craft is None:
            craft = self.aircraft[flight.id] = self._new_aircraft(member, flight)
        craft.may_be_diverted |= flight.auto_amend
        if flight.version >= craft.flight.version:
            craft.flight = flight
            if craft.path and flight.state != "ended" and flight.legs != craft.path.legs:
                assert flight.legs, f"{flight.id} was cleared, and is now {flight.state}"
                if craft.has_link:
                    self._take_up(craft, flight)
        return craft

    def _new_aircraft(self, member, flight):
        rng, rules, order = self._rng, self._run.rules, self._orders.get(flight.purpose)
        # An altimeter's offset is taken on the pad, where the height has no error.
        size_m, lag_s = rng.uniform(0, 0.9) * rules.leeway_m, rng.uniform(-0.9, 0.9)
        error = TrackingError(size_m, lag_s * rules.tolerance_s, rng.uniform(0, 1_000))
        craft = Aircraft(member, flight, rng.random() < self._run.tracked_share, order, error)
        craft.may_be_diverted = bool(order and order.auto_amend)
        return craft

    def _take_up(self, craft, flight):
        """News after the fork is too late. Off its plan, it makes for its new route."""
        now_us, path = self._fed.now(), self._run.path_of(flight.legs)
        now_s, amendment = seconds(now_us), flight.amendment
        if amendment and now_us > amendment.leaves_us:
            return
        if not flight.deconflicted:
            path = path._replace(own_from_s=math.inf)
        near_m = self._run.rules.separation_m if path.own_from_s > now_s else 0.01
        if craft.stray or math.dist(path.at(now_s), craft.path.at(now_s)) <= near_m:
            self._fly(craft, path)
            self._run.done["amendment_flown"] += bool(amendment)

    def _fly(self, craft, path):
        craft.path, craft.stray = path, None
        self._run.oracle.took_off(craft)

    def some(self, *states, when=lambda craft: True):
        found = [
            it
            for it in self.aircraft.values()
            if it.flight.state in states and not it.is_down and when(it)
        ]
        return self._rng.choice(found) if found else None

    def is_aloft(self, craft):
        return (
            craft.path and craft.path.times_s[1] < seconds(self._fed.now()) < craft.path.times_s[-2]
        )

    def is_left_astray(self, craft):
        return craft.stray and self._fed.now() < craft.strays_until_us

    def _is_at_stop(self, craft):
        """Or about to be."""
        stays, now_us = stays_of(craft.path.legs) if craft.path else (), self._fed.now()
        return any(it.entry_us - 3 * S < now_us < it.exit_us for it in stays)

    def next_stop_in_s(self):
        paths = (it.path for it in self.aircraft.values() if it.is_conforming and it.has_link)
        waits_us = (it.entry_us - self._fed.now() for path in paths for it in stays_of(path.legs))
        return min((it / S for it in waits_us if it > 0), default=math.inf)

    def aloft_of(self, member):
        return self.some("activated", when=lambda it: it.member == member and self.is_aloft(it))

    def cleared_of(self, member):
        found = self.aircraft.values()
        return [it for it in found if it.member == member and it.path and self._launch_in_s(it) > 2]

    def _launch_in_s(self, craft):
        return (craft.flight.legs[0].entry_us - self._fed.now()) / S

    async def _change(self, craft, method, *arguments, **options):
        """Sometimes it names the version that it knows, and else whatever is current."""
        version = self._rng.choice([None, None, craft.flight.version])
        call = getattr(self.clients[craft.member], method)
        flight = await call(craft.flight.id, *arguments, version=version, **options)
        self.receive(craft.member, flight)
        return flight

    def _sites(self):
        return [it for it in self._run.network.sites if it in self._fed.network.sites]

    def _member_for(self, trip):
        return self._rng.randrange(len(self.clients))

    def _stop_at(self, site):
        stay_s = self._rng.choice([15, 30, 60])
        return Stop(site, stay_s=stay_s, max_stay_s=self._rng.choice([None, stay_s + 60]))

    def delivery(self, from_site=None, **options):
        sites = self._sites()
        from_site = from_site or self._rng.choice(sites)
        others = [it for it in sites if it != from_site]
        *stops, elsewhere = self._rng.sample(
            others, min(self._rng.choice([2, 2, 2, 3]), len(others))
        )
        ends = from_site, self._rng.choice(["", "", elsewhere])
        return self._trip(ends, stops=[*map(self._stop_at, stops)], **options)

    def _trip(self, ends=None, in_s=None, **options):
        rng = self._rng
        start_us = self._fed.now() + round((rng.uniform(1, 60) if in_s is None else in_s) * S)
        return Trip(
            *(ends or rng.sample(self._sites(), 2)),
            between=(start_us, start_us + rng.choice([0, 20, 60, 120]) * S),
            speed_mps=self._run.top_mps * rng.uniform(0.4, 0.9),
            policy=rng.choice(["closest", "closest", "earliest", "exact"]),
            auto_amend=rng.random() < 0.5,
            lost_link=rng.choice(["continue", "land"]),
            **{"flexible": rng.random() < 0.5, "alternatives": rng.random() < 0.1, **options},
        )

    async def book(self, *trips, member=None, is_aimed=False, **options):
        """The sky is kept from filling, but a trip that `is_aimed` at a rare moment has room."""
        trips = [*map(self.order, trips)]
        member = self._member_for(trips[0]) if member is None else member
        client, key = self.clients[member], self._rng.randbytes(8).hex()
        if sum(it.flight.state not in OVER for it in self.aircraft.values()) > 24 + 12 * is_aimed:
            return False
        for is_last in (False, True):
            with suppress(() if is_last else UnavailableError):
                if len(trips) > 1:
                    flights = await client.reserve_all(trips, key=key, **options)
                else:
                    flights = [await client.reserve(trips[0], key=key, **options)]
                return [self.receive(member, flight) for flight in flights]
        return False

    async def reserve(self):
        return await self.book(self._trip())

    async def deliver(self):
        trip = self.delivery()
        if self._rng.random() < 0.3:
            trip = replace(trip, arrive_by=trip.between[0] + self._rng.choice([90, 180, 300]) * S)
        booked = await self.book(trip, queue=self._rng.random() < 0.2)
        if booked and trip.arrive_by and (flight := booked[0].flight).version == 1:
            for last in stays_of(flight.legs)[-1:]:
                assert last.entry_us <= trip.arrive_by, f"{flight.id} is late at its last stop"
        return booked

    async def deliver_now(self):
        booked = await self.book(replace(self.delivery(in_s=3), policy="earliest"))
        return booked and await self.activate(booked[0])

    async def quote(self):
        trip = self.delivery()
        legs = (await self.clients[self._member_for(trip)].quote(trip)).legs
        assert len(stays_of(legs)) == len(trip.stops), "a quote has other stops"
        return True

    def _passes(self, legs):
        """Each junction and when it is there, with both pads in the midst of each stay."""
        path = self._run.path_of(legs)
        yield from zip(map(tuple, path.points[1:-1].tolist()), path.times_s[1:-1], strict=True)
        for stand in path.stands:
            yield tuple(stand.points[0].tolist()), self._rng.uniform(*stand.times_s)

    async def reserve_in_the_way(self, targets=None):
        """Timed to pass a junction just when another aircraft does."""
        run, ends = self._run, self._run.planners.favourite_trip()
        if targets:
            ends = self._rng.choice(sorted(run.network.sites)), targets[0].flight.to_site
        trip = self._trip(ends) if ends or self._rng.random() < 0.7 else self.delivery()
        passing = {}
        for craft in targets or self.aircraft.values():
            legs = craft.path.legs if craft.path else craft.flight.legs
            if legs and craft.flight.state not in OVER:
                for place, time_s in self._passes(legs):
                    passing.setdefault(place, []).append(time_s)
        legs = (await self._rng.choice(self.clients).windows(trip)).legs
        launches_us = [
            legs[0].entry_us + round((theirs_s - ours_s) * S)
            for place, ours_s in self._passes(legs)
            for theirs_s in passing.get(place, ())
        ]
        if not (launches_us := [it for it in launches_us if it > self._fed.now() + S]):
            return False
        launch_us = self._rng.choice(launches_us)
        between = launch_us, launch_us + self._rng.choice([0, 40]) * S
        trip = replace(trip, between=between, policy="closest", alternatives=False)
        return await self.book(trip, is_aimed=bool(targets))

    async def aim_at(self, craft):
        """Once its node has had time to report it."""
        await asyncio.sleep(self._rng.choice([1, 7]))
        return craft.path and await self.reserve_in_the_way([craft])

    async def queue(self):
        booked = await self.book(self._trip(in_s=40), queue=True)
        return booked and booked[0].flight.state == "queued"

    async def out_and_back(self):
        out = self._trip()
        between = out.between[0], out.between[0] + 600 * S
        back = Trip(
            out.to_site, out.from_site, between=between, speed_mps=out.speed_mps, turnaround_s=10
        )
        return await self.book(out, back)

    def _over(self, craft, **options):
        flight, launch_us = craft.flight, craft.flight.legs[0].entry_us
        speed_mps = max(leg.speed_mps for leg in flight.legs)
        options |= {"between": (launch_us, launch_us), "speed_mps": speed_mps}
        stops = craft.order.stops if craft.order else ()
        return Trip(flight.from_site, flight.to_site, stops=stops, **options)

    async def follow(self):
        """As closely as it may."""
        if not (
            craft := self.some("accepted", "activated", when=lambda it: self._launch_in_s(it) > 0)
        ):
            return False
        trip = self._over(craft)
        return await self.book(replace(trip, between=(trip.between[0], trip.between[0] + 60 * S)))

    async def take_priority(self):
        craft = self.some("accepted", when=lambda it: self._launch_in_s(it) > 2)
        return craft and await self.book(self._over(craft, priority=True), member=0)

    async def trade(self):
        craft = self.some("accepted", when=lambda it: self._launch_in_s(it) > 7)
        return craft and await self.book(self._over(craft), trade=True)

    async def book_and_clear(self, member, over=None):
        if over:
            trip = self._over(over)
            trip = replace(trip, between=(trip.between[0] - S, trip.between[0] + 5 * S))
        else:
            trip = self._rng.choice([self._trip, self.delivery])(in_s=self._rng.uniform(30, 100))
        flight = await self.clients[member].reserve(self.order(trip))
        return await self.activate(self.receive(member, flight))

    async def reschedule(self):
        craft, start_us = self.some("accepted"), self._fed.now() + self._rng.randint(2, 200) * S
        between = start_us, start_us + self._rng.choice([0, 60]) * S
        return craft and await self._change(craft, "reschedule", between=between)

    def _ready_us(self):
        return self._fed.now() + self._rng.choice([0, 0, 20, 60]) * S

    async def ready(self):
        craft = self.some("accepted", "queued", when=lambda it: not it.path)
        return craft and await self._change(craft, "ready", self._ready_us())

    def _is_stuck_on_pad(self, craft):
        """Cleared and yet to launch, or never cleared and due."""
        if craft.path:
            return craft.is_conforming and seconds(self._fed.now()) < craft.path.times_s[1]
        return bool(craft.flight.legs) and self._launch_in_s(craft) < 10

    async def ready_on_pad(self):
        if not (craft := self.some("accepted", "activated", *OFF_PLAN, when=self._is_stuck_on_pad)):
            return False
        client, name = self.clients[craft.member], craft.flight.id
        before = self.receive(craft.member, await client.flight(name)).flight
        if not self._is_stuck_on_pad(craft):
            return False
        craft.path, craft.held_version = None, before.version
        flight = await client.ready(name, self._ready_us(), on_pad=True, version=before.version)
        assert flight.state in ("queued", "accepted", *OVER), f"{name} has kept its clearance"
        self._run.done["clearance_withdrawn"] += before.state == "activated"
        return self.receive(craft.member, flight)

    def about_to_launch(self):
        return self.some("accepted", when=lambda it: 5 < self._launch_in_s(it) < 60)

    async def accept_offer(self, craft=None):
        if not (craft := craft or self.some("queued", when=lambda it: it.flight.legs)):
            return False
        flight = await self.clients[craft.member].accept_offer(craft.flight.id)
        return self.receive(craft.member, flight)

    async def cancel(self):
        craft = self.some("accepted", "queued")
        return craft and not craft.path and await self._change(craft, "cancel")

    async def read(self):
        member = self._rng.randrange(len(self.clients))
        if self._rng.random() < 0.1:
            flights = await self.clients[member].flights()
            return [self.receive(member, it) for it in flights if it.state != "ended"]
        if craft := self.some("queued", "accepted", "activated", *OFF_PLAN):
            confirm = self._rng.random() < 0.3
            flight = await self.clients[craft.member].flight(craft.flight.id, confirm=confirm)
            return self.receive(craft.member, flight)
        return False

    async def activate(self, craft=None):
        craft = craft or self.some(
            "accepted",
            "activated",
            when=lambda it: not it.path and -40 < self._launch_in_s(it) < 25,
        )
        if not craft:
            return False
        asked_us = self._fed.now()
        flight = await self._change(craft, "set_state", "activated")
        launch_us = flight.legs[0].entry_us
        if flight.reason == "recovered" and asked_us > launch_us:
            return False
        assert asked_us <= launch_us + self._run.rules.tolerance_s * S, f"{flight.id} cleared late"
        assert not flight.hazards, f"{flight.id} was cleared into a block"
        is_waiting = not (craft.is_down or craft.path) and craft.held_version < flight.version
        if self._fed.now() <= launch_us and is_waiting:
            self._fly(craft, self._run.path_of(flight.legs))
            self._run.oracle.cleared(craft, asked_us)
        return True

    async def deviate(self, when=None):
        if craft := self.some("activated", when=when or self.is_aloft):
            size = self._rng.choice([0.6, 1.2, 4])
            if self._rng.random() < 0.5:
                craft.go_astray("high", high(craft.path, size * self._run.rules.separation_m * 0.7))
            else:
                craft.go_astray("late", late(craft.path, size * self._rng.choice([2, 4, -1])))
        return craft

    async def deviate_at_stop(self):
        return await self.deviate(self._is_at_stop)

    async def come_back(self):
        craft = self.some(
            "activated", *OFF_PLAN, when=lambda it: it.stray and not self.is_left_astray(it)
        )
        if craft:
            self._fly(craft, craft.path)
        return craft

    async def lose_tracker(self):
        if craft := self.some("activated", when=self.is_aloft):
            craft.has_tracker = not craft.has_tracker
        return craft

    async def declare_nonconforming(self):
        craft = self.some("accepted", "activated")
        return craft and await self._change(craft, "set_state", "nonconforming")

    async def declare_contingent(self):
        craft = self.some("accepted", "activated", "nonconforming")
        return craft and await self._change(craft, "set_state", "contingent")

    async def declare_recovered(self):
        craft = self.some("nonconforming", when=lambda it: it.is_conforming)
        return craft and await self._change(craft, "set_state", "activated")

    async def _divert(self, craft):
        range_m = self._rng.choice([None, None, None, 30, 300])
        before, was, craft.may_be_diverted = craft.flight.legs, replace(craft), True
        try:
            return (await self._change(craft, "divert", range_m=range_m)).legs != before
        except UnavailableError:  # it flies on, and others want the route that it may have lost
            for _ in range(3):
                self._run.start("reserve_in_the_way", self.reserve_in_the_way([was]))
            raise

    async def divert(self):
        craft = self.some("activated", when=self.is_aloft)
        return craft and await self._divert(craft)

    async def divert_at_stop(self):
        craft = self.some("activated", *OFF_PLAN, when=self._is_at_stop)
        return craft and await self._divert(craft)

    async def divert_an_off_plan_aircraft(self):
        craft = self.some(*OFF_PLAN, when=self.is_aloft)
        return craft and not self.is_left_astray(craft) and await self._divert(craft)

    def _just_ahead_s(self, path, now_s):
        leg = next(it for it in path.legs if seconds(it.exit_us) > now_s)
        gaps_s = [
            (it.entry_us - leg.entry_us) / S
            for other in self.aircraft.values()
            for it in other.flight.legs
            if it.lane == leg.lane and 0 < it.entry_us - leg.entry_us < 40 * S
        ]
        return min(gaps_s, default=10) - self._rng.uniform(1, 4)

    async def stop_and_divert(self):
        """It falls back to just ahead of a follower, if it has one, and holds as it is told to."""
        if not (craft := self.some("activated", when=self.is_aloft)):
            return False
        path, now_s = craft.path, seconds(self._fed.now())
        craft.go_astray("late", late(path, self._just_ahead_s(path, now_s)))
        craft.reported_us, place = self._fed.now() + 30 * S, craft.at(now_s)
        try:
            await self.report(craft)
            asked_s = seconds(self._fed.now())
            if craft.path is not path or craft.flight.state not in OFF_PLAN:
                return False
            craft.may_be_diverted = True
            flight = await self._change(craft, "divert")
        finally:
            craft.reported_us = 0
        if found := re.search(r"hold where it is for (\d+) s", flight.notice):
            self._run.oracle.holds(craft, place, asked_s + int(found[1]) - 0.5)
        return True

    async def export(self):
        if not (craft := self.some("activated", "contingent")) or not self._fed.network.origin:
            return False
        try:
            return await self.clients[craft.member].export(craft.flight.id, "geojson")
        except RefusedError as refusal:
            assert craft.is_down or not craft.path, f"{craft.flight.id}: {refusal}"
            raise

    def _is_finished(self, craft):
        if self.is_left_astray(craft):
            return False
        if craft.is_down or (craft.flight.state in OFF_PLAN and self._rng.random() < 0.15):
            return True
        if craft.path:
            return seconds(self._fed.now()) > craft.flown.times_s[-2] + abs(craft.error.lag_s)
        return bool(craft.flight.legs) and self._launch_in_s(craft) < -15

    async def end(self):
        found = [it for it in self.aircraft.values() if it.flight.state not in OVER]
        finished = list(filter(self._is_finished, found))
        return bool(finished) and await self.put_down(self._rng.choice(finished))

    async def put_down(self, craft):
        """Only a flight that changes under the request may refuse to end."""
        self._run.oracle.landed(craft)
        craft.path, craft.stray, craft.is_down = None, None, True
        client, name = self.clients[craft.member], craft.flight.id
        flight = self.receive(craft.member, await client.flight(name)).flight
        if flight.state in OVER:
            return False
        is_waiting = flight.state == "queued" or (
            flight.state == "accepted" and self._launch_in_s(craft) > 0
        )
        try:
            if is_waiting:
                self.receive(craft.member, await client.cancel(name, version=flight.version))
            else:
                self.receive(
                    craft.member, await client.set_state(name, "ended", version=flight.version)
                )
        except RefusedError as refusal:
            has_launched_since = is_waiting and "may be in the air" in str(refusal)
            now = await client.flight(name)
            is_misled = self._run.disasters.is_misled(f"node {craft.member}")
            assert has_launched_since or is_misled or now.version != flight.version, (
                f"{name}: {refusal}"
            )
            raise
        return True

    def due_to_report(self):
        now_us = self._fed.now()
        for craft in self.aircraft.values():
            is_sending = craft.path and craft.has_tracker and craft.has_link
            if is_sending and now_us - craft.reported_us > 2 * S:
                craft.reported_us = now_us
                yield craft

    def due_for_news(self):
        """As if each operator watched its cleared flights."""
        now_us = self._fed.now()
        for craft in self.aircraft.values():
            is_news = craft.path and craft.news_us
            if is_news and now_us - craft.asked_for_news_us > S // 2:
                craft.asked_for_news_us = now_us
                yield craft

    async def hear_news(self, craft):
        news_us, client = craft.news_us, self.clients[craft.member]
        self.receive(craft.member, await client.flight(craft.flight.id))
        craft.news_us = 0 if craft.news_us == news_us else craft.news_us
        return True

    async def report(self, craft):
        if not (craft.path and craft.has_link):
            return False
        now_us, was_conforming, path = self._fed.now(), craft.is_conforming, craft.path
        held_version = craft.held_version
        stray, (east_m, north_m, up_m) = craft.stray, craft.at(seconds(now_us))
        height = {"altitude_m" if self._run.network.has_terrain else "up_m": up_m}
        position = StreamTelemetryRequest(
            id=craft.flight.id, time_us=now_us, east_m=east_m, north_m=north_m, **height
        )
        method = method_for(StreamTelemetryRequest, StreamTelemetryResponse)
        stream = self.clients[craft.member]._connection.open_stream(method, [position])
        try:
            verdict = await self._run.within(5, stream.read())
        finally:
            stream.cancel()
        assert verdict is not grpc.aio.EOF
        if self._run.disasters.is_misled(f"node {craft.member}"):
            return False
        is_grounded = craft.is_down or craft.held_version != held_version
        assert is_grounded or not verdict.error, f"{craft.flight.id}: {verdict.error}"
        craft.answered_us = now_us
        if stray and craft.stray is stray:
            self._note_sighting(craft, now_us)
        is_reserved = path.own_from_s < math.inf  # a verdict is about the reservation
        is_wronged = was_conforming and is_reserved and not (verdict.conforming or verdict.error)
        if is_wronged or STATE_WORDS[verdict.state] != craft.flight.state:
            flight = await self.clients[craft.member].flight(craft.flight.id)
            self.receive(craft.member, flight)
            assert not is_wronged or flight.legs != path.legs, (
                f"{flight.id} is on its path, and was judged off it"
            )
        return True

    def _note_sighting(self, craft, time_us):
        """One that is further off than any tolerance could explain."""
        rules, time_s = self._run.rules, seconds(time_us)
        plain_m = rules.spacing_m + 2 * rules.tolerance_s * self._run.top_mps
        is_plain = math.dist(craft.stray.at(time_s), craft.path.at(time_s)) > plain_m
        recent_us = [it for it in craft.sightings_us[-2:] if time_us - it < 7 * S]
        craft.sightings_us = (*recent_us, time_us) if is_plain else ()
