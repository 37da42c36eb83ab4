"""The authority's rules for a flight's life, to the second, with no node to soften a request."""

import pytest

from airlane.v1 import authority_pb2 as pb
from airlane.v1 import log_pb2
from airlane.v1 import reservation_pb2 as states
from airlane.v1.admin_pb2 import CloseLanesRequest, Corner, PlaneCorner, Polygon
from airlane.v1.common_pb2 import Plan, Window
from airlane.v1.network_pb2 import Junction, Lane, NetworkChange
from airlane_client import (
    InvalidInputError,
    LimitError,
    NotFoundError,
    RefusedError,
    StaleVersionError,
    UnavailableError,
)
from airlane_node.layout.design import flyable_design
from airlane_node.layout.grid import grid_network
from simulation.road import on_road, road
from simulation.scenes import as_member, blocked, change_network, stated
from support.federation import S
from support.flying import blocks, launch_us


def alone(sim, at_s, *, is_cleared=True):
    """A flight at this many seconds from its launch, whose node has stopped."""
    flight = on_road(sim)
    if is_cleared:
        sim.clients[0].set_state(flight.id, "activated")
    sim.stop_node(0)
    at(sim, flight, at_s)
    return flight


def at(sim, flight, seconds):
    """A little after, so that the authority's clock is within that second."""
    sim.advance_to(launch_us(flight) + round(seconds * S) + 100_000)


def held_s(sim, flight, **options):
    start_us = launch_us(flight)
    found = blocked(sim, **options).items()
    return {lane: ((a - start_us) / S, (b - start_us) / S) for lane, (a, b) in found}


def risk(sim, flight, seen_s=None, late_s=0, **fields):
    seen_us = None if seen_s is None else launch_us(flight) + seen_s * S
    request = pb.ReportRiskRequest(seen_us=seen_us, late_us=late_s * S, **fields)
    return as_member(sim, "ReportRisk", request, flight)


@pytest.mark.parametrize(
    ("now_s", "report", "expected"),
    [
        # On time and 10 s out, so drifts of 4, 8, 12 and 16 s; each is widened by the 6 s headway.
        (10, {"seen_s": 10}, {"ab": (10, 37), "bc": (10, 55), "cd": (22, 79), "de": (38, 103)}),
        (30, {"seen_s": 30, "late_s": 10, "from_leg": 2}, {"cd": (30, 87), "de": (40, 111)}),
        (30, {"seen_s": 30, "late_s": -10, "from_leg": 3}, {"de": (34, 97)}),
        # Not seen for 10 s, in which it may have stopped.
        (20, {"seen_s": 10, "from_leg": 3}, {"de": (38, 113)}),
        # It can make up a minute at most.
        (100, {"seen_s": 100, "late_s": 90, "from_leg": 3}, {"de": (100, 193)}),
        # Never seen, so it may have stopped where this leg starts.
        (50, {"from_leg": 2}, {"cd": (50, 83), "de": (50, 107)}),
        # Claims to be beyond its ends, or to have been seen in the future, are cut back.
        (10, {"seen_s": 10, "late_s": 500, "from_leg": 3}, {"de": (36, 115)}),
        (90, {"seen_s": 90, "late_s": -500, "from_leg": 3}, {"de": (90, 117)}),
        (10, {"seen_s": 500, "late_s": 490, "from_leg": 3}, {"de": (38, 103)}),
    ],
)
def test_when_each_lane_is_blocked(street, now_s, report, expected):
    flight = alone(street, now_s)
    risk(street, flight, **report)
    found = held_s(street, flight)
    assert found.keys() == expected.keys()
    for lane, (start_s, end_s) in expected.items():
        assert found[lane] == (start_s, pytest.approx(end_s, abs=1.01)), lane
    (block,) = blocks(street)
    assert block.period.end_us == max(it.end_us for it in block.lane_periods)
    assert 0 <= street.now() - block.renewed_us == street.now() - block.period.start_us < 0.1 * S


