"""A flight's notice goes when its cause does."""

from simulation.scenes import airborne, track
from support.federation import S
from support.flying import blocks, lanes_of, launch_us, report, when


def close(sim, flight, for_s):
    between = sim.now(), sim.now() + for_s * S
    return sim.admin.close_lanes(lanes_of(flight)[-1:], between=between).block


def test_a_warning_goes_with_its_block(sim):
    own, flight = sim.clients[0], airborne(sim)
    block = close(sim, flight, 600)
    warned = when(own, flight, lambda it: it.hazards)
    assert "warning" in warned.notice and warned.reason == "lanes_blocked"
    sim.admin.reopen(block.id)
    clear = when(own, flight, lambda it: not it.hazards)
    assert clear.notice == clear.reason == ""


def test_word_of_a_replan_goes_with_the_next_change(sim):
    own = sim.clients[0]
    flight = own.reserve(sim.trip(in_s=100))
    close(sim, flight, 300)
    moved = when(own, flight, lambda it: it.times_moved)
    assert "replanned" in moved.notice and moved.reason == "replanned"
    sim.advance_to(launch_us(moved) - 20 * S)
    assert own.set_state(flight.id, "activated").notice == ""


def test_word_of_an_off_plan_aircraft_stays_while_it_is_one_and_goes_when_it_ends(sim):
    own, flight = sim.clients[0], airborne(sim)
    report(sim, own, flight, above_m=30)
    close(sim, flight, 600)
    assert "m from its reservation" in when(own, flight, lambda it: it.hazards).notice
    assert own.set_state(flight.id, "ended").notice == ""


def test_word_of_a_recovery_goes_when_it_ends(sim):
    own, flight = sim.clients[0], airborne(sim)
    report(sim, own, flight, above_m=30)
    track(sim, flight, 6)
    assert (own.flight(flight.id).notice, blocks(sim)) == ("back on its reservation", [])
    assert own.set_state(flight.id, "ended").notice == ""
