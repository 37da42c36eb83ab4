"""An altitude is judged against what the aircraft reported on its pad."""

import pytest

from airlane_client import RefusedError, SeaLevelPosition
from support.federation import S
from support.flying import launch_us, position
from support.hillside import hillside


@pytest.fixture
def hill(simulated):
    sim = simulated(hillside())
    sim.flight = sim.clients[0].reserve(sim.trip("a", "b", in_s=60, span_s=0, speed_mps=12))
    return sim


def conforms(sim, off_m):
    true = SeaLevelPosition(*position(sim, sim.flight))
    (verdict,) = sim.clients[0].telemetry([true._replace(altitude_m=true.altitude_m + off_m)])
    sim.wait(1)
    return verdict.conforming


@pytest.mark.parametrize("offset_m", [6, -14])
def test_an_offset_on_the_pad_is_taken_off_for_the_whole_flight(hill, offset_m):
    assert conforms(hill, offset_m)
    hill.clients[0].set_state(hill.flight.id, "activated")
    hill.wait_until(launch_us(hill.flight) + 5 * S)
    hill.stop_node(0)
    hill.start_node(0)
    assert all(conforms(hill, offset_m) for _ in range(31))
    assert not conforms(hill, 0)


def test_it_follows_a_drift_and_not_a_take_off(hill):
    assert all(conforms(hill, 2 + 0.15 * at_s) for at_s in range(40))
    assert not all(conforms(hill, 8 + 1.5 * at_s) for at_s in range(5))


def test_an_implausible_offset_refuses_the_clearance_until_it_is_put_right(hill):
    client = hill.clients[0]
    assert not conforms(hill, -17)
    with pytest.raises(RefusedError, match=r"not cleared: .*17.0 m below the pad's.*sea level"):
        client.set_state(hill.flight.id, "activated")
    assert all(conforms(hill, 5) for _ in range(5))
    assert client.set_state(hill.flight.id, "activated").state == "activated"


def test_no_offset_is_taken_in_the_air(hill):
    hill.clients[0].set_state(hill.flight.id, "activated")
    hill.wait_until(launch_us(hill.flight) + S)
    assert not conforms(hill, 6)


def test_a_poor_first_fix_or_an_old_one_does_not_set_the_offset(hill):
    assert all(conforms(hill, 8) for _ in range(4))
    assert "altitude_offset_m" in hill.clients[0].flight(hill.flight.id).notice
    hill.wait(20)
    assert all(conforms(hill, off_m) for off_m in (12, -2, -2, -2, -2, -2))
    assert hill.clients[0].flight(hill.flight.id).altitude_offset_m == pytest.approx(-2)
    assert not conforms(hill, 8)
