"""The administrator's audit, of logs and reservations that a dishonest authority signs."""

import math
import random
from hashlib import sha256
from itertools import combinations, pairwise

import numpy as np
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from airlane.v1 import log_pb2, network_pb2
from airlane.v1 import reservation_pb2 as states
from airlane.v1.admin_pb2 import AdminServiceReadLogResponse, ReadReservationsResponse
from airlane.v1.common_pb2 import AMENDMENT_KIND_GO_ROUND, AMENDMENT_KIND_LAND_BELOW, Window
from airlane_core.encoding.wire import records_from
from airlane_core.model.approach import Move, approaches
from airlane_core.model.legs import Connector
from airlane_core.trust.chart_check import ChartCheck
from airlane_core.trust.flight_audit import FlightAudit
from airlane_core.trust.holders import commitment_to
from airlane_core.trust.roots import Trust, hash_of
from airlane_node.airspace.chart import chart_of
from airlane_node.federation.roots import ROOT_KEY_ID
from airlane_node.ledger.signing import Signer
from support.flying import airlane

S = 1_000_000
ROOT_KEY = Ed25519PrivateKey.from_private_bytes(bytes(32))
TRUST = Trust("city", "", ROOT_KEY.public_key().public_bytes_raw())
SIGNER = Signer("city", ROOT_KEY_ID, ROOT_KEY).endorse_new_key(Window(end_us=1))
RULES = network_pb2.Rules(headway_s=6, separation_m=10, position_tolerance_m=4, pad_dwell_s=10)


def city():
    """2 km square and open from 30 to 120 m, but for a tower at 500, 500 and a zone at 500, 900."""
    floor_m = np.full((100, 100), 30.0)
    floor_m[25, 25], floor_m[45, 25] = 80, math.inf
    chart = chart_of((0, 0), 20, np.zeros((100, 100)), floor_m, np.full((100, 100), 120.0), 1_500)
    network = network_pb2.Network(
        version=1, rules=RULES, chart=chart.packed._asdict(), aircraft={"touchdown_mps": 0.7}
    )
    network.junctions.add(id="a", east_m=100, north_m=1_500, up_m=50, ground_m=10)
    network.junctions.add(id="b", east_m=1_900, north_m=1_500, up_m=50, ground_m=10)
    network.lanes.add(id="ab", start="a", end="b")
    return network


def flight(name, *points, launch_s=0, lane="", **fields):
    """Up from a roof at 12 m, through the points at 10 m/s, and down to the ground."""
    first, last = points[0], points[-1]
    path = [(*first[:2], 12), *points, (*last[:2], 3), (*last[:2], 0)]
    legs, time_us = [], round((1_000 + launch_s) * S)
    for start, end in pairwise(path):
        speed_mps = 0.5 if end[2] == 0 else 10
        way = lane if lane and start[:2] != end[:2] else Connector(start, end)
        exit_us = time_us + round(math.dist(start, end) / speed_mps * S)
        legs.append((way, time_us, exit_us, speed_mps))
        time_us = exit_us
    fields = {"state": states.BOOKING_STATE_BOOKED, "booked_revision": 2} | fields
    legs = records_from(legs[: fields.pop("legs_kept", None)])
    return states.Reservation(id=name, uss="u", legs=legs, network_version=1, salt=b"s", **fields)


def audited(*flights, committed=None, is_compacted=False, spoil=lambda signed: None):
    charter = SIGNER.sign(log_pb2.Charter(rules=RULES), 0)
    founding = {"charter": charter, "network": SIGNER.sign(city(), 0)}
    first = SIGNER.sign(log_pb2.LogEntry(revision=1, **founding), 0)
    commitments = map(commitment_to, flights if committed is None else committed)
    entry = log_pb2.LogEntry(revision=2, previous_hash=hash_of(first), commitments=commitments)
    second = SIGNER.sign(entry, 0)
    head = log_pb2.Head(revision=2, hash=hash_of(second))
    page = log_pb2.FeedPage(entries=[first, second], head=SIGNER.sign(head, 0))
    signed = [SIGNER.sign(it, 0) for it in flights]
    spoil([*signed, page.entries[1]])
    audit = FlightAudit(TRUST, [ReadReservationsResponse(reservations=signed)])
    if is_compacted:
        chunk = log_pb2.SnapshotChunk(**founding).SerializeToString()
        snapshot = log_pb2.Snapshot(head=head, chunk_hashes=[sha256(chunk).digest()])
        for part in ({"snapshot": SIGNER.sign(snapshot, 0)}, {"chunk": chunk}):
            audit.read(AdminServiceReadLogResponse(part=part))
        del page.entries[:]
    audit.read(AdminServiceReadLogResponse(page=page))
    return audit.report()


