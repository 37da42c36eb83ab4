"""The pilot against the stand-in, over a delayed link, on a stepped clock."""

import math
from dataclasses import replace

import pytest

from airlane_client.exports.setpoints import SmoothPath
from airlane_client.piloting.pilot import News, Phase, Wish
from airlane_core.model.errors import RefusedError
from airlane_lab.stand_in.firmware import Mode
from support.bench import HOP, LAUNCH_US, Bench, S, over_terrain, track_through

both = pytest.mark.parametrize("dialect", ["px4", "ardupilot"])
PAD = (0, 0, 0)
UP = (0, 0, 9), 3
# 15 m/s to the east, from 11 s to 31 s after its launch.
CRUISE = track_through(
    PAD,
    *(UP, ((15, 0, 9), 3), ((65, 0, 9), 5), ((365, 0, 9), 20), ((395, 0, 9), 3)),
    *(((410, 0, 9), 3), ((410, 0, 1.5), 5), ((410, 0, 0), 2.2)),
)
HOVER = track_through(PAD, UP, ((0, 0, 9), 8), ((0, 0, 1.5), 5), (PAD, 2.2))


def assert_landed(bench, at_m):
    assert (bench.pilot.phase, bench.pilot.failure, bench.state) == (Phase.DONE, "", "ended")
    assert bench.airframe.is_landed and not bench.firmware.is_armed
    assert math.dist(bench.airframe.sensed.point_m[:2], at_m) < 2


def assert_stayed(bench, why):
    assert bench.pilot.phase is Phase.DONE and why in bench.pilot.failure
    assert not (bench.lifted_us or bench.pilot.has_launched or bench.firmware.is_armed)


@both
def test_it_launches_on_time_keeps_to_its_path_lands_and_ends(dialect):
    bench = Bench(dialect, CRUISE, wind_mps=3, seed=3).run()
    assert_landed(bench, (410, 0))
    assert abs(bench.lifted_us - LAUNCH_US) < S
    assert bench.worst_deviation_m() < 4
    assert bench.granted == [Wish.CLEARANCE, Wish.END]
    assert not [it for it in bench.said if "warning" in it]


def test_setpoints_are_sent_early_by_the_links_delay():
    bench = Bench("ardupilot", CRUISE, delay_s=0.5, seed=3).run(14)
    path, lags_m = SmoothPath(CRUISE), []
    for until_s in range(15, 30):
        true_m = bench.run(until_s).airframe.sensed.point_m[0]
        lags_m.append(path.at(bench.now_us).point_m[0] - true_m)
    assert abs(sum(lags_m) / len(lags_m)) < 3  # half a second is 7.5 m


def test_over_terrain_it_flies_from_what_its_altitude_read_on_the_pad():
    bench = Bench("px4", over_terrain(HOP))
    bench.stand_in.altitude_offset_m = 9
    assert bench.run(8).airframe.true.point_m[2] == pytest.approx(509, abs=2)
    assert bench.reported[-1].is_above_sea
    assert bench.reported[-1].height_m == pytest.approx(518, abs=3)


def test_a_hover_is_flown_and_a_landed_stay_is_refused():
    bench = Bench("ardupilot", replace(HOVER, hovers=(1,)))
    assert bench.run(9).airframe.true.point_m[2] == pytest.approx(9, abs=2)
    assert_landed(bench.run(), (0, 0))
    with pytest.raises(RefusedError, match="lands at a stop"):
        Bench("px4", HOVER)


@both
def test_it_arms_only_when_told_to(dialect):
    bench = Bench(dialect, may_arm=False).run()
    assert_stayed(bench, "not armed")
    assert bench.state == "ended" and bench.firmware.mode is Mode.HOLD

    bench = Bench(dialect, may_arm=False).run(-8)
    assert bench.said[-1] == "arm the aircraft now"
    bench.firmware.set_armed(True, bench.now_us)
    assert_landed(bench.run(), (27, 36))


@pytest.mark.parametrize(
    ("name", "value", "why"),
    [
        ("has_fix", False, "no position with a 3-D fix"),
        ("charge", 0.4, "battery is at 40%"),
        ("clock_error_us", -S, "clock and this machine's differ by"),
        ("clock_error_us", 2 * S, "clock and this machine's differ by"),
        ("altitude_offset_m", 40, "m from its pad's"),
    ],
)
def test_a_fault_on_the_pad_keeps_it_there_with_its_booking(name, value, why):
    bench = Bench("ardupilot", over_terrain(HOP))
    setattr(bench.stand_in, name, value)
    assert_stayed(bench.run(), why)
    assert bench.granted == bench.reported == []


