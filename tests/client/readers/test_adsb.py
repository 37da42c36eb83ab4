"""dump1090's and readsb's two formats, from files and from receivers that the tests start."""

import json
import os
import socket
import threading
import time
from contextlib import closing
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from airlane_client import Datum, InvalidInputError, UnavailableError
from airlane_client.cli.adsb_relay import Qnh
from airlane_client.readers.adsb import basestation
from airlane_client.readers.adsb.aircraft_json import AircraftJson, targets_in
from airlane_client.readers.adsb.basestation import BaseStation, Picture
from support.federation import S, eventually

NOW_S = 1_900_000_000
AT = {"lat": 48.2, "lon": 16.4, "seen_pos": 1.5}


def line(kind, rest, address="4CA4E5"):
    return f"MSG,{kind},1,1,{address},1,2030/03/17,18:46:40.000,2030/03/17,18:46:40.010,{rest}\r\n"


POSITION = line(3, ",1000,,,48.20000,16.40000,,,0,,0,0")


def test_basestation_lines_add_up_to_a_target():
    picture = Picture()
    picture.take(line(1, "CHX9    ,,,,,,,,,,,0"), 0)
    picture.take(line(4, ",,100,90,,,-600H,,,,,0"), S)
    assert picture.targets(S) == []
    picture.take(POSITION, 2 * S)
    (it,) = picture.targets(3 * S)
    assert (it.id, it.time_us, it.degrees, it.call_sign) == ("4ca4e5", 2 * S, (48.2, 16.4), "CHX9")
    assert (it.pressure_altitude_m, it.ellipsoid_height_m) == (304.8, None)
    assert it.velocity_mps == pytest.approx((51.444, 0, -3.048), abs=1e-3)
    picture.take(POSITION.replace("1000", "1500H"), 22 * S)
    (it,) = picture.targets(22 * S)
    assert (it.ellipsoid_height_m, it.velocity_mps) == (pytest.approx(457.2), None)
    assert picture.targets(43 * S) == []


@pytest.mark.parametrize(
    "landed", [line(2, ",,3,90,48.2,16.4,,,,,,"), line(3, ",0,,,48.2,16.4,,,,,,-1")]
)
def test_an_aircraft_on_the_ground_is_no_target(landed):
    picture = Picture()
    for text in (POSITION, "\r\n", "MSG,3", line(3, ",nan,x,,inf,1e999"), POSITION[:70]):
        assert picture.take(text, 0)
    assert [it.degrees for it in picture.targets(0)] == [(48.2, 16.4)]
    picture.take(landed, 0)
    assert picture.targets(0) == []


def fault(receiver):
    try:
        receiver.targets()
    except UnavailableError as error:
        return str(error)
    return ""


def test_the_stream_reconnects_and_knows_another_format(monkeypatch):
    monkeypatch.setattr(basestation, "_RETRY_S", 0.05)
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        closing(BaseStation(f"127.0.0.1:{server.getsockname()[1]}")) as receiver,
    ):
        with server.accept()[0] as link:
            assert receiver.targets() == []  # alive, with nothing in sight
            link.sendall(b"*8D4840D6202CC371C32CE0576098;\n")
            eventually(lambda: "does not send BaseStation" in fault(receiver))
        with server.accept()[0] as link:
            link.sendall(POSITION.encode())
            eventually(lambda: not fault(receiver) and receiver.targets())
            server.close()
        eventually(lambda: fault(receiver))


def test_a_receiver_that_hangs_is_not_alive_again_until_it_sends_a_line(monkeypatch):
    monkeypatch.setattr(basestation, "_RETRY_S", 0.05)
    monkeypatch.setattr(basestation, "_IDLE_S", 0.2)
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        closing(BaseStation(f"127.0.0.1:{server.getsockname()[1]}")) as receiver,
        server.accept()[0],
    ):
        eventually(lambda: fault(receiver))
        monkeypatch.setattr(basestation, "_IDLE_S", 75)
        server.accept()[0].close()  # it may have been made with the short timeout
        with server.accept()[0] as link:
            eventually(lambda: "sends nothing" in fault(receiver))
            link.sendall(b"\r\n")
            eventually(lambda: not fault(receiver))


def test_aircraft_json_of_old_and_new_receivers():
    aircraft = [
        {"hex": "aaaaaa", "alt_baro": 900, "alt_geom": 1000, "gs": 0, "flight": "CHX9  ", **AT},
        {"hex": "~bbbbbb", "altitude": 1000, "speed": 100, "track": 180, "vert_rate": 600, **AT},
        {"hex": "cccccc", "alt_baro": "ground", **AT},
        {"hex": "dddddd", "category": "C2", **AT},
        {"hex": "eeeeee", **AT, "seen_pos": 40},
        {"hex": "ffffff", "alt_baro": 900},
        {"hex": [], "lat": {}, "category": []},
        None,
    ]
    new, old = targets_in({"now": NOW_S, "aircraft": aircraft}, "it", NOW_S * S)
    assert (new.time_us, new.call_sign, new.velocity_mps) == ((NOW_S - 1.5) * S, "CHX9", (0, 0, 0))
    assert (new.ellipsoid_height_m, new.pressure_altitude_m) == (304.8, None)
    assert (old.id, old.pressure_altitude_m) == ("~bbbbbb", 304.8)
    assert old.velocity_mps == pytest.approx((0, -51.444, 3.048), abs=1e-3)
    with pytest.raises(UnavailableError, match="dated 60 s ago"):
        targets_in({"now": NOW_S - 60, "aircraft": []}, "it", NOW_S * S)
    with pytest.raises(InvalidInputError, match=r"not an aircraft\.json"):
        targets_in([], "it", NOW_S * S)


def test_a_url_is_asked_and_its_redirect_is_not():
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200 if self.path == "/aircraft.json" else 302)
            self.send_header("Location", "/aircraft.json")
            self.end_headers()
            document = {"now": time.time(), "aircraft": [{"hex": "aaaaaa", **AT}]}
            self.wfile.write(json.dumps(document).encode())

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        assert len(AircraftJson(f"{url}/aircraft.json").targets()) == 1
        with pytest.raises(UnavailableError, match="302"):
            AircraftJson(f"{url}/moved").targets()
        server.shutdown()


def test_an_old_qnh_is_dropped(tmp_path):
    (path := tmp_path / "qnh").write_text("1003\n")
    qnh = Qnh(None, path)
    path.write_text("")
    assert qnh.hpa() == 1_003
    path.write_text("998")
    assert qnh.hpa() == 998
    os.utime(path, (0, time.time() - 4 * 3_600))
    assert qnh.hpa() is None
    with pytest.raises(InvalidInputError, match=r"hPa, not 29\.92"):
        Qnh(29.92, None)


def test_heights_over_terrain_are_above_the_sea():
    assert Datum(geoid_height_m=44).from_ellipsoid(344, True) == (300, 300)
    assert Datum().from_ellipsoid(344, True) == (254, 454)
    assert Datum(qnh_hpa=1_023.25).from_pressure(300, True) == pytest.approx((383, 383), abs=1)
    with pytest.raises(InvalidInputError, match="has terrain"):
        Datum(ground_height_m=200).check_fits(True)