@pytest.mark.parametrize(
    ("report", "lanes"),
    [({"seen_s": 0}, 2), ({"seen_s": 0, "contingent": True}, 4), ({}, 4)],
)
def test_only_a_tracked_flight_that_may_recover_is_followed_just_a_minute(street, report, lanes):
    flight = street.clients[0].reserve(street.trip("a", "e", in_s=30, speed_mps=5))
    street.stop_node(0)
    at(street, flight, -1)
    risk(street, flight, **{**report, "late_s": -1} if report else {})
    assert list(blocked(street)) == ["ab", "bc", "cd", "de"][: lanes + (lanes == 2)]


@pytest.mark.parametrize(
    ("now_s", "named", "accepted"),
    [
        # 50 m round where it is, and 20 m more each second; pq is 100 m from its first lane.
        (2, ["pq"], []),
        (3, ["pq", "unknown"], ["pq"]),
        (3, ["rs", "pq"], ["pq"]),
        (70, ["rs", "pq"], ["rs"]),
        (70, ["pq", "rs", "cx", "ab"], ["ab", "pq"]),
    ],
)
def test_which_nearby_lanes_are_believed(street, now_s, named, accepted):
    flight = alone(street, now_s)
    risk(street, flight, from_leg=3, nearby_lanes=named)
    found = held_s(street, flight)
    assert [lane for lane in found if lane != "de"] == accepted
    assert all(found[lane] == (now_s, now_s + 27) for lane in accepted)


def test_an_aircraft_that_left_early_reaches_further_from_its_first_report(street):
    flight = alone(street, -20)
    for at_s, is_reached in ((-20, False), (-18, False), (-17, True)):
        at(street, flight, at_s)
        risk(street, flight, nearby_lanes=["pq"])
        assert ("pq" in blocked(street)) == is_reached


def test_the_authority_renews_a_block_after_15_s_and_not_before(street):
    flight = alone(street, 25)
    risk(street, flight, seen_s=25, from_leg=1, nearby_lanes=["pq"])
    (first,) = blocks(street)
    street.wait(14)
    assert blocks(street) == [first]
    at(street, flight, 50)
    street.admin.set_priority("uss-1", granted=True)
    assert held_s(street, flight) == {
        "bc": (50, 83),
        "cd": (50, 107),
        "de": (50, 131),
        "pq": (50, 71),
    }
    (renewed,) = blocks(street)
    assert (renewed.period.start_us, renewed.renewed_us // S) == (
        first.period.start_us,
        street.now() // S,
    )
    assert not stated(street, flight).hazards


def test_a_report_is_checked_and_a_repeat_changes_no_version(street):
    far = on_road(street, in_s=600)
    flight = alone(street, 5)
    for fields in ({"from_leg": -1}, {"from_leg": 4}, {"nearby_lanes": ["pq"] * 201}):
        with pytest.raises(InvalidInputError):
            risk(street, flight, **fields)
    with pytest.raises(RefusedError, match="two minutes before"):
        risk(street, far)
    request = pb.ReportRiskRequest(from_leg=3, nearby_lanes=["pq"] * 200)
    first = as_member(street, "ReportRisk", request, flight)
    assert as_member(street, "ReportRisk", request).reservation == first.reservation
    assert risk(street, flight).reservation == first.reservation
    as_member(street, "End", pb.EndRequest(), flight)
    for method, request in (
        ("ReportRisk", pb.ReportRiskRequest()),
        ("End", pb.EndRequest()),
        ("Activate", pb.ActivateRequest()),
        ("Activate", pb.ActivateRequest(recovery=pb.RECOVERY_WAITING)),
        ("Divert", pb.AuthorityServiceDivertRequest()),
    ):
        with pytest.raises(RefusedError, match="is ended, so it cannot be"):
            as_member(street, method, request, flight)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ("Activate", pb.ActivateRequest()),
        ("End", pb.EndRequest()),
        ("Cancel", pb.AuthorityServiceCancelRequest()),
    ],
)
def test_a_request_sent_twice_is_carried_out_once_and_another_is_stale(street, method, message):
    flight = alone(street, -5, is_cleared=False)
    first = as_member(street, method, message, flight)
    assert as_member(street, method, message) == first
    with pytest.raises(StaleVersionError):
        as_member(street, "ReportRisk", pb.ReportRiskRequest(booking=message.booking))
    message.booking.known_revision = first.revision
    assert as_member(street, method, message) == first
    message.booking.known_revision += 1
    with pytest.raises(UnavailableError, match="behind this member's"):
        as_member(street, method, message)
    for name, error in (("nobodys", NotFoundError), ("not an id", InvalidInputError)):
        with pytest.raises(error):
            as_member(street, "End", pb.EndRequest(booking=pb.BookingVersion(id=name, version=1)))