def test_an_aircraft_that_is_elsewhere_or_armed_or_deaf_or_slow_is_not_cleared():
    elsewhere = replace(HOP, points_m=((0, 12, 0), *HOP.points_m[1:]))
    assert_stayed(Bench("px4", stands_on=elsewhere).run(), "m from its launch pad")
    slow = Bench("px4", delay_s=2, before_s=30).run()
    assert any("each way" in it for it in slow.said) and not slow.lifted_us
    deaf = Bench("px4")
    deaf.passes = lambda packet: False
    assert_stayed(deaf.run(), "both ways")
    armed = Bench("px4", before_s=11)
    armed.firmware.set_armed(True, armed.now_us)
    assert "must be disarmed" in armed.run().pilot.failure
    assert armed.granted == deaf.granted == []


@pytest.mark.parametrize(
    ("dialect", "name", "value", "why"),
    [
        ("px4", "COM_OBL_RC_ACT", 3, "COM_OBL_RC_ACT is 3, so it would not land"),
        ("ardupilot", "FS_GCS_ENABLE", 0, "set it to 5"),
        ("px4", "MPC_XY_VEL_MAX", 12.0, "MPC_XY_VEL_MAX is 12, and the flight needs 15"),
        ("ardupilot", "WPNAV_SPEED_UP", 250.0, "WPNAV_SPEED_UP is 250, and the flight needs 300"),
    ],
)
def test_a_setting_that_would_break_the_reservation_is_refused_at_once(dialect, name, value, why):
    bench = Bench(dialect, CRUISE, before_s=60)
    bench.firmware.parameters[name] = value
    assert_stayed(bench.run(-50), why)


def test_another_failsafe_that_flies_home_gets_a_warning():
    bench = Bench("px4")
    bench.firmware.parameters["NAV_RCL_ACT"] = 2
    assert any("warning: NAV_RCL_ACT is 2" in it for it in bench.run(-10).said)


@both
@pytest.mark.parametrize(
    ("news", "why"),
    [
        ({"state": "queued"}, "no clearance"),
        ({"is_blocked": True}, "no clearance"),
        ({"state": "ended"}, "is ended"),
        ({"track": track_through(PAD, UP, (PAD, 13), start_us=LAUNCH_US + S)}, "was moved"),
    ],
)
def test_a_clearance_that_is_lost_on_the_pad_disarms_it(dialect, news, why):
    bench = Bench(dialect).run(-4)
    assert bench.firmware.is_armed
    bench.refused.add(Wish.CLEARANCE)
    bench.tell(**news)
    assert_stayed(bench.run(), why)


def test_a_flight_that_is_moved_before_its_clearance_launches_at_its_new_time():
    bench = Bench("px4", before_s=40).run(-32)
    bench.tell("accepted", track_through(PAD, UP, (PAD, 13), start_us=LAUNCH_US + 9 * S))
    assert bench.run(12).lifted_us == pytest.approx(LAUNCH_US + 9 * S, abs=S)


@both
def test_it_does_not_launch_late_after_the_program_is_held_up(dialect):
    bench = Bench(dialect, delay_s=0.05).run(-2.4)
    bench.is_running = False
    bench.run(-0.9).is_running = True
    assert_stayed(bench.run(), "held up")


def test_a_takeoff_command_that_is_lost_is_not_repeated_after_the_launch_time():
    bench = Bench("ardupilot").run(-3)
    bench.passes = lambda packet: packet[7] != 76  # COMMAND_LONG
    bench.run(0).passes = lambda packet: True
    assert_stayed(bench.run(), "did not lift off")


@both
def test_it_gives_way_for_good_to_a_pilot_and_goes_on_reporting(dialect):
    bench = Bench(dialect).run(6)
    bench.firmware.set_mode(Mode.HOLD, bench.now_us)
    assert bench.run(8).state == "contingent"
    bench.sent.clear(), bench.reported.clear()
    bench.firmware.mode = Mode.STEERED
    bench.run(10).firmware.set_mode(Mode.LAND, bench.now_us)
    bench.run()
    assert bench.kinds_sent() & {"COMMAND_LONG", "SET_POSITION_TARGET_GLOBAL_INT"} == set()
    assert "HEARTBEAT" in bench.kinds_sent()  # or ArduPilot's failsafe would land the pilot
    assert len(bench.reported) > 40 and bench.reported[-1].height_m < 2
    assert bench.state == "ended" and "changed its mode" in bench.pilot.failure


@both
def test_a_change_of_mode_on_the_pad_stops_the_launch(dialect):
    bench = Bench(dialect).run(-4)
    bench.firmware.set_mode(Mode.HOLD, bench.now_us)
    assert_stayed(bench.run(), "changed on the pad")
    assert Wish.CONTINGENCY not in bench.granted


