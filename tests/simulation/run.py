"""One seed's run: a federation, a stream of operations and faults, and the oracle after each."""

import asyncio
import hashlib
import math
import random
from collections import Counter
from functools import cache
from unittest.mock import patch

from airlane_client import AirlaneError, UnavailableError, VerificationError
from airlane_lab.virtual.wires import HOP_S, SOUND, Fate
from airlane_node.authority.operations import editions
from airlane_node.disclosure import Privacy
from airlane_node.layout.design import flyable_design
from airlane_node.layout.grid import grid_network
from airlane_node.survey.network_file import read_network
from airlane_node.survey.record import Survey, survey_document
from airlane_node.transport.settings import set_setting
from airlane_node.uss.operations import timetables
from simulation.aircraft import OVER
from simulation.city_actors import CityOperators, CityPlanners
from simulation.city_oracle import CityOracle
from simulation.disasters import Disasters
from simulation.editions import MIN_NOTICE_US, Editions
from simulation.fleets import Fleets
from simulation.incidents import Incidents
from simulation.operators import Operators
from simulation.oracle import Oracle
from simulation.outsiders import Outsiders
from simulation.owners import Owners
from simulation.planners import Planners
from simulation.sky import path_of
from simulation.timetables import AHEAD_US, Timetables
from simulation.town import crowded_town, hill_m, hilly_town
from simulation.world import SimulatedFederation
from support.federation import S
from support.shared import ROOT

STEPS_A_RUN = 2_500
OLDER_NETWORKS = [
    cache(lambda: read_network(ROOT / "examples" / "warehouse" / "network.json")),
    cache(lambda: grid_network(2, 2, design=flyable_design())),
    cache(lambda: grid_network(2, 3)),
]
# How often each kind is drawn. A draw that finds no flight to act on still lets time pass.
OPERATORS = {
    "reserve": 10,
    "deliver": 10,
    "deliver_now": 6,
    "quote": 2,
    "reserve_in_the_way": 25,
    "follow": 3,
    "queue": 6,
    "out_and_back": 2,
    "take_priority": 5,
    "trade": 6,
    "reschedule": 10,
    "ready": 4,
    "ready_on_pad": 4,
    "accept_offer": 2,
    "cancel": 5,
    "read": 40,
    "activate": 90,
    "deviate": 4,
    "deviate_at_stop": 4,
    "come_back": 6,
    "lose_tracker": 2,
    "declare_nonconforming": 2,
    "declare_contingent": 1,
    "declare_recovered": 8,
    "divert": 10,
    "divert_at_stop": 6,
    "divert_an_off_plan_aircraft": 6,
    "stop_and_divert": 6,
    "export": 4,
    "end": 70,
}
OPERATORS |= Fleets.KINDS | Timetables.KINDS | Incidents.KINDS
PLANNERS = {
    "close_lane": 1.5,
    "close_area": 1,
    "close_launch_pad": 1,
    "reopen": 2,
    "grant_priority": 1,
    "remove_site": 0.7,
    "remove_lane": 0.3,
    "add_lanes_at_a_pad": 1.2,
    "restore": 4,
}
PLANNERS |= Outsiders.KINDS | Editions.KINDS
FAULTS = {"crash": 1.5, "restart": 20, "change_weather": 3}
# A delivery takes minutes, in which few steps would find it at its stop.
# Faults are so frequent that messages would seldom flow for long without a fair spell.
LULLS = {"fly_to_a_stop": 1, "fair_spell": 1}
CITY_OPERATORS = OPERATORS | {"ask_for_windows": 4}
CITY_PLANNERS = PLANNERS | {"add_site": 1, "close_connector": 1, "remove_lane": 0.5}
del CITY_PLANNERS["add_lanes_at_a_pad"]  # no lane may touch one
# For each value of --network.
WEIGHTS = {
    "city": CITY_OPERATORS | Owners.KINDS | CITY_PLANNERS | FAULTS | LULLS | Disasters.KINDS,
    "older": OPERATORS | PLANNERS | FAULTS | LULLS | Disasters.KINDS,
}
WEIGHTS["city"] |= Disasters.CITY_KINDS
# What goes on in the midst of a rollback or a restore.
_MEANWHILE = {
    "city": CITY_OPERATORS | {kind: 4 * it for kind, it in Owners.KINDS.items()},
    "older": OPERATORS,
}
# These are counted like kinds of step, but come of other steps.
OUTCOMES = (
    *("report", "delivery_cleared", "delivery_flown", "clearance_withdrawn"),
    *("registered_cleared", "timetable_launch", "hear_news", "lost_link_landing"),
    *("unreserved_landing", "warned_of_helicopter", "warned_of_circle", "stray_followed"),
    *("carried_over", "revoked_for_edition", "editions_share_the_air"),
)
CITY_OUTCOMES = "amendment", "amendment_from_position", "amendment_flown", "emergency"
_UNFAIR = {"crash", "change_weather", *Disasters.KINDS, *Disasters.CITY_KINDS}


