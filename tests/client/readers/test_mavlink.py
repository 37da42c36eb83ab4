"""MAVLink from a pymavlink sender: what is made of its messages, and the whole command."""

import json
import os
import signal
import socket
import subprocess
import time
from contextlib import closing, contextmanager
from types import SimpleNamespace

import pytest
from pymavlink import mavutil
from pymavlink.dialects.v10 import common as first_version
from pymavlink.dialects.v20 import ardupilotmega, common

from airlane_client import InvalidInputError, Visit
from airlane_client.cli.mavlink_relay import moved_home_warning
from airlane_client.readers.mavlink.link import Link
from airlane_client.readers.mavlink.vehicle import DISCOVERY_US, Vehicle
from airlane_core.model.legs import Connector, Leg
from support.commands import BIN
from support.federation import Federation, S, eventually
from support.flying import airlane, position
from support.hillside import hillside
from support.processes import free_port

T = 1_800_000_000 * S


def heartbeat(autopilot=common.MAV_AUTOPILOT_PX4):
    return common.MAVLink_heartbeat_message(common.MAV_TYPE_QUADROTOR, autopilot, 0, 0, 4, 3)


def gps(fix_type):
    return common.MAVLink_gps_raw_int_message(0, fix_type, 0, 0, 0, 100, 100, 0, 0, 9)


def place(boot_ms, degrees=(40.76, -111.89), alt_mm=1_350_500, relative_mm=50_250, dialect=common):
    lat, lon = (round(it * 1e7) for it in degrees)
    kind = dialect.MAVLink_global_position_int_message
    return kind(boot_ms, lat, lon, alt_mm, relative_mm, 0, 0, 0, 0)


def clock(unix_us, boot_ms):
    return common.MAVLink_system_time_message(unix_us, boot_ms)


def packed(message, system=1, component=1, dialect=common):
    return message.pack(dialect.MAVLink(None, system, component))


class Heard:
    def __init__(self, system=None, home_up_m=0.0):
        self.said = []
        self.vehicle = Vehicle("f", system, home_up_m, self.said.append)

    def hear(self, at_s, *messages, source=(1, 1)):
        for message in messages:
            parsed = ardupilotmega.MAVLink(None).parse_char(packed(message, *source))
            self.vehicle.hear(parsed, T + round(at_s * S))
        return self

    def positions(self):
        return self.vehicle.positions(T + 1_000 * S)

    def times_s(self):
        return [(it.time_us - T) / S for it in self.positions()]


@pytest.mark.parametrize(
    ("home_up_m", "height"),
    [(0.0, (50.25, False)), (12.0, (62.25, False)), (None, (1_350.5, True))],
)
def test_units_and_datums(home_up_m, height):
    (found,) = Heard(None, home_up_m).hear(0, gps(3), place(9_000, (-33.85, 151.2))).positions()
    assert found[2:] == pytest.approx((-33.85, 151.2, *height), abs=1e-9)


@pytest.mark.parametrize("fix_type", range(10))
def test_only_a_measured_3d_fix_is_judged_even_if_its_report_comes_second(fix_type):
    for messages in ((gps(fix_type), place(1)), (place(1), gps(fix_type))):
        assert len(Heard().hear(0, *messages).positions()) == (fix_type in (3, 4, 5, 6, 8))


def test_a_fix_is_lost_and_found_and_a_second_receiver_counts_while_it_reports():
    second = common.MAVLink_gps2_raw_message(0, 3, 0, 0, 0, 100, 100, 0, 0, 9, 0, 0)
    heard = Heard().hear(0, gps(3), place(1_000)).hear(1, gps(1), place(2_000))
    heard.hear(2, second, gps(1), place(3_000)).hear(9, gps(1), place(10_000))
    assert heard.hear(10, gps(3), place(11_000), place(11_001, (0, 0))).times_s() == pytest.approx(
        [0, 2, 10], abs=0.002
    )
    assert heard.vehicle.without_fix == 3


def test_with_no_word_of_the_fix_it_is_judged_with_a_warning():
    heard = Heard().hear(0, place(1))
    assert len(heard.positions()) == 1 and "no GPS_RAW_INT" in heard.said[-1]


