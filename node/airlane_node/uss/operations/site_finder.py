"""Finding a site by its id, its name or a position."""

import difflib
import math
import re
from collections.abc import Iterable

from airlane_core.model.errors import InvalidInputError, NotFoundError
from airlane_core.readers.angles import position_deg
from airlane_node.airspace.network import MAX_NAME_CHARS, Network
from airlane_node.uss.flights.registers import folded

MAX_SITE_DISTANCE_M = 2_000.0
_NUMBER = r"([+-]?\d{1,7}(?:\.\d+)?)"
_POSITION = re.compile(rf"\s*{_NUMBER}\s*[,; ]\s*{_NUMBER}\s*")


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
        if by_position and (place := self.position(text)):
            distance_m, site_id = self.nearest(place)
            if not distance_m <= MAX_SITE_DISTANCE_M:
                raise NotFoundError(
                    f"no site is within 2 km of {text.strip()} (the nearest is "
                    f"{distance_m / 1000:,.1f} km away); give the latitude first"
                )
            return site_id
        for site in self._network.sites.values():
            if folded(text) in (folded(site.name), folded(site.id)):
                name = self._network.site_name(site.id)
                raise NotFoundError(f"{name} is retiring, and takes no new flights")
        labels = [label for label in self._named if folded(text) in label][:3]
        near = dict.fromkeys(difflib.get_close_matches(folded(text), self._named) + labels)
        names = [repr(self._network.site_name(min(self._named[label]))) for label in near][:3]
        hint = f"did you mean {' or '.join(names)}?" if names else "`airlane sites` lists them"
        if by_position and not names and re.search(r"\d[.,]\d|°", text):
            hint = "write a position as latitude,longitude, such as 48.2082,16.3738"
        raise NotFoundError(f"there is no site {text!r}; {hint}")

    def position(self, text: str) -> tuple[float, float] | None:
        """Metres east and north, if the text is a position and not a site's id or name.

        It is a latitude and a longitude or, in a network with no origin, those metres.
        """
        if len(text) > MAX_NAME_CHARS or folded(text) in self._named:
            return None
        found, origin = _POSITION.fullmatch(text), self._network.origin
        pair = (float(found[1]), float(found[2])) if found else None
        if origin and (pair := pair or position_deg(text)):
            return origin.to_metres(*pair)
        return pair

    def nearest(self, place: tuple[float, float]) -> tuple[float, str]:
        """How far it is, and its id."""
        network = self._network
        return min(
            (
                (math.dist(place, network.junctions[site.launch].point[:2]), site.id)
                for site in network.open_sites.values()
            ),
            default=(math.inf, ""),
        )

    def stand_ins(self, texts: Iterable[str]) -> str:
        """A sentence that names the site taken for each position among these; often empty."""
        found = []
        for text in dict.fromkeys(texts):
            if place := self.position(text):
                distance_m, site_id = self.nearest(place)
                name = self._network.site_name(site_id)
                found.append(
                    f"{name} stands in for {text.strip()}, which is {distance_m:,.0f} m from it"
                )
        return "; ".join(found)
