"""A network small enough to work figures out by hand: a straight road with one side turning.

a --ab--> b --bc--> c --cd--> d --de--> e        each lane 200 m, so 20 s at 10 m/s
                    |cx
                    x
"""

from airlane_node.airspace.network import Junction, Lane, Network, Rules, Site
from support.federation import S
from support.flying import exactly

POINTS = {name: (200 * at, 0) for at, name in enumerate("abcde")}
POINTS |= {"x": (400, -200), "p": (0, 100), "q": (200, 100), "r": (900, 900), "s": (1_100, 900)}
LANES = "ab", "bc", "cd", "de", "cx", "pq", "rs"


def road():
    return Network(
        [Junction(name, *point, 0) for name, point in POINTS.items()],
        [Lane(name, *name, 5, 20) for name in LANES],
        [Site(name, name, name) for name in "aexpqrs"],
        Rules(),
    )


def on_road(sim, in_s=30, to_site="e", operator=0, **options):
    """Launching on a whole second."""
    time_us = (sim.now() // S + in_s) * S
    return sim.clients[operator].reserve(
        exactly(sim, time_us, "a", to_site, speed_mps=10, **options)
    )