def kinds_on(network):
    return [*WEIGHTS[network], *OUTCOMES, *(CITY_OUTCOMES if network == "city" else ())]


class Run:
    def __init__(self, seed, folder, layout):
        """Four seeds in a row give each privacy mode. Twelve do so on each network of a kind."""
        self.seed, self.rng = seed, random.Random(seed)
        self._layout, self.is_city = layout, layout == "city"
        if self.is_city:
            town = hilly_town() if seed % 3 == 2 else crowded_town()
            network, survey = town.network, town.survey
        else:  # as among rooftops, new lanes may be as low as the pads
            network, survey = OLDER_NETWORKS[seed % 3](), Survey(band_m=(0.01, 200))
        self.network, self.pads = network, set()
        self.networks = [network]
        self._note_pads()
        self.rules = network.rules
        self.top_mps = max(lane.max_speed_mps for lane in network.lanes.values())
        self.ends_of = {name: network.ends(name) for name in network.lanes}
        self.fed = SimulatedFederation(
            folder,
            network,
            self.rng.choice([2, 2, 3]),
            list(Privacy)[seed % len(Privacy)],
            survey_document(survey),
            seed=seed,
            can_stall=True,
            retention_s=self.rng.choice([90, 86_400]),
            snapshot_every_s=self.rng.choice([120, 3_600]),
        )
        is_optional = not self.is_city or self.rng.random() < 0.5
        self.tracked_share = 0.7 if is_optional else 0.95
        for member in self.fed.box.nodes if self.is_city and is_optional else ():
            set_setting(member.config, "telemetry", "optional")
        self._fair_until_us, self._flowing_since_us = 0, {}
        self.done, self.step, self.trace = Counter(), 0, hashlib.sha256()
        self._tasks, self._down, self._failures = {}, {}, []
        self._trouble, self._cut_off, self._quiet_us = 0.0, None, 0
        # How many messages have been lost, late or doubled by chance.
        self.troubles, self.is_feed_stalled = 0, False

    def path_of(self, legs):
        path, (start, end) = (
            path_of(legs, self.ends_of, self.rules.pad_dwell_s),
            (legs[0].start, legs[0].end),
        )
        if start and not (start in self.pads and start[:2] == end[:2]):  # from a reported position
            return path._replace(own_from_s=path.times_s[2])
        return path

    def _note_pads(self):
        for network in self.networks:
            self.pads.update(*network.pads_at)

    def ground_m(self, east_m, north_m):
        return hill_m(east_m, north_m) if self.network.has_terrain else 0.0

    def flowing_s(self, member):
        """For how long nothing has held up a message of this member's, or misled its receiver."""
        return (self.fed.now() - self._flowing_since_us.get(member, self.fed.now())) / S

    def _note_flow(self):
        now_us, afflicts = self.fed.now(), self.disasters.afflicts
        is_troubled = now_us < self._quiet_us or self.is_feed_stalled or self.oracle.is_paused
        is_troubled = is_troubled or afflicts("authority") or not self.is_authority_sound()
        for member, running in enumerate(self.fed.nodes):
            name = f"node {member}"
            is_flowing = self.is_up(name) and running.node.authority.is_connected
            if is_troubled or afflicts(name) or not is_flowing:
                self._flowing_since_us.pop(member, None)
            else:
                self._flowing_since_us.setdefault(member, now_us)

    def is_up(self, name):
        return name not in self._down

    def is_sound(self, name):
        """A stalled server's state may be half changed."""
        return self.is_up(name) and not self.fed.is_stalled(name)

    def is_authority_sound(self):
        """After a write has failed, it reads its database again."""
        return self.is_sound("authority") and self.fed.authority.authority.is_healthy

    def is_all_up(self):
        return not self._down

    def is_quiet(self):
        return not (self._trouble or self._cut_off)

    async def within(self, timeout_s, work):
        try:
            return await asyncio.wait_for(work, timeout_s)
        except TimeoutError:
            raise UnavailableError("no answer") from None

    def play(self, steps, **weights):
        with (
            patch.object(timetables, "AHEAD_US", AHEAD_US),
            patch.object(editions, "MIN_NOTICE_US", MIN_NOTICE_US),
            self.fed as fed,
        ):
            actors = (CityOracle, CityOperators, CityPlanners)
            actors = actors if self.is_city else (Oracle, Operators, Planners)
            self.oracle, self.operators, self.planners = (it(self) for it in actors)
            self.disasters, self.owners = Disasters(self), Owners(self)
            self.fleets, self.timetables = Fleets(self), Timetables(self)
            self.incidents, self.outsiders = Incidents(self), Outsiders(self)
            self.editions = Editions(self)
            fed.admin.set_priority("uss-1", granted=True)
            fed.wires.fate = self._fate
            fed._loop.thread_s = lambda: self.rng.choice([0.01, 0.01, 1.5])
            self.work(steps, WEIGHTS[self._layout] | weights)
            self._wind_down()
        return self.done

    def work(self, steps, weights=None):
        weights = weights or _MEANWHILE[self._layout]
        for kind in self.rng.choices([*weights], [*weights.values()], k=steps):
            self.step += 1
            if kind in _UNFAIR and self.fed.now() < self._fair_until_us:
                kind = "read"
            if kind in FAULTS or kind in LULLS:
                self.done[kind] += getattr(self, f"_{kind}")()
            elif hasattr(self.disasters, kind):
                self.done[kind] += getattr(self.disasters, kind)()
            else:
                actors = self.operators, self.planners, self.owners, self.fleets, self.timetables
                actors += self.incidents, self.outsiders, self.editions
                self.start(kind, next(getattr(it, kind) for it in actors if hasattr(it, kind))())
            self._fly_on(self.rng.expovariate(5))

    def _fly_on(self, seconds):
        for craft in self.operators.due_to_report():
            self.start("report", self.operators.report(craft))
        for craft in self.operators.due_for_news():
            self.start("hear_news", self.operators.hear_news(craft))
        self.pass_time(seconds)
        self.disasters.mend()

    def _fly_to_a_stop(self):
        if (wait_s := self.operators.next_stop_in_s()) > 60:
            return False
        for _ in range(math.ceil(wait_s / 2)):
            self._fly_on(2)
        kinds = ["deviate_at_stop", "divert_at_stop", "read"]
        kind = next((it for it in kinds if not self.done[it]), None) or self.rng.choice(kinds)
        self.start(kind, getattr(self.operators, kind)())
        return True

    def _fair_spell(self):
        self._trouble, self._cut_off = 0, None
        self._fair_until_us = self.fed.now() + 50 * S
        self._restart(at_once=True)
        return True

    def drain(self):
        """Until every operation has had its answer."""
        while self._tasks:
            self._fly_on(0.5)

    def finish(self, kind, work):
        self.start(kind, work)
        self.drain()

    def calm(self):
        """Until no message is late any more, and every node has all that the authority said."""
        self._trouble, self._cut_off = 0, None
        self.drain()
        deadline_us = self.fed.now() + 90 * S
        while self.fed.now() < self._quiet_us or not all(
            it.node.authority.is_connected for it in self.fed.nodes
        ):
            assert self.fed.now() < deadline_us, "a node never reconnected"
            self._fly_on(0.5)
        self._fly_on(1)
        self.drain()

    def start(self, kind, work):
        async def noted():
            try:
                outcome = bool(await work)
                self.done[kind] += outcome
            except AirlaneError as error:
                outcome = type(error).__name__
                if isinstance(error, VerificationError):
                    self._failures.append(error)
            except Exception as error:
                return self._failures.append(error)
            return self.trace.update(f"{self.fed.now()} {kind} {outcome}".encode())

        task = self.fed._loop.create_task(noted())
        self._tasks[task] = None
        task.add_done_callback(self._tasks.pop)

    def pass_time(self, seconds):
        self.fed.wait(seconds)
        authority = self.fed.authority.authority
        if self.is_authority_sound():
            self.network = authority.ledger.network
            if (networks := [it.network for it in authority.ledger.editions]) != self.networks:
                self.networks = networks
                self._note_pads()
        self._note_flow()
        self.oracle.check()
        if self._failures:
            raise self._failures[0]

    def _fate(self, caller, service, method):
        rng = self.rng
        if self.is_feed_stalled and method == "Follow":
            return Fate((), None)
        if service != "FlightService" and caller.member == self._cut_off:
            self._quiet_us = max(self._quiet_us, self.fed.now() + 12 * S)
            return Fate((), None)
        # A stream carries many messages, and the loss of any one ends it.
        # Emergencies are rare, and so meet more than their share of trouble.
        share = {"Follow": 0.1, "WatchBookings": 0.1, "Divert": 4, "Amend": 2}.get(method, 1)
        if rng.random() >= self._trouble * share:
            return SOUND
        self.troubles += 1
        late_s = rng.choice([0.3, 2, 6, 12, 40])
        self._quiet_us = max(self._quiet_us, self.fed.now() + round(max(late_s, 12) * S))
        return rng.choice(
            [
                Fate(requests_s=()),
                Fate(reply_s=None),
                Fate(requests_s=(late_s,)),
                Fate(reply_s=late_s),
                Fate(requests_s=(HOP_S, late_s)),
            ]
        )

    def _change_weather(self):
        self._trouble = self.rng.choice([0, 0.02, 0.1, 0.3])
        self._cut_off = self.rng.choice([None] * 8 + ["uss-1", "uss-2"])
        return True

    def _crash(self):
        """Its work is cut off wherever it waits, and only its files are left."""
        name = self.rng.choice(["authority", *(f"node {n}" for n in range(len(self.fed.nodes)))])
        if not (self.is_up(name) and self.disasters.can_crash(name)):
            return False
        self.stop(name, self.rng.choice([0, 5, 20, 45]))
        return True

    def stop(self, name, for_s=0):
        self._flowing_since_us.clear()
        self._down[name] = self.fed.now() + for_s * S
        self.fed._stop(name)

    def start_again(self, name):
        if name == "authority":
            self.fed.start_authority()
        else:
            self.fed.start_node(int(name.split()[1]))
        del self._down[name]

    def _restart(self, *, at_once=False):
        due = [name for name, due_us in self._down.items() if at_once or due_us <= self.fed.now()]
        for name in sorted(due):
            self.start_again(name)
        return bool(due)

    def _wind_down(self):
        """With the faults over, and perhaps a day later, every flight ends and frees the sky."""
        fed, operators = self.fed, self.operators
        self._trouble, self._cut_off = 0, None
        self.disasters.mend(at_once=True)
        self._restart(at_once=True)
        for _ in range(45):
            self.pass_time(1)
        self.timetables.stop()
        if self.rng.random() < 0.3:
            fed.advance_to(fed.now() + 26 * 3_600 * S)
            self.pass_time(5)
        self.oracle.check_settled()
        for _ in range(4):
            for member, client in enumerate(fed.clients):
                for flight in client.flights(include_cancelled=True):
                    operators.receive(member, flight)
            left = [it for it in operators.aircraft.values() if it.flight.state not in OVER]
            for craft in left:
                self.start("end", operators.put_down(craft))
            self.pass_time(2)
        assert not left, f"{left[0].flight} cannot be ended"
        assert not self.oracle.at_risk_blocks(), "a block has outlived its flight"
        fed.sync()
        self.oracle.check_audits()
        self.trace.update(str(fed.admin.status().revision).encode())
