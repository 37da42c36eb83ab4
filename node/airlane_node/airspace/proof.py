"""The separation proof: if SD keeps the headways, booked positions keep the rules' spacing.

docs/background/method.md explains the bounds, and `encounters` works them out.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Literal

import numpy as np

from airlane_core.model.errors import RefusedError
from airlane_node.airspace.encounters import NOISE, Encounters, Places
from airlane_node.airspace.geometry import Floats
from airlane_node.airspace.network import Network, Point

_MAX_FAILURES = 100_000
_FAILURES_NAMED = 3

Kind = Literal["clearance", "following", "turn", "merge", "diverge", "chain", "pad"]
_CAUSES: dict[Kind, str] = {
    "clearance": "share no junction but pass {distance} apart",
    "following": "lets aircraft follow {distance} apart at its lowest speed",
    "turn": "turn so sharply that aircraft may come {distance} apart",
    "merge": "merge so that aircraft may come {distance} apart",
    "diverge": "diverge so that aircraft may come {distance} apart",
    "chain": "are joined by lanes whose headways let aircraft come {distance} apart",
    "pad": "may have an aircraft {distance} from one that stands on the pad",
}


@dataclass(frozen=True, slots=True)
class Failure:
    kind: Kind
    lanes: tuple[str, ...]
    where: Point
    distance_m: float
    required_m: float
    pads: tuple[str, ...] = ()

    def __str__(self) -> str:
        east_m, north_m, up_m = self.where
        names = [f"pad {name}" for name in self.pads]
        if self.lanes:
            names.append(("lane " if len(self.lanes) == 1 else "lanes ") + " and ".join(self.lanes))
        cause = _CAUSES[self.kind].format(distance=f"{self.distance_m:.2f} m")
        return (
            f"{' and '.join(names)} {cause}, {self.required_m - self.distance_m:.3g} m short of "
            f"{self.required_m:g} m, at east {east_m:.1f}, north {north_m:.1f}, up {up_m:.1f}"
        )


def find_failures(network: Network) -> list[Failure]:
    """The first 100,000 places where the proof fails, worst first. None proves the network."""
    failures = islice(_failures(Places(network)), _MAX_FAILURES)
    return sorted(failures, key=lambda failure: (failure.distance_m, len(failure.lanes)))


def require_proven(network: Network) -> None:
    if failures := find_failures(network):
        named = "; ".join(_placed(network, it) for it in failures[:_FAILURES_NAMED])
        more = len(failures) - _FAILURES_NAMED
        raise RefusedError(
            f"the network is unsafe: {named}" + (f"; and {more} more" if more > 0 else "")
        )


def _placed(network: Network, failure: Failure) -> str:
    site = network.name_nearest(failure.where)
    return f"{failure}, near {site}" if site else str(failure)


def _failures(places: Places) -> Iterator[Failure]:
    rules = places.network.rules
    enough_m = rules.spacing_m * (1 - NOISE)

    def gap_s(headway_s: Floats) -> Floats:
        """The least time between two aircraft, each off its plan by the whole tolerance."""
        return np.maximum(headway_s - 2 * rules.tolerance_s, 0)

    following_m = places.following_m(gap_s(places.headway_s))
    for found in places.encounters(np.flatnonzero(following_m < enough_m)):
        least_m = found.apart_m.copy()
        first, second = found.places.T
        in_one_lane = (first == second) & (first < len(places.lanes))
        least_m[in_one_lane] = following_m[first[in_one_lane]]
        np.maximum.at(least_m, found.pair, found.least_distance_m(gap_s(found.headway_s)))
        has_gate = np.isin(np.arange(len(least_m)), found.pair)
        for pair in np.flatnonzero(least_m < enough_m).tolist():
            yield _described(places, found, pair, float(least_m[pair]), has_gate[pair])


def _described(
    places: Places, found: Encounters, pair: int, distance_m: float, has_gate: bool
) -> Failure:
    count, both = len(places.lanes), dict.fromkeys(found.places[pair].tolist())
    lanes = [places.lanes[place] for place in both if place < count]
    pads = dict.fromkeys(places.pads[place - count] for place in both if place >= count)
    ends, parts = found.ends[pair], found.nearest[pair, :, None]
    east_m, north_m, up_m = (ends[:, 0] + parts * (ends[:, 1] - ends[:, 0])).mean(axis=0).tolist()
    kind: Kind
    if pads or len(lanes) == 1:
        kind = "pad" if pads else "following"
    elif lanes[0].end == lanes[1].start or lanes[0].start == lanes[1].end:
        kind = "turn"
    elif lanes[0].end == lanes[1].end or lanes[0].start == lanes[1].start:
        kind = "merge" if lanes[0].end == lanes[1].end else "diverge"
    else:
        kind = "chain" if has_gate else "clearance"
    return Failure(
        kind,
        tuple(lane.id for lane in lanes),
        (east_m, north_m, up_m),
        round(distance_m, 9),
        places.network.rules.spacing_m,
        tuple(pads),
    )