EAST = flight("east", (100, 100, 60), (900, 100, 60))
IN_LANE = flight("lane", (100, 1_500, 60), (1_900, 1_500, 60), lane="ab")
EAST_LANDS_S = EAST.legs.exit_us[-1] / S - 1_000


def across(height_m, **fields):
    """It passes over or under EAST at 500, 100."""
    late_s = 35 + (60 - height_m) / 10
    return flight("north", (500, 50, height_m), (500, 400, height_m), launch_s=late_s, **fields)


def test_sound_flights_are_counted():
    report = audited(EAST, IN_LANE, across(78))
    assert report.faults == ()
    counts = report.flights, report.connectors, report.commitments, report.commitments_compacted
    assert counts == (3, 11, 3, 0)


@pytest.mark.parametrize(
    ("other", "fault"),
    [
        (across(77.9), "flight east of u and flight north of u pass 17.900 m apart"),
        (across(60, state=states.BOOKING_STATE_ENDED, legs_kept=2), "pass 0.000 m apart"),
        (flight("f", (1_000, 1_450, 70), (1_000, 1_900, 70), launch_s=84), "pass 10.000 m apart"),
        # Each stands on its pad for 10 s, so they are there together.
        (flight("f", (900, 100, 60), (900, 900, 60), launch_s=EAST_LANDS_S + 19), "pass 12.000"),
        (flight("f", (100, 510, 79), (900, 510, 79)), "is 1.00 m below the chart's floor"),
        (flight("f", (100, 300, 60), (900, 300, 121)), "is 1.00 m above the chart's ceiling"),
        (flight("f", (100, 300, 60), (900, 300, 60), (900, 300, 20), (900, 300, 60),
                (950, 300, 60)), "10.00 m below the chart's floor"),
        (flight("f", (100, 910, 60), (900, 910, 60)), "crosses a shut cell"),
        (flight("f", (100, 300, 60), (-1, 300, 60)), "leaves the chart"),
        (flight("f", (100, 300, 60), (1_601, 300, 60)), "flies 1,501 m off the airways"),
        (flight("f", (100, 300, 60), (900, 300, 60), lane="zz"), "has no lane 'zz'"),
        (across(90, booked_revision=1), "entry 1 has no commitment"),
        (across(90, booked_revision=3), "the log has no entry 3"),
    ],
)  # fmt: skip
def test_each_kind_of_fault_is_found(other, fault):
    (found,) = audited(EAST, IN_LANE, other).faults
    assert fault in found


@pytest.mark.parametrize(
    "other",
    [
        across(60, state=states.BOOKING_STATE_CANCELLED),
        across(60, state=states.BOOKING_STATE_REVOKED),
        # It would have met EAST if it had gone on, and it stands on no pad.
        across(60, state=states.BOOKING_STATE_ENDED, legs_kept=1),
        flight("f", (900, 100, 60), (900, 900, 60), launch_s=EAST_LANDS_S + 20.01),
        flight("f", (100, 300, 60), (1_900, 300, 60), was_cleared=True),
    ],
)
def test_what_only_looks_like_a_fault(other):
    assert audited(EAST, other).faults == ()


def amended(kind=AMENDMENT_KIND_GO_ROUND, **amendment):
    amendment = {"kind": kind, "leaves_us": 1_005 * S, "launched_us": 1_000 * S} | amendment
    return {"state": states.BOOKING_STATE_ACTIVE, "amendment": amendment}


DIP = (100, 300, 60), (900, 300, 60), (900, 300, 20), (900, 300, 60), (950, 300, 60)
LOW_START = (100, 300, 5), (290, 300, 5), (290, 300, 60), (950, 300, 60)
OVER_ZONE = (400, 910, 60), (590, 910, 60)


@pytest.mark.parametrize(
    ("points", "fields", "fault"),
    [
        (DIP, amended(), None),
        ((*DIP[:3], (905, 300, 20), (905, 300, 60)), amended(), "below the chart's floor"),
        (((100, 510, 79), (900, 510, 79)), amended(), "1.00 m below the chart's floor"),
        (((100, 300, 60), (900, 300, 130)), amended(is_from_position=True), None),
        (((100, 300, 60), (900, 300, 139)), amended(is_from_position=True), "above the chart's"),
        (((100, 300, 5), (290, 300, 5), *DIP[-2:]), amended(is_from_position=True), "below the"),
        (LOW_START, amended(is_from_position=True), None),
        (LOW_START, amended(), "below the chart's floor"),
        (OVER_ZONE, amended(AMENDMENT_KIND_LAND_BELOW, is_emergency=True, leaves_us=0), None),
        (OVER_ZONE, amended(is_emergency=True, leaves_us=0), "crosses a shut cell"),
    ],
)
def test_an_amendment_excuses_only_what_it_may_need(points, fields, fault):
    found = audited(flight("f", *points, **fields)).faults
    assert [fault in it for it in found] == ([True] if fault else [])


