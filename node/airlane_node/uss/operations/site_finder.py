"""Finding a site by its id, its name or a position."""

import difflib
import math
import re
import unicodedata

from airlane_core.model.errors import InvalidInputError, NotFoundError
from airlane_node.airspace.network import MAX_NAME_CHARS, Network

MAX_SITE_DISTANCE_M = 2_000.0
_NUMBER = r"([+-]?\d{1,7}(?:\.\d+)?)"
_POSITION = re.compile(rf"\s*{_NUMBER}\s*[,; ]\s*{_NUMBER}\s*")


def folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


class SiteFinder:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._named: dict[str, set[str]] = {}
        for site in network.open_sites.values():
            for label in filter(None, (site.name, site.id)):
                self._named.setdefault(folded(label), set()).add(site.id)

    def find(self, text: str, *, by_position: bool = True) -> str:
        """Return the site's id."""
        if text in self._network.open_sites:
            return text
        if not text.strip() or len(text) > MAX_NAME_CHARS:
            raise InvalidInputError("a trip needs a site at each end, or else a list of lanes")
        if found := sorted(self._named.get(folded(text), ())):
            if len(found) > 1:
                raise InvalidInputError(f"{text!r} names the sites {', '.join(found)}; use an id")
            return found[0]
        if by_position and (position := _POSITION.fullmatch(text)):
            return self._nearest(float(position[1]), float(position[2]))
        for site in self._network.sites.values():
            if folded(text) in (folded(site.name), folded(site.id)):
                name = self._network.site_name(site.id)
                raise NotFoundError(f"{name} is retiring, and takes no new flights")
        labels = [label for label in self._named if folded(text) in label][:3]
        near = dict.fromkeys(difflib.get_close_matches(folded(text), self._named) + labels)
        names = [repr(self._network.site_name(min(self._named[label]))) for label in near][:3]
        hint = f"did you mean {' or '.join(names)}?" if names else "`airlane sites` lists them"
        raise NotFoundError(f"there is no site {text!r}; {hint}")

    def _nearest(self, first: float, second: float) -> str:
        """Latitude and longitude or, in a network with no origin, east and north in metres."""
        network = self._network
        place = network.origin.to_metres(first, second) if network.origin else (first, second)
        distance_m, site_id = min(
            (
                (math.dist(place, network.junctions[site.launch].point[:2]), site.id)
                for site in network.open_sites.values()
            ),
            default=(math.inf, ""),
        )
        if not distance_m <= MAX_SITE_DISTANCE_M:
            raise NotFoundError(
                f"no site is within 2 km of {first}, {second} (the nearest is "
                f"{distance_m / 1000:,.1f} km away); give the latitude first"
            )
        return site_id
