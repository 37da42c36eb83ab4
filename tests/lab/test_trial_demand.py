"""A trial's own demand file, and the reasons given for its refusals."""

from dataclasses import replace

import pytest

from airlane_client.readers.trip_sheet import read_trips
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.times import format_time, now_us
from airlane_core.model.trip import Trip
from airlane_lab.trial.refusals import Answer, Refusals
from airlane_lab.trial.setup import Setup, requests_for, timetable_for
from airlane_lab.trial.sheet import DAY_US, Sheet
from airlane_node.airspace.network import Junction, Lane, Network, Rules, Site
from airlane_node.airspace.routing import Router
from airlane_node.scheduling.plan import plan_at_cruise

S = 1_000_000
READY_US = now_us() + 3_600 * S


def sheet(tmp_path, *rows, header="from,to,earliest,latest,desired,speed"):
    (path := tmp_path / "demand.csv").write_text("\n".join([header, *rows]))
    return Sheet(path)


def test_start_and_now_are_both_the_start_of_the_period(tmp_path):
    found = sheet(tmp_path, "s1,s2,Start + 1m30s,now+2m", "s1,s2,start,START+1h").timetable(
        READY_US
    )
    offsets_s = [[(us - READY_US) / S for us in trip.between] for trip in found.trips]
    assert (found.start_us, offsets_s) == (READY_US, [[90, 120], [0, 3_600]])


def test_a_window_that_opens_before_the_start_can_still_be_booked(tmp_path):
    (trip,) = sheet(tmp_path, "s1,s2,start-5m,start+5m,start").timetable(READY_US).trips
    assert (trip.between[0], trip.desired) == (READY_US, READY_US + 300 * S)


@pytest.mark.parametrize(("ahead_days", "moved_days"), [(3, 0), (-400, 401), (400, -399)])
def test_dates_are_kept_or_else_moved_by_whole_days(tmp_path, ahead_days, moved_days):
    first_us = READY_US + ahead_days * DAY_US - 600 * S
    row = f"s1,s2,{format_time(first_us)},{format_time(first_us + 60 * S)}"
    found = sheet(tmp_path, row).timetable(READY_US)
    assert found.moved_days == moved_days
    assert found.start_us == found.trips[0].between[0] == first_us + moved_days * DAY_US


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("s1,s2,start+2m,start+1m", "row 3: the latest time is before the earliest"),
        ("s1,s2,start,start+1m,start+2m", "row 3: the desired time is not between"),
        ("s1,s2,start,start+1m,,0", "row 3: a speed must be"),
        ("s1,,start,start+1m", "row 3: the to is empty"),
        ("s1,S1,start,start+1m", "row 3: it starts and ends at the same site"),
        ("s1,s2,start,start+40d", "span more than the limit of 28 days"),
        ("s1,s2,2020-01-01 10:00Z,2020-01-01 11:00Z", "mixes times"),
    ],
)
def test_one_bad_row_refuses_the_file(tmp_path, grid, row, words):
    with pytest.raises(InvalidInputError, match=words):
        sheet(tmp_path, "s1,s2,start,start+1m", row).check_sites(grid)


@pytest.mark.parametrize(
    ("heading", "speed_mps"),
    [("Speed (in km/h)", 10), ("speed_kmh", 10), ("Cruise speed in knots", 18.52)],
)
def test_a_speed_in_another_unit_is_converted(tmp_path, heading, speed_mps):
    own = sheet(tmp_path, "s1,s2,start,start+1m,36", header=f"from,to,earliest,latest,{heading}")
    assert own.timetable(READY_US).trips[0].speed_mps == pytest.approx(speed_mps)


def test_an_arrival_deadline_is_kept(tmp_path):
    own = sheet(
        tmp_path, "s1,s2,start,start+1m,start+9m", header="from,to,start,end,Arrival deadline"
    )
    assert own.timetable(READY_US).trips[0].arrive_by == READY_US + 540 * S


def test_a_real_booking_has_no_start(tmp_path):
    path = sheet(tmp_path, "s1,s2,start+1m,start+2m").path
    (row,) = read_trips(path, Trip(between=("", "")))
    assert "write 'start+1m' as 'now+1m'" in str(row.trip)


def test_operators_keep_to_a_node_and_congestion_keeps_the_windows(tmp_path, grid):
    rows = [f"s1,s2,start+10m,start+11m,{name}" for name in ("b", "b", "a", "b")]
    own = sheet(tmp_path, *rows, header="from,to,earliest,latest,operator")
    setup = Setup(2, len(own), 1, congestion=2, sheet=own)
    requests = requests_for(setup, timetable_for(grid, setup, [], READY_US).trips)
    assert [request.operator for request in requests] == [0, 0, 1, 0]
    assert requests[0].trip.between == (READY_US + 300 * S, READY_US + 360 * S)


def corridor():
    """Pads a, b and c feed one lane, which leads to pads x, y and z. Each lane takes 10 s."""
    junctions = [Junction("in", 0, 0, 0), Junction("out", 100, 0, 0)]
    lanes, sites = [Lane("shared", "in", "out", 10, 10)], []
    for launch, land, (east_m, north_m) in zip(
        "abc", "xyz", [(0, 100), (0, -100), (-100, 0)], strict=True
    ):
        junctions += [
            Junction(launch, east_m, north_m, 0),
            Junction(land, 100 - east_m, north_m, 0),
        ]
        lanes += [Lane(launch, launch, "in", 10, 10), Lane(land, "out", land, 10, 10)]
        sites += [Site(launch, launch, launch), Site(land, land, land)]
    return Network(junctions, lanes, sites, Rules())


def booked(network, sites, launch_s):
    plan = plan_at_cruise(network, Router(network).shortest(*sites), 10)
    return Answer(refused(sites).trip, tuple(plan.legs(READY_US + launch_s * S)))


def refused(sites, **changes):
    trip = Trip(*sites, between=(READY_US, READY_US + 4 * S), speed_mps=10)
    return Answer(replace(trip, **changes), ())


@pytest.mark.parametrize(
    ("others", "asked", "reason"),
    [
        ([("ay", 2)], refused("ax"), "launch_pad"),
        ([("bx", 2)], refused("ax"), "landing_pad"),
        ([("ay", -3), ("bx", 7)], refused("ax"), "both_pads"),
        ([("by", 2)], refused("ax"), "lanes"),
        ([("by", -3)], refused("ax", policy="exact"), "lanes"),
        ([("by", -3)], refused("ax"), "other"),
        ([], refused("ax", arrive_by=READY_US + 20 * S), "deadline"),
        ([], refused("xa"), "no_route"),
    ],
)
def test_a_refusal_names_what_was_in_the_way(others, asked, reason):
    network, refusals = corridor(), Refusals()
    refusals.explain(network, [*(booked(network, *other) for other in others), asked])
    assert refusals.reasons == {reason: 1}
    site = {"launch_pad": "a", "landing_pad": "x"}.get(reason)
    assert refusals.full_pads == ({site: {reason: 1}} if site else {})


def test_a_flight_booked_after_the_refusal_is_blamed_only_if_nothing_before_it_is():
    network = corridor()
    lanes, pad = booked(network, "by", 2), booked(network, "az", 2)
    for answers, reason in [
        ([lanes, refused("ax"), pad], "lanes"),
        ([refused("ax"), pad], "launch_pad"),
    ]:
        refusals = Refusals()
        refusals.explain(network, answers)
        assert refusals.reasons == {reason: 1}
