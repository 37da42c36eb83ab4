"""Sites for a planner who gives none: spread evenly over the network."""

import numpy as np

from airlane_node.layout.skeleton import Skeleton

_LINKS_PER_SITE_M = 2_800.0
_FEWEST = 8
_MOST = 1_000
_LEAST_APART_M = 150.0
# A hub that is no intersection wins only if it is this much further from the other sites.
_INTERSECTION_BONUS = 2.0


def spread_sites(skeleton: Skeleton, count: int | None = None) -> list[int]:
    """Hubs, each as far as can be from those before it, then listed from south to north.

    With no `count`, there is a site for every 2.8 km of links, and at least 8 where they fit.
    """
    degree = np.array([len(near) for near in skeleton.neighbours])
    hubs = np.flatnonzero(degree)
    if not len(hubs):
        return []
    least_apart_m = 0.0
    if count is None:
        length_m = sum(skeleton.length_m(*link) for link in skeleton.links())
        count = min(max(round(length_m / _LINKS_PER_SITE_M), _FEWEST), _MOST)
        least_apart_m = _LEAST_APART_M
    places = np.array(skeleton.places)[hubs] @ [1, 1j]
    weight = np.where(degree[hubs] > 2, _INTERSECTION_BONUS, 1.0)
    chosen = [int((weight * abs(places - places.mean())).argmax())]
    apart_m = abs(places - places[chosen[0]])
    while len(chosen) < count:
        score = weight * apart_m * (apart_m > (least_apart_m if len(chosen) > 1 else 0))
        if not score.any():
            break
        chosen.append(int(score.argmax()))
        apart_m = np.minimum(apart_m, abs(places - places[chosen[-1]]))
    return sorted(hubs[chosen].tolist(), key=lambda hub: skeleton.places[hub][::-1])