@pytest.mark.parametrize(
    ("at_s", "recovery", "outcome"),
    [
        (-5, pb.RECOVERY_UNSPECIFIED, "blocked"),
        (-5, pb.RECOVERY_FLYING, states.BOOKING_STATE_ACTIVE),
        (-5, pb.RECOVERY_WAITING, states.BOOKING_STATE_REVOKED),
        (5, pb.RECOVERY_UNSPECIFIED, states.BOOKING_STATE_ACTIVE),
        (81, pb.RECOVERY_FLYING, "is over"),
    ],
)
def test_recovery_onto_a_closed_route(street, at_s, recovery, outcome):
    flight = alone(street, -10)
    risk(street, flight)
    street.admin.close_lanes(["de"], between=(street.now(), street.now() + 900 * S))
    at(street, flight, at_s)
    request = pb.ActivateRequest(recovery=recovery)
    if isinstance(outcome, str):
        with pytest.raises(RefusedError, match=outcome):
            as_member(street, "Activate", request, flight)
        assert len(blocks(street)) == 2
        return
    first, now = as_member(street, "Activate", request, flight), stated(street, flight)
    assert (now.state, len(blocks(street))) == (outcome, 1)
    assert as_member(street, "Activate", request) == first
    assert (now.cause == states.CAUSE_CLOSURE) == (outcome == states.BOOKING_STATE_REVOKED)


def test_a_revoked_flight_keeps_its_cause_through_a_report_and_a_recovery(street):
    flight = alone(street, -20, is_cleared=False)
    street.admin.close_lanes(["de"], between=(street.now(), street.now() + 900 * S))
    for method, request in (
        ("Activate", pb.ActivateRequest(recovery=pb.RECOVERY_WAITING)),
        ("Cancel", pb.AuthorityServiceCancelRequest()),
    ):
        risk(street, flight)
        now = stated(street, flight)
        assert (now.state, now.cause) == (states.BOOKING_STATE_REVOKED, states.CAUSE_CLOSURE)
        assert len(blocks(street)) == 2
        as_member(street, method, request, flight)
        assert len(blocks(street)) == 1


@pytest.mark.parametrize(("at_s", "kept"), [(-5, 0), (5, 1), (25, 2), (90, 4)])
def test_an_ending_keeps_the_legs_begun(street, at_s, kept):
    flight = alone(street, at_s)
    street.admin.close_lanes(["de"], between=(street.now(), street.now() + 900 * S))
    as_member(street, "End", pb.EndRequest(), flight)
    now = stated(street, flight)
    assert (len(now.legs.lane), len(now.hazards)) == (kept, 0)
    assert len(street.authority.authority.ledger.schedule) == kept


def test_where_the_proof_follows_chains_an_ending_keeps_the_legs_up_to_a_fork(simulated):
    sim = simulated(network := grid_network(2, 2, design=flyable_design()))
    flight = sim.clients[0].reserve(sim.trip("s1", "s4", in_s=5))
    at(sim, flight, 1)
    kept = sim.clients[0].set_state(flight.id, "ended").legs
    ways_on = [len(network.lanes_out[network.lanes[leg.lane].end]) for leg in kept]
    assert len(kept) > 1 and ways_on == [1] * (len(kept) - 1) + [2]


def way(keep, *lanes, speed_mps=10, delay_s=None):
    delay = delay_s and Window(start_us=delay_s[0] * S, end_us=delay_s[1] * S)
    return pb.Diversion(
        keep_legs=keep, plan=Plan(lanes=lanes, speeds_mps=[speed_mps] * len(lanes)), delay=delay
    )


