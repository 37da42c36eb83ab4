"""The stand-in has the autopilots' habits that `airlane fly` must allow for."""

import random

import numpy as np
import pytest

from airlane_lab.stand_in.airframe import REST
from airlane_lab.stand_in.autopilot import STEP_US, StandIn
from airlane_lab.stand_in.firmware import Mode, Target
from airlane_lab.stand_in.radio import Radio
from support.bench import HOP, S


class Rig:
    def __init__(self, dialect):
        self.now_us, self._stand_in = 100 * S, StandIn(dialect, HOP, 100 * S)
        self.firmware, self.airframe = self._stand_in.firmware, self._stand_in.airframe
        self.firmware.set_armed(True, self.now_us)

    def run(self, seconds, point_m=None, velocity_mps=REST):
        for _ in range(round(seconds * S / STEP_US)):
            self.now_us += STEP_US
            if point_m or velocity_mps != REST:
                self.firmware.aim(Target(self.now_us, point_m, velocity_mps, REST))
            self._stand_in.run_until(self.now_us)
        return self.airframe.true


def test_arducopter_needs_a_takeoff_which_a_target_replaces_and_it_stops_without_targets():
    rig = Rig("ardupilot")
    rig.firmware.set_mode(Mode.STEERED, rig.now_us)
    assert rig.run(3, (0, 0, 10)).point_m[2] < 0.1
    assert rig.firmware.take_off(10)
    assert rig.run(3, (0, 0, 10)).point_m[2] < 0.1
    assert rig.firmware.take_off(10)
    assert rig.run(8).point_m[2] == pytest.approx(10, abs=2)
    rig.run(4, velocity_mps=(5, 0, 0))
    assert rig.run(2.9).velocity_mps[0] > 4
    assert abs(rig.run(4).velocity_mps[0]) < 1


def test_px4_needs_a_second_of_setpoints_before_offboard_and_takes_off_for_one_above_it():
    rig = Rig("px4")
    for _ in range(2):
        assert not rig.firmware.set_mode(Mode.STEERED, rig.now_us)
        rig.run(0.6, velocity_mps=(0, 0, -1))
    assert rig.firmware.set_mode(Mode.STEERED, rig.now_us)
    assert rig.run(2, velocity_mps=(0, 0, -1)).point_m[2] < 0.1
    assert rig.run(4, (0, 0, 10)).point_m[2] > 3


def test_the_radio_has_the_recorded_delays_and_keeps_its_order():
    radio, delays_s, arrived = Radio(random.Random(1)), [], []
    for now_us in range(0, 3_000 * S, S // 50):
        if now_us % (S // 10) == 0:
            radio.send(now_us, now_us)
        for sent_us in radio.arrivals(now_us):
            arrived.append(sent_us), delays_s.append((now_us - sent_us) / S)
    assert np.percentile(delays_s, [50, 99]) == pytest.approx([0.3, 1], rel=0.15)
    assert arrived == sorted(arrived)