@pytest.mark.parametrize(
    ("unix_us", "expected_s", "warning"),
    [
        (T + S // 5, [0.2, 1.2], None),
        (T - 600_000, [0.4, 1.4], "1.0 s behind"),
        (T - 1_400_000, [0.4, 1.4], "1.8 s behind"),
        (0, [0.4, 1.4], None),
        (T + 18 * S, [0.4, 1.4], "17.6 s ahead of"),
        (946_684_800 * S, [0.4, 1.4], "s behind"),
    ],
)
def test_the_autopilots_clock_dates_positions_unless_it_is_wrong(unix_us, expected_s, warning):
    heard = Heard().hear(0.4, gps(3), clock(unix_us, 60_000), place(60_000))
    assert heard.hear(2.3, place(61_000)).times_s() == expected_s
    assert [warning in it for it in heard.said if "clock" in it] == ([True] if warning else [])


def test_a_reboot_a_repeat_and_a_sender_with_no_clock():
    heard = Heard().hear(0, gps(3), clock(T, 600_000), place(600_000)).hear(0.5, place(600_000))
    assert heard.times_s() == [0]
    assert heard.hear(20, place(8_000)).hear(21.5, place(9_000)).times_s() == [20, 21]
    assert Heard().hear(3, place(0)).hear(4, place(0)).times_s() == [3, 4]


def test_two_aircraft_are_refused_before_either_is_judged_unless_one_is_named():
    def two(heard):
        heard.hear(0, gps(3), place(1, relative_mm=1_000))
        assert heard.vehicle.positions(T + DISCOVERY_US - 1) == []
        return heard.hear(1, heartbeat(), gps(3), place(1, relative_mm=2_000), source=(7, 1))

    with pytest.raises(InvalidInputError, match=r"systems 1, 7.*--mavlink-system"):
        two(Heard()).positions()
    assert [it.height_m for it in two(Heard(7)).positions()] == [2]


def _flying(heard, from_s, to_s, *aircraft):
    """Each aircraft is (its time since boot at 0 s, metres north), and reports at 4 Hz."""
    for tick in range(from_s * 4, to_s * 4):
        for boot_ms, north_m in aircraft:
            where = 40.76 + (north_m + tick * 3) / 111_000, -111.89
            heard.hear(tick / 4, gps(3), place(boot_ms + tick * 250, where))
    return heard


@pytest.mark.parametrize("twin", [(900_000, 2), (62_000, 2), (60_000, 60), (60_010, 500)])
def test_two_aircraft_with_one_id_are_not_merged(twin):
    own = 60_000, 0
    with pytest.raises(InvalidInputError, match="share system id 1"):
        _flying(Heard(), 0, 1, own, twin)
    heard = _flying(Heard(), 0, 2, own)
    assert len(heard.positions()) == 8
    during = _flying(heard, 2, 6, own, twin).times_s()
    assert during in ([], [2]) and any("share system id 1" in it for it in heard.said)
    assert _flying(heard, 6, 13, own).times_s()[-3:] == [12.25, 12.5, 12.75]


def test_one_aircraft_over_two_links_or_with_one_wild_position_is_still_one():
    heard = Heard().hear(0, gps(3))
    for tick in range(1, 20):
        heard.hear(tick, place(tick * 1_000), place(max(tick - 2, 1) * 1_000))
    heard.hear(20, place(20_000, (41, -111))).hear(21, place(21_000)).hear(22, place(22_000))
    assert heard.times_s() == [*range(1, 20), 21, 22]


def test_one_message_of_a_twin_does_not_misdate_the_rest():
    heard = _flying(Heard(), 0, 2, (60_000, 0))
    heard.positions()
    heard.hear(2, place(66_000, (40.77, -111.89)))
    assert _flying(heard, 2, 4, (60_000, 0)).times_s()[-1] == 3.75


def px4(flags=0b11_1111, ratio=0.1):
    return common.MAVLink_estimator_status_message(0, flags, 0, ratio, 0, 0, 0, 0, 1, 1)


def ardupilot(flags=0b11_1111, ratio=0.1):
    return ardupilotmega.MAVLink_ekf_status_report_message(flags, 0, 0, ratio, 0, 0)


def sensors(healthy):
    ahrs = common.MAV_SYS_STATUS_AHRS
    return common.MAVLink_sys_status_message(ahrs, ahrs, ahrs * healthy, *[0] * 10)


@pytest.mark.parametrize(
    ("bad", "good"),
    [
        *((kind(0b10_1111), kind()) for kind in (px4, ardupilot)),
        *((kind(0b01_1111), kind()) for kind in (px4, ardupilot)),
        *((kind(ratio=1.5), kind()) for kind in (px4, ardupilot)),
        (px4(0b11_1111 | 1_024), px4(0b11_1111 | 128)),  # at rest, PX4 sets the second
        (ardupilot(0b11_1111 | 32_768), ardupilot()),
        (sensors(False), sensors(True)),
    ],
)
def test_an_unhealthy_estimators_positions_count_as_silence(bad, good):
    heard = Heard().hear(0, gps(3), good, place(1_000)).hear(1, bad, place(2_000))
    assert heard.hear(2, good, place(3_000)).times_s() == [0, 2]
    assert heard.vehicle.without_fix == 1 and "estimator is unhealthy" in heard.said[-1]


def test_ground_stations_companions_and_later_aircraft_are_passed_over():
    heard = Heard().hear(0, heartbeat(common.MAV_AUTOPILOT_INVALID), place(1), source=(255, 190))
    heard.hear(0, gps(0), place(1), source=(1, 0))
    heard.hear(0, heartbeat(), gps(3), place(1, relative_mm=1_000))
    assert [it.height_m for it in heard.positions()] == [1]
    assert heard.hear(5, heartbeat(), gps(3), place(5_000), source=(2, 1)).positions() == []
    assert "passing over system 2" in heard.said[-1]


@pytest.mark.parametrize(
    ("up_m", "hover_m", "is_warned"), [(0, None, True), (12, None, False), (30, 30, False)]
)
def test_a_landing_at_another_height_than_home_is_warned_of(up_m, hover_m, is_warned):
    stay = Leg(Connector((5, 5, up_m), (5, 5, up_m)), T, T + 30 * S, 0)
    flight = SimpleNamespace(legs=[stay], stops=[Visit("s2", T, T + 30 * S, hover_m)])
    assert ("by 12 m" in moved_home_warning(flight, 12.0)) == is_warned


def boot_times(link, count):
    found = []

    def more():
        found.extend(it.time_boot_ms for it in link.read() if hasattr(it, "time_boot_ms"))
        return len(found) >= count

    eventually(more)
    return found


def test_tcp_takes_both_versions_among_noise_sends_nothing_and_calls_again():
    old = packed(place(1, dialect=first_version), dialect=first_version)
    corrupt = packed(place(2))[:-1] + b"\0"
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        closing(Link(f"tcp://127.0.0.1:{server.getsockname()[1]}", print)) as link,
    ):
        with server.accept()[0] as sender:
            sender.sendall(b"noise" + old + corrupt + packed(place(3)))
            sender.shutdown(socket.SHUT_WR)
            assert boot_times(link, 2) == [1, 3]
            link.read()
            assert sender.recv(100) == b""
        link.read()
        with server.accept()[0] as sender:
            sender.sendall(packed(place(4)))
            assert boot_times(link, 1) == [4]