def divert(sim, flight, *ways):
    """Each leg's lane and entry, in seconds from the launch first booked."""
    request = pb.AuthorityServiceDivertRequest(diversions=ways)
    first = as_member(sim, "Divert", request, flight)
    assert as_member(sim, "Divert", request) == first
    legs = stated(sim, flight).legs
    return {
        lane: (it - launch_us(flight)) / S
        for lane, it in zip(legs.lane, legs.entry_us, strict=True)
    }


def test_the_diversion_that_lands_first_is_taken_and_a_stale_one_is_passed_over(street):
    flight = alone(street, 10, is_cleared=False)
    ways = way(2, "cd", "de"), way(2, "gone"), way(1, "bc", "cx", speed_mps=20), way(2, "cx")
    assert divert(street, flight, *ways) == {"ab": 0, "bc": 20, "cx": 30}
    assert stated(street, flight).state == states.BOOKING_STATE_ACTIVE
    assert held_s(street, flight, superseded=True) == {
        "bc": (14, 46),
        "cd": (34, 66),
        "de": (54, 86),
    }
    assert divert(street, flight, way(1, "bc", "cd", "de"))["de"] == 60
    assert held_s(street, flight, superseded=True)["cx"] == (24, 46)


@pytest.mark.parametrize(
    ("at_s", "ways", "error", "cause"),
    [
        (10, [], InvalidInputError, "1 to 256 diversions"),
        (10, [way(0, "ab")], InvalidInputError, "keep 1 to 3 legs"),
        (10, [way(4, "de")], InvalidInputError, "keep 1 to 3 legs"),
        (10, [way(2, "de")], InvalidInputError, "broken"),
        (10, [way(2, "cx", delay_s=(0, 31))], InvalidInputError, "delay"),
        (10, [way(2, "cx", delay_s=(1, 0))], InvalidInputError, "delay"),
        (10, [way(2, "gone")], NotFoundError, "no lane 'gone'"),
        (38, [way(2, "cx")], RefusedError, "free of conflict"),
    ],
)
def test_a_bad_diversion_is_refused(street, at_s, ways, error, cause):
    flight = alone(street, at_s)
    with pytest.raises(error, match=cause):
        divert(street, flight, *ways)


def test_a_diversion_keeps_out_of_closures_ahead_and_is_warned_of_those_it_is_in(street):
    far, flight = on_road(street, in_s=600), alone(street, 37)
    with pytest.raises(RefusedError, match="two minutes before"):
        divert(street, far, way(2, "cx"))
    for lane in ("bc", "cx"):
        street.admin.close_lanes([lane], between=(street.now(), street.now() + 99 * S))
    assert "de" in divert(street, flight, way(2, "cx"), way(2, "cd", "de", speed_mps=20))
    assert [list(it.lanes) for it in stated(street, flight).hazards] == [["bc"]]


@pytest.mark.parametrize(
    ("at_s", "delay_s", "cx_s"),
    [
        (10, (5, 35), 45),
        (10, (-5, 0), 35),
        (50, (0, 30), 52.1),
        (80, (0, 30), None),
        (0, (31, 40), None),
    ],
)
def test_an_off_plan_aircraft_is_put_off_by_the_least_that_leaves_time_to_turn(
    street, at_s, delay_s, cx_s
):
    flight = alone(street, at_s)
    risk(street, flight)
    if cx_s is None:
        with pytest.raises(RefusedError, match="free of conflict"):
            divert(street, flight, way(2, "cx", delay_s=delay_s))
        return
    found = divert(
        street, flight, way(2, "cd", "de", delay_s=delay_s), way(2, "cx", delay_s=delay_s)
    )
    assert found == pytest.approx({"ab": cx_s - 40, "bc": cx_s - 20, "cx": cx_s}, abs=0.1)
    now = stated(street, flight)
    assert (now.state, len(now.hazards)) == (states.BOOKING_STATE_AT_RISK, 0)


