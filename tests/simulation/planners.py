"""The administrator, and the members who change the network under the flights."""

import asyncio
import cmath
import math

import numpy as np

from airlane.v1 import admin_pb2 as pb
from airlane.v1.common_pb2 import Window
from airlane.v1.network_pb2 import Junction, Lane, NetworkChange, Site
from airlane_node.ledger import network_wire
from support.federation import S


class Planners:
    """Each public method but `favourite_trip` is one kind of operation."""

    def __init__(self, run):
        self._run, self._fed, self._rng = run, run.fed, run.rng
        fed = self._fed
        self._admin = fed.stub_for(fed.box.admin_profile, fed.authority.address, "AdminService")
        self._closures, self._spurs, self._lost_pads, self._count = [], [], [], 0

    def _call(self, method, request):
        return getattr(self._admin, method)(request, timeout=30)

    def _name(self, kind):
        self._count += 1
        return f"new-{kind}{self._count}"

    def _flown(self):
        """A flight that has not landed, if there is one."""
        flights = [it.flight for it in self._run.operators.aircraft.values() if not it.is_down]
        found = [it for it in flights if it.legs and it.legs[-1].exit_us > self._fed.now()]
        return self._rng.choice(found) if found else None

    def _period(self):
        start_us = self._fed.now() + self._rng.choice([0, 10]) * S
        return Window(start_us=start_us, end_us=start_us + self._rng.randint(10, 90) * S)

    def _some_lanes_of(self, flight):
        return [self._rng.choice([leg.lane for leg in flight.legs if leg.speed_mps])]

    async def close_lane(self):
        if not (flight := self._flown()):
            return False
        if not (lanes := self._some_lanes_of(flight)):
            return False
        closed = await self._call(
            "CloseLanes", pb.CloseLanesRequest(lanes=lanes, period=self._period())
        )
        self._closures.append(closed.block.id)
        return True

    async def close_area(self):
        east_m, north_m, _ = self._rng.choice(sorted(self._run.ends_of.values()))[1]
        return await self._close_square(east_m, north_m, 2 * self._run.rules.spacing_m)

    async def close_launch_pad(self):
        """Until after a flight's launch. Its operator then takes any slot that it is offered."""
        if not (craft := self._run.operators.about_to_launch()):
            return False
        legs = craft.flight.legs
        east_m, north_m, _ = self._run.path_of(legs).points[0]
        period = Window(start_us=self._fed.now(), end_us=legs[0].entry_us + 30 * S)
        await self._close_square(east_m, north_m, self._run.rules.spacing_m / 2, period)
        await asyncio.sleep(self._rng.choice([1, 1, 8]))
        self._run.start("accept_offer", self._run.operators.accept_offer(craft))
        return True

    async def _close_square(self, east_m, north_m, half_m, period=None):
        corners = [
            pb.PlaneCorner(east_m=east_m + x * half_m, north_m=north_m + y * half_m)
            for x, y in ((-1, -1), (1, -1), (1, 1), (-1, 1))
        ]
        request = pb.CloseLanesRequest(
            polygons=[pb.Polygon(plane_corners=corners)], period=period or self._period()
        )
        closed = await self._call("CloseLanes", request)
        self._run.oracle.closed[closed.block.id] = closed, (east_m, north_m), half_m
        self._closures.append(closed.block.id)
        return True

    async def reopen(self):
        if not self._closures:
            return False
        self._run.oracle.closed.pop(name := self._closures.pop(), None)
        return await self._call("Reopen", pb.ReopenRequest(id=name))

    async def grant_priority(self):
        granted = self._rng.random() < 0.8
        return await self._call("SetPriority", pb.SetPriorityRequest(uss="uss-1", granted=granted))

    async def _make(self, change):
        proposal = await self._rng.choice(self._run.operators.clients).propose(change)
        return await self._call(
            "DecideProposal", pb.DecideProposalRequest(id=proposal.id, approve=True)
        )

    async def remove_site(self):
        flight, network = self._flown(), self._run.network
        name = flight and self._rng.choice([flight.to_site, flight.to_site, flight.from_site])
        if (
            name not in network.sites
            or sum(it in self._fed.network.sites for it in network.open_sites) < 4
        ):
            return False
        await self._make(NetworkChange(remove_sites=[name]))
        site = network.sites[name]
        self._lost_pads.append(site.land if name == flight.to_site else site.launch)
        return True

    async def remove_lane(self):
        lanes = (flight := self._flown()) and self._some_lanes_of(flight)
        return lanes and await self._make(NetworkChange(remove_lanes=lanes))

    async def add_lanes_at_a_pad(self):
        """Two sites, and a way from one to the other through where a pad is or was."""
        network = self._run.network
        pad = self._rng.choice(self._lost_pads[-2:] or sorted(network.land_junctions))
        if pad not in network.junctions:
            return False
        middle = network.junctions[pad].point
        a, b = self._roomiest_arms(network, pad)
        names = [
            self._name(kind) for kind in ("junction", "junction", "lane", "lane", "site", "site")
        ]
        like = (
            network.lanes_at(pad)[0]
            if network.lanes_at(pad)
            else next(iter(network.lanes.values()))
        )
        speeds = {"min_speed_mps": like.min_speed_mps, "max_speed_mps": like.max_speed_mps}
        if network.aircraft:
            speeds = {"min_speed_mps": 0.6, "max_speed_mps": 0.7, "headway_s": 70}
        self._run.ends_of.update({names[2]: (a, middle), names[3]: (middle, b)})
        await self._make(
            NetworkChange(
                junctions=[
                    Junction(id=name, east_m=it[0], north_m=it[1], up_m=it[2])
                    for name, it in zip(names, (a, b), strict=False)
                ],
                lanes=[
                    Lane(id=names[2], start=names[0], end=pad, **speeds),
                    Lane(id=names[3], start=pad, end=names[1], **speeds),
                ],
                sites=[Site(id=names[4 + n], launch=names[n], land=names[n]) for n in (0, 1)],
            )
        )
        self._spurs.append(names[4:])
        return True

    def _roomiest_arms(self, network, pad):
        """Of a few level corners drawn at this junction, the ends furthest from other lanes."""
        rng, middle = self._rng, np.array(network.junctions[pad].point)
        ends = np.array([network.ends(name) for name in network.lanes])
        others = np.linspace(ends[:, 0], ends[:, 1], 9).reshape(-1, 3)
        arm_m = rng.uniform(1.5, 3) * network.rules.spacing_m
        drawn = []
        for _ in range(8):
            bearing = rng.uniform(0, math.tau)
            arms = [cmath.rect(arm_m, bearing + turn) for turn in (0, rng.uniform(1.6, 3))]
            drawn.append(middle + [(arm.real, arm.imag, 0) for arm in arms])
        best = max(drawn, key=lambda tips: np.linalg.norm(tips[:, None] - others, axis=2).min())
        return map(tuple, best.tolist())

    async def restore(self):
        """Take away what was added or, once that has gone, put back what was taken away."""
        first, network = self._fed.network, self._run.network
        change = NetworkChange(
            remove_lanes=[
                it.id
                for it in network.lanes.values()
                if it.id not in first.lanes and not it.retiring
            ],
            remove_sites=[name for name in network.open_sites if name not in first.sites],
        )
        if change.remove_lanes and self._rng.random() < 0.7:
            return False
        if not change.remove_lanes:
            whole = network_wire.network_message(first)
            change.junctions.extend(it for it in whole.junctions if it.id not in network.junctions)
            change.lanes.extend(it for it in whole.lanes if it.id not in network.lanes)
            change.sites.extend(it for it in whole.sites if it.id not in network.sites)
        return bool(change.ListFields()) and await self._make(change)

    def favourite_trip(self):
        """New lanes are flown more than their share, as they last only a while."""
        spurs = [it for it in self._spurs if it[0] in self._run.network.sites]
        return self._rng.choice(spurs) if spurs and self._rng.random() < 0.5 else None