def test_a_link_reads_ardupilots_own_report():
    port = free_port()
    with (
        closing(Link(f"tcpin:127.0.0.1:{port}", print)) as link,
        socket.create_connection(("127.0.0.1", port)) as sender,
    ):
        sender.sendall(packed(ardupilot(), dialect=ardupilotmega))
        assert eventually(link.read)[0].get_type() == "EKF_STATUS_REPORT"


def test_tcpin_takes_one_sender_after_another_and_a_serial_port_is_read():
    port = free_port()
    with closing(Link(f"tcpin:127.0.0.1:{port}", print)) as link:
        for boot_ms in (1, 2):
            with socket.create_connection(("127.0.0.1", port)) as sender:
                sender.sendall(packed(place(boot_ms)))
            assert boot_times(link, 1) == [boot_ms]
    radio, device = os.openpty()
    with closing(Link(f"{os.ttyname(device)},115200", print)) as link:
        os.write(radio, packed(place(5)))
        assert boot_times(link, 1) == [5]
    os.close(radio), os.close(device)


def test_a_link_that_would_send_or_is_taken_or_is_a_file_is_refused(tmp_path):
    (log := tmp_path / "flight.tlog").write_bytes(packed(place(1)))
    url = f"udpin:127.0.0.1:{free_port(socket.SOCK_DGRAM)}"
    with closing(Link(url, print)):
        for bad, cause in (
            (url.replace("udpin", "udpout"), "not a link that can be listened to"),
            ("udpin:127.0.0.1:70000", "1 to 65535"),
            (url, "in use"),
            (str(log), "cannot open"),
        ):
            with pytest.raises(InvalidInputError, match=cause):
                Link(bad, print)