@pytest.mark.parametrize("has_other_way", [False, True])
def test_an_off_plan_aircraft_crosses_another_aircrafts_block_only_as_a_last_resort(
    street, has_other_way
):
    other = on_road(street, in_s=10, to_site="x")
    flight = alone(street, 25)
    risk(street, other, from_leg=2)
    risk(street, flight)
    street.admin.close_lanes(["bc", "de"], between=(street.now(), street.now() + 900 * S))
    ways = way(2, "cx", delay_s=(0, 1)), way(2, "cd", "de", delay_s=(0, 1))
    assert ("de" in divert(street, flight, *ways[: 1 + has_other_way])) == has_other_way


def test_a_landing_route_keeps_off_a_route_that_another_gave_up(street):
    other = on_road(street, in_s=20, to_site="x")
    flight = alone(street, 5)
    divert(street, other, way(2, "cd", "de"))
    risk(street, flight)
    assert divert(street, flight, way(2, "cx", delay_s=(0, 30)))["cx"] == 56.5


def test_a_revoked_aircraft_in_the_air_gets_a_landing_route_once_it_is_reported(street):
    flight = alone(street, -20, is_cleared=False)
    street.admin.close_lanes(["de"], between=(street.now(), street.now() + 900 * S))
    at(street, flight, 5)
    with pytest.raises(RefusedError, match="is revoked"):
        divert(street, flight, way(2, "cx"))
    risk(street, flight)
    assert divert(street, flight, way(2, "cx")) == {"ab": 0, "bc": 20, "cx": 40}
    assert blocked(street, superseded=True) == {}


@pytest.mark.parametrize(
    ("period_s", "is_met"),
    [((10, 39.4), False), ((10, 39.6), True), ((60.4, 70), True), ((60.6, 70), False)],
)
@pytest.mark.parametrize("is_cleared", [False, True])
def test_a_closure_reaches_as_far_as_the_time_tolerance(street, period_s, is_met, is_cleared):
    flight = alone(street, -6, is_cleared=is_cleared)
    between = tuple(launch_us(flight) + round(it * S) for it in period_s)
    closed = street.admin.close_lanes(["cd", "pq"], between=between, reason="crane")
    assert (closed.revoked, closed.warned) == (is_met and not is_cleared, is_met and is_cleared)
    hazard = log_pb2.Block.FromString(closed.block.SerializeToString())
    hazard.lanes[:] = ["cd"]
    hazard.meets.start_us, hazard.meets.end_us = (launch_us(flight) + it * S for it in (40, 60))
    assert list(stated(street, flight).hazards) == [hazard] * closed.warned
    again = street.admin.close_lanes(["cd", "pq"], between=between, reason="crane")
    assert (again.block, again.warned, again.revision) == (closed.block, 0, closed.revision)
    street.admin.reopen(closed.block.id)
    assert not stated(street, flight).hazards
    with pytest.raises(NotFoundError):
        street.admin.reopen(closed.block.id)


def test_a_closure_warns_of_no_lane_already_left_and_revokes_none_about_to_launch(street):
    soon, flight = on_road(street, in_s=56), alone(street, 22)
    between = street.now() - 5 * S, street.now() + 900 * S
    first, second = (street.admin.close_lanes([lane], between=between) for lane in ("ab", "de"))
    assert [(it.revoked, it.warned) for it in (first, second)] == [(0, 1), (0, 2)]
    street.admin.reopen(first.block.id)
    for booking in (soon, flight):
        assert [it.id for it in stated(street, booking).hazards] == [second.block.id]


def square(east_m, north_m, half_m=20):
    corners = [
        (east_m + x * half_m, north_m + y * half_m) for x, y in ((-1, -1), (1, -1), (1, 1), (-1, 1))
    ]
    return Polygon(plane_corners=[PlaneCorner(east_m=x, north_m=y) for x, y in corners])


def test_a_bad_closure_is_refused(street):
    between, degrees = (street.now(), street.now() + S), Polygon(corners=[Corner()] * 3)
    for options, error, cause in (
        ({"lanes": ["nothing"]}, NotFoundError, "no lane"),
        ({}, InvalidInputError, "name some lanes"),
        ({"polygons": [square(5_000, 0)]}, InvalidInputError, "no lane lies"),
        ({"polygons": [square(100, 0)] * 10_001}, InvalidInputError, "10,000 polygons"),
        (
            {"polygons": [Polygon(corners=[Corner()] * 100_001)]},
            InvalidInputError,
            "100,000 vertices",
        ),
        ({"polygons": [degrees]}, InvalidInputError, "no origin"),
        ({"lanes": ["ab"], "reason": "x" * 501}, InvalidInputError, "500 characters"),
        ({"lanes": ["ab"], "between": (1, 2)}, InvalidInputError, "period starts in the past"),
    ):
        with pytest.raises(error, match=cause):
            street.admin.close_lanes(**{"between": between} | options)
    assert street.admin.close_lanes(
        polygons=[square(100, 0)] * 100, between=between, reason="x" * 500
    )