def test_an_emergency_may_overlap_only_a_flight_that_is_warned():
    landing = across(60, **amended(is_emergency=True))
    warned = states.Reservation(hazards=[{"kind": log_pb2.BLOCK_KIND_EMERGENCY}])
    warned.MergeFrom(EAST)
    report = audited(warned, landing)
    (overlap,) = report.overlaps
    assert report.faults == ()
    assert "north of u has right of way for an emergency landing, and the other has been" in overlap
    assert audited(EAST, landing).faults
    assert audited(warned, across(60, **amended())).faults
    assert audited(warned, across(60, **amended(is_emergency=True, leaves_us=1_100 * S))).faults


def test_a_booking_that_changed_while_they_were_read_counts_as_it_last_came():
    assert audited(across(60), EAST, across(90)).faults == ()
    assert audited(across(90), EAST, across(60)).faults


def test_a_commitment_to_other_legs_is_a_fault_unless_it_is_compacted():
    (fault,) = audited(across(90), committed=[across(91)]).faults
    assert "entry 2 has no commitment to the legs of flight north" in fault
    report = audited(across(90), IN_LANE, committed=[], is_compacted=True)
    assert (report.faults, report.commitments, report.commitments_compacted) == ((), 0, 2)


@pytest.mark.parametrize(("index", "kind"), [(0, "reservation"), (1, "entry")])
def test_a_bad_signature_is_the_only_fault(index, kind):
    report = audited(EAST, spoil=lambda signed: setattr(signed[index], "signature", bytes(64)))
    (fault,) = report.faults
    assert f"the signature on the {kind} is not valid" in fault


def test_the_chart_is_read_as_the_authority_reads_it():
    rng = np.random.default_rng(1)
    floor_m = rng.uniform(-40, 60, (12, 9))
    floor_m[rng.random(floor_m.shape) < 0.03] = math.inf
    chart = chart_of((-30, 15), 10, floor_m, floor_m, floor_m + 150, 1_000)
    check = ChartCheck(network_pb2.Chart(**chart.packed._asdict()))
    verdicts = []
    for start, end in rng.uniform((-32, 13, 30), (62, 137, 130), (1_000, 2, 3)).tolist():
        verdicts.append(chart.holds(tuple(start), tuple(end)))
        assert verdicts[-1] == (not check.breach(start, end, is_over_pad=False))
    assert 200 < sum(verdicts) < 800


@pytest.mark.parametrize("seed", range(5))
def test_no_approach_is_missed(seed):
    rng = random.Random(seed)
    moves = []
    for number in range(40):
        start, end = (tuple(rng.uniform(0, 100) for _ in range(3)) for _ in range(2))
        from_us = rng.randrange(300)
        end = rng.choice([start, end, end])
        moves.append(Move(number, start, end, from_us, from_us + rng.choice([30, 60, 300])))
    found = {it.flights: it.distance_m for it in approaches(moves, 25)}
    assert found
    for a, b in combinations(moves, 2):
        shared_us = range(max(a.from_us, b.from_us), min(a.until_us, b.until_us) + 1)
        sampled_m = min((math.dist(a.at(t), b.at(t)) for t in shared_us), default=math.inf)
        exact_m = found.get((a.flight, b.flight))
        assert sampled_m > 25 if exact_m is None else exact_m - 1e-9 <= sampled_m < exact_m + 3


def test_the_command_audits_a_running_authority(fed):
    kept, cancelled = (client.reserve(fed.trip()) for client in fed.clients)
    fed.clients[1].cancel(cancelled.id)
    report = airlane(fed, "admin", "audit")
    assert (report["sound"], report["flights"]) == (True, 1)
    assert report["records"] == len(kept.legs) + len(cancelled.legs)


def test_a_slot_that_changes_hands_during_the_read_is_no_fault(fed):
    authority, trip = fed.authority.authority, fed.trip(span_s=0)
    holder, flight = 0, fed.clients[0].reserve(trip)
    pages, read = authority.bookings.pages(lambda: authority.ledger.tip.revision), []
    while (page := fed.call(next, pages, None)) is not None:
        read += page
        fed.clients[holder].cancel(flight.id)
        flight = fed.clients[holder := 1 - holder].reserve(trip)
    latest = {(it := states.Reservation.FromString(signed.payload)).id: it for signed in read}
    assert len(read) > len(latest)
    assert [it.state for it in latest.values()].count(states.BOOKING_STATE_BOOKED) == 1