@contextmanager
def listening(fed, flight):
    """Yield the command, and a function that sends it the flight's place on its pad."""
    port = free_port(socket.SOCK_DGRAM)
    command = [BIN / "airlane", "--profile", fed.box.profiles[0], "telemetry", flight.id, "--json"]
    command += ["--mavlink", f"udpin:127.0.0.1:{port}"]
    pad, began_s = position(fed, flight), time.monotonic() - 100
    ground_m = fed.network.junctions["ab0"].ground_m
    degrees = fed.network.origin.to_degrees(pad.east_m, pad.north_m)
    sender = mavutil.mavlink_connection(f"udpout:127.0.0.1:{port}", source_system=42)

    def send(fix_type=3, above_m=0):
        boot_ms, time_us = round((time.monotonic() - began_s) * 1_000), fed.now()
        # The height that this network has no use for is wrong.
        heights_m = (ground_m + above_m, 99) if ground_m else (1_234, above_m)
        sender.mav.heartbeat_send(2, 12, 0, 0, 4)
        sender.mav.system_time_send(time_us, boot_ms)
        sender.mav.gps_raw_int_send(0, fix_type, 0, 0, 0, 100, 100, 0, 0, 9)
        scaled = [round(it * 1e7) for it in degrees] + [round(it * 1_000) for it in heights_m]
        sender.mav.global_position_int_send(boot_ms, *scaled, 0, 0, 0, 0)
        time.sleep(0.05)

    with closing(sender), subprocess.Popen(command, stdout=-1, stderr=-1, text=True) as process:
        try:
            assert "listening" in process.stderr.readline()
            yield process, send
            assert sender.recv() == ""
        finally:
            process.kill()


@pytest.mark.parametrize("terrain", [True, False])
def test_the_command_judges_a_sender_until_the_flight_ends(tmp_path, terrain):
    with Federation(tmp_path / "box", hillside(terrain), operators=1) as fed:
        flight = fed.clients[0].reserve(fed.trip("a", "b", in_s=100, span_s=0))
        with listening(fed, flight) as (process, send):
            send(fix_type=1, above_m=300)
            (seen,) = eventually(lambda: send() or fed.clients[0].positions())
            assert seen.conforming and seen.deviation_m < 0.05
            fed.stop_node(0)
            fed.start_node(0)
            client = fed.clients[0]
            eventually(
                lambda: send(above_m=30) or client.flight(flight.id).state == "nonconforming"
            )
            client.set_state(flight.id, "ended")
            eventually(lambda: send() or process.poll() is not None)
            summary = json.loads(process.stdout.read())
            assert (process.returncode, summary["no_fix"], summary["errors"]) == (1, 1, 0)
            assert 0 < summary["off_plan"] < summary["positions"]
            assert "following system 42" in process.stderr.read()
        refusal = airlane(fed, "telemetry", flight.id, "--mavlink", "udpin:127.0.0.1:1", code=1)
        assert "is ended" in refusal["error"]["message"]


@pytest.mark.parametrize(("fix_type", "code"), [(3, 0), (2, 2)])
def test_a_signal_ends_it_with_what_it_has(tmp_path, fix_type, code):
    with Federation(tmp_path / "box", hillside(), operators=1) as fed:
        flight = fed.clients[0].reserve(fed.trip("a", "b", in_s=100, span_s=0))
        with listening(fed, flight) as (process, send):
            eventually(lambda: send(fix_type) or fix_type < 3 or fed.clients[0].positions())
            process.send_signal(signal.SIGINT)
            printed, said = process.communicate(timeout=30)
        assert process.returncode == code
        assert "no position with a fix" in said if code else json.loads(printed)["positions"]