def test_a_polygon_in_degrees_closes_what_it_does_in_metres(sim):
    area, between = square(100, 0), (sim.now(), sim.now() + S)
    places = (sim.network.origin.to_degrees(it.east_m, it.north_m) for it in area.plane_corners)
    degrees = Polygon(corners=[Corner(latitude_deg=a, longitude_deg=b) for a, b in places])
    first, second = (
        sim.admin.close_lanes(polygons=[it], between=between) for it in (area, degrees)
    )
    assert first.block.lanes == second.block.lanes and first.block.id != second.block.id


def beside_de(north_m=10):
    ends = [Junction(id=f"n{n}", east_m=650 + 100 * n, north_m=north_m) for n in (0, 1)]
    lane = Lane(id="new", start="n0", end="n1", min_speed_mps=5, max_speed_mps=9)
    return NetworkChange(junctions=ends, lanes=[lane])


@pytest.mark.parametrize(("north_m", "is_covered"), [(10, True), (10.1, False)])
def test_a_new_lane_within_the_spacing_joins_a_block_for_all_its_time(street, north_m, is_covered):
    flight = on_road(street)
    at(street, flight, 10)
    street.clients[0].divert(flight.id)
    street.admin.close_lanes(["de"], between=(street.now(), street.now() + 900 * S))
    before = held_s(street, flight, superseded=True)
    change_network(street, beside_de(north_m))
    assert held_s(street, flight, superseded=True) == before | (
        {"new": (10, 92)} if is_covered else {}
    )
    assert (
        max(it.period.end_us for it in blocks(street) if it.superseded)
        == launch_us(flight) + (86 + 6 * is_covered) * S
    )
    assert list(blocked(street)) == ["de"]


def test_a_lane_added_while_a_polygon_is_worked_out_is_closed_too(street):
    period = Window(start_us=street.now(), end_us=street.now() + 900 * S)
    admin = street.stub_for(street.box.admin_profile, street.authority.address, "AdminService")
    times_s = iter([3])
    street._loop.thread_s = lambda: next(times_s, 0.01)
    request = CloseLanesRequest(polygons=[square(700, 0)], period=period)
    closing = street._loop.create_task(admin.CloseLanes(request, timeout=9))
    street.wait(0.1)
    change_network(street, beside_de())
    assert street.run(closing).block.lanes == ["de", "new"]


def test_what_one_flight_has_passed_stays_for_another_that_is_still_to_come(street):
    flight, later = on_road(street), on_road(street, in_s=300)
    at(street, flight, 30)
    change_network(street, NetworkChange(remove_lanes=["ab", "bc"], remove_sites=["a", "e", "x"]))
    street.wait(2)
    network = street.authority.authority.ledger.network
    assert (network.retiring_lanes, network.sites.keys() - network.open_sites.keys()) == (
        {"ab", "bc"},
        {"a", "e"},
    )
    street.clients[0].cancel(later.id)
    street.wait(2)
    network = street.authority.authority.ledger.network
    assert (network.retiring_lanes, network.sites.keys() - network.open_sites.keys()) == (
        {"bc"},
        {"e"},
    )


def test_a_member_holds_no_more_than_its_quota(simulated):
    sim = simulated(road(), max_bookings=2)
    first, _ = on_road(sim), on_road(sim, in_s=40)
    with pytest.raises(LimitError):
        on_road(sim, in_s=50)
    on_road(sim, in_s=60, operator=1)
    sim.clients[0].cancel(first.id)
    on_road(sim, in_s=50)
    with pytest.raises(LimitError):
        on_road(sim, in_s=70)
