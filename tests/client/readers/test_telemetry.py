"""Telemetry under each kind of header."""

import io
import os

import pytest

from airlane_client import GeoPosition, InvalidInputError, Position, SeaLevelPosition
from airlane_client.readers.telemetry import PositionReader, lines_of

TIME, AT_US = "2030-01-01T00:00:00Z", 1_893_456_000_000_000
LOCAL, DEGREES = Position("f", AT_US, 1.5, 2, 30.48), GeoPosition("f", AT_US, 40.5, -111.25, 30.48)


def read(text, encoding="utf-8", **options):
    said = []
    reader = PositionReader("f", said.append, **options)
    found = list(reader.positions(lines_of(io.BytesIO(text.encode(encoding)))))
    return found, " ".join(said)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (f"{TIME},1.5,2,30.48", LOCAL),
        (f"# a comment\n# time,up,east,north\n{TIME},30.48,1.5,2", LOCAL),
        (f"{AT_US},1.5,2,30.48\n\n", LOCAL),
        (f"up_m,north_m,time,east_m\r\n30.48,2,{TIME},1.5\r\n", LOCAL),
        (f"Flight log\n\nTime;East (m);North (m);Up (m)\n{TIME};1,5;2;30,48", LOCAL),
        (f'"time","mode","east","north","up"\n"{TIME}","a, b","1.5","2","30.48"', LOCAL),
        (f"time\tbattery\tnorth\teast\tdown\n{TIME}\t\t2\t1.5\t-30.48", LOCAL),
        (f"timestamp,east_m,north_m,height_agl_ft\r{AT_US // 1000},1.5,2,100\r", LOCAL),
        (f"time,east_m,north_m,altitude_m\n{TIME},1.5,2,30.48", SeaLevelPosition(*LOCAL)),
        (f"time,latitude,longitude,up_m\n{TIME},40.5,-111.25,30.48", DEGREES),
        (f"Lon,Lat,Up (ft),Time\n-111.25,40.5,100,{AT_US / 1e6}", DEGREES),
        (f"time,lat,lon,alt_msl_ft\n{TIME},40.5,-111.25,100", GeoPosition(*DEGREES[:5], True)),
    ],
)
def test_readings(text, expected, encoding):
    found, said = read(text, encoding)
    assert [(type(it), it) for it in found] == [(type(expected), expected)]
    assert "error" not in said


def test_an_empty_cell_shifts_nothing_and_unused_columns_are_named():
    found, said = read(f"time,east,north,up,speed\n{TIME},,2,30.48,9\n{TIME},1.5,2,30.48,")
    assert found == [LOCAL]
    assert "line 2" in said
    assert "not used: speed" in said
    assert read(f"{TIME},,1.5,2,30.48")[0] == []


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ("time,lat,lon,alt", "what its altitude is above"),
        ("time,lat,lon,height_ellipsoid_m", "height_ellipsoid_m"),
        ("time,east_yd,north_yd,up_m", "east_yd"),
        ("zeit,breite,laenge,hoehe", "breite"),
        ("%zeit,breite,laenge,hoehe,", "breite"),
        ("time,east,north,up\ns,ft,ft,ft", "units in the headings"),
        ("# time,lat,lon,alt", "what its altitude is above"),
    ],
)
def test_a_header_that_is_not_understood_gives_no_position(header, cause):
    with pytest.raises(InvalidInputError, match=cause):
        read(f"{header}\n{TIME},40.5,-111.25,30")


def test_a_position_is_passed_on_before_the_next_line_comes():
    source, sink = os.pipe()
    with os.fdopen(source, "rb") as stream, os.fdopen(sink, "wb", buffering=0) as tracker:
        positions = PositionReader("f", print).positions(lines_of(stream))
        tracker.write(f"time,east,north,up\r\n{TIME},1.5,2,30.48\r".encode("utf-16"))
        assert next(positions) == LOCAL


@pytest.mark.parametrize("height", ["height_m", "height_above_takeoff(m)", "relative_alt"])
def test_a_height_beside_an_altitude_is_above_the_take_off_point(height):
    text = f"time,lat,lng,{height},altitude_m\n{TIME},40.5,-111.25,30.48,1330"
    assert read(text)[0] == [GeoPosition(*DEGREES[:4], 1330, True)]
    assert read(text, has_terrain=lambda: False)[0] == [DEGREES]


def test_a_height_above_the_take_off_point_is_not_enough_over_terrain():
    with pytest.raises(InvalidInputError, match="take-off point"):
        read(f"time,lat,lng,height_above_takeoff\n{TIME},40.5,-111.25,30")


@pytest.mark.parametrize("boot", [183_220_511, 1_900_000_000])
def test_a_clock_that_counts_from_boot_is_passed_over(boot):
    text = f"timestamp,lat,lon,up,time_utc_usec\n{boot},40.5,-111.25,30.48,{AT_US}"
    assert read(text)[0] == [DEGREES]


@pytest.mark.parametrize(
    ("first_ms", "step_ms", "within_ms"),
    [(0, 100, 50), (930, 100, 50), (470, 200, 100), (0, 1000, 0)],
)
def test_whole_second_dates_are_filled_in_from_a_counter(first_ms, step_ms, within_ms):
    counts_ms = range(0, 5_000, step_ms)
    lines = ["time(millisecond),datetime(utc),east,north,up"]
    # The counter starts again half-way, as when two logs are joined.
    lines += [f"{it % 3000},2030-01-01 00:00:0{(first_ms + it) // 1000},1,2,3" for it in counts_ms]
    found, said = read("\n".join(lines))
    expected_ms = [first_ms + it for it in counts_ms]
    assert [(it.time_us - AT_US) / 1000 for it in found] == pytest.approx(
        expected_ms, abs=within_ms
    )
    assert not said


def test_a_point_beside_decimal_commas_is_not_a_decimal_point():
    found, said = read(f"time;lat;lon;altitude_m\n{TIME};40,5;-111,25;1.330")
    assert not found
    assert "could mean 1330" in said


def test_of_two_clocks_that_agree_the_finer_counts():
    found, _ = read(f"datetime,timestamp_ms,east,north,up\n{TIME},{AT_US // 1000 + 750},1,2,3")
    assert [it.time_us for it in found] == [AT_US + 750_000]


@pytest.mark.parametrize(
    ("heights", "up_m"), [("height,altitude", 50), ("up_m,altitude", 30), ("height,battery", 30)]
)
def test_a_height_above_the_take_off_point_counts_from_a_roof(heights, up_m):
    text = f"time,east,north,{heights}\n{TIME},1,2,30,99"
    found, _ = read(text, has_terrain=lambda: False, pad_up_m=lambda: 20)
    assert found == [Position("f", AT_US, 1, 2, up_m)]