@both
@pytest.mark.parametrize("lost", ["is_running", "hears"])
def test_its_own_failsafe_lands_it_if_the_program_dies_or_the_link_is_lost(dialect, lost):
    bench = Bench(dialect, CRUISE)
    if dialect == "ardupilot":
        bench.firmware.parameters["SYSID_MYGCS"] = 250
    setattr(bench.run(12), lost, False)
    bench.run(45)
    assert bench.airframe.is_landed and 80 < bench.airframe.true.point_m[0] < 300
    assert bench.state == ("contingent" if lost == "hears" else "activated")


@both
def test_an_amendment_is_flown_whether_it_starts_on_the_pad_or_in_the_air(dialect):
    bench = Bench(dialect, seed=3).run(4)
    held = ((9, 12, 9), 3), ((9, 12.2, 9), 4), ((-6, 12, 9), 5), ((-6, 12, 0), 13)
    bench.tell(track=track_through(PAD, UP, *held))
    assert bench.run(15).worst_deviation_m() < 4
    steps = ((-21, 12, 9), 5), ((-21, 12, 0), 13)
    bench.tell(track=track_through((-6, 12, 9), *steps, start_us=bench.now_us))
    assert_landed(bench.run(), (-21, 12))
    assert bench.pilot.amendments == 2


def test_an_amendment_that_comes_after_its_turn_is_not_flown():
    bench = Bench("px4", CRUISE).run(20)
    turned = (
        ((15, 0, 9), 3),
        ((65, 0, 9), 5),
        ((95, 0, 9), 2),
        ((95, 150, 9), 15),
        ((95, 150, 0), 13),
    )
    bench.pilot.learn(News("activated", track_through(PAD, UP, *turned, is_amended=True)))
    assert bench.run(26).worst_deviation_m() < 4
    assert (bench.pilot.amendments, Wish.AMENDMENT in bench.granted) == (0, True)


def test_a_hold_that_comes_as_it_launches_keeps_it_down():
    bench = Bench("ardupilot").run(-2)
    assert bench.pilot.phase is Phase.LAUNCHING
    later = tuple(it._replace(entry_us=it[1] + 35 * S, exit_us=it[2] + 35 * S) for it in HOP.legs)
    bench.pilot.learn(News("activated", replace(HOP, legs=later, is_amended=True)))
    assert_stayed(bench.run(), "held on its pad")


def test_a_path_that_starts_in_the_air_is_entered_at_speed():
    track = track_through((0, 0, 50), ((150, 0, 50), 10))
    setpoint = SmoothPath(track, amended=True, starts_aloft=True).at(LAUNCH_US - S // 2)
    assert setpoint[1:] == ((-7.5, 0, 50), (15, 0, 0), (0, 0, 0))


def test_it_holds_for_a_diversion_that_starts_behind_it():
    bench = Bench("px4").run(12)
    bench.tell(track=track_through(PAD, ((0, 0, 9), 12), ((27, 36, 9), 9), ((27, 36, 0), 13)))
    assert math.dist(bench.run(18).airframe.sensed.point_m, (27, 36, 9)) < 9
    assert_landed(bench.run(), (27, 36))


def test_an_aircraft_far_from_its_setpoint_asks_for_an_amendment():
    bench = Bench("ardupilot", CRUISE).run(12)
    bench.passes = lambda packet: packet[7] != 86  # its targets are lost, so it stops
    assert Wish.AMENDMENT in bench.run(22).granted


@pytest.mark.parametrize("cause", ["battery", "interrupt"])
def test_it_asks_to_land_and_flies_on_while_the_node_is_away(cause):
    bench = Bench("px4").run(4)
    bench.refused = set(Wish)
    if cause == "battery":
        bench.stand_in.charge = 0.19
    else:
        bench.pilot.interrupt()
    assert bench.run(7).pilot.wish is Wish.LANDING
    assert bench.run().worst_deviation_m() < 4
    assert bench.airframe.is_landed and not (bench.pilot.is_ended or bench.pilot.failure)


def test_the_range_that_is_left_follows_from_the_batterys_drain():
    bench = Bench("px4", CRUISE, endurance_s=60)
    assert bench.run(2).pilot.range_m is None
    assert bench.run(20).pilot.range_m == pytest.approx(40 * 15, rel=0.15)


def test_a_second_interrupt_lets_go_and_one_on_the_pad_disarms():
    bench = Bench("px4").run(4)
    bench.pilot.interrupt(), bench.pilot.interrupt()
    assert (bench.pilot.phase, bench.pilot.wish) == (Phase.DONE, Wish.CONTINGENCY)
    bench = Bench("px4").run(-4)
    bench.pilot.interrupt()
    assert_stayed(bench.run(), "interrupted")


def test_a_flight_that_is_ended_in_the_air_is_still_flown_to_its_pad():
    bench = Bench("px4").run(4)
    bench.tell("ended", track_through(PAD, UP))
    assert_landed(bench.run(), (27, 36))
