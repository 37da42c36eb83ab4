"""A street file in, a proven lane network out."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
import shapely

from airlane_client.model.errors import InvalidInputError, RefusedError
from airlane_node.airspace.geometry import Indexes
from airlane_node.airspace.network import Network
from airlane_node.airspace.proof import require_proven
from airlane_node.layout.connect import MAX_SPUR_M
from airlane_node.layout.design import Design, make_design
from airlane_node.layout.hubs import HUB_ROOM, find_skeleton
from airlane_node.layout.lanes import assemble
from airlane_node.layout.placement import spread_sites
from airlane_node.layout.quality import covered_steps
from airlane_node.layout.roundabout_layout import Layout
from airlane_node.survey.record import Dropped, Survey
from airlane_node.survey.sites import MAX_SITES, Place, locate_sites, read_sites
from airlane_node.survey.streets import Selection, Streets, read_streets
from airlane_node.survey.zones import Zones, read_zones


@dataclass(frozen=True, slots=True)
class BuildOptions:
    selection: Selection = field(default_factory=Selection)
    design: Design = field(default_factory=make_design)
    sites: Path | None = None
    sites_encoding: str | None = None
    # How many sites to place when `sites` is not given; by default it follows the size.
    site_count: int | None = None
    no_fly: tuple[Path, ...] = ()


class Built:
    """A proven network. How well it covers the streets is worked out only when asked for."""

    def __init__(
        self, network: Network, streets: Streets, zones: Zones, why_dropped: dict[str, Indexes]
    ) -> None:
        self.network = network
        self.streets = streets
        self._zones = zones
        self._why_dropped = why_dropped

    @cached_property
    def survey(self) -> Survey:
        streets = self.streets
        lengths_m = streets.step_lengths_m
        left = ~covered_steps(streets, self.network)
        dropped = []
        for reason, points in self._why_dropped.items():
            steps = left & np.isin(streets.steps, points).any(axis=1)
            left &= ~steps
            if steps.any():
                lines = shapely.multilinestrings(streets.points[streets.steps[steps]])
                parts = shapely.get_parts(shapely.simplify(shapely.line_merge(lines), 1.0))
                dropped.append(Dropped(reason, float(lengths_m[steps].sum()), list(parts)))
        return Survey(float(lengths_m.sum()), dropped, self._zones.shapes)


def build_network(path: Path, options: BuildOptions | None = None) -> Built:
    """The same file and options always give the same network, and it has passed the proof."""
    options = options or BuildOptions()
    if options.site_count is not None:
        if options.sites:
            raise InvalidInputError("give a file of sites or a count of them, not both")
        if not 2 <= options.site_count <= MAX_SITES:
            raise InvalidInputError(
                f"the count of sites must be 2 to {MAX_SITES:,}, not {options.site_count}"
            )
    places = read_sites(options.sites, options.sites_encoding) if options.sites else []
    streets = read_streets(path, options.selection)
    zones = Zones(read_zones(options.no_fly, streets.origin))
    return build_on(streets, options.design, places, zones, options.site_count)


def build_on(
    streets: Streets,
    design: Design,
    places: Sequence[Place] = (),
    zones: Zones | None = None,
    site_count: int | None = None,
) -> Built:
    zones = zones or Zones()
    pinned = locate_sites(places, streets, design, zones)
    skeleton, hub_of = find_skeleton(streets, design, pinned, zones)
    layout = Layout(skeleton, design, zones, len(pinned))
    if not places:
        layout.sites = spread_sites(skeleton, site_count)
    layout.mend()
    pads = layout.pads()
    for hub, place in enumerate(places):
        if hub not in pads:
            raise RefusedError(
                f"no safe lanes can join the site {place.name!r} to the main network; it needs "
                f"connected streets within {MAX_SPUR_M:,.0f} m and room among zones and other sites"
            )
    if len(pads) < 2:
        raise InvalidInputError(
            "there is too little street for a network: it needs two places at least "
            f"{design.hub_spacing_m:g} m apart"
            + (", clear of no-fly zones" if zones.shapes else "")
        )
    if site_count and len(pads) < site_count:
        raise InvalidInputError(f"these streets have room for {len(pads)} sites, not {site_count}")
    sites = [(places[hub].name if places else "", pads[hub]) for hub in layout.sites if hub in pads]
    network = assemble(layout.segments(), design, sites, streets.origin)
    require_proven(network)
    zone_reach_m = HUB_ROOM * design.pitch_m + design.hub_spacing_m
    why_dropped = {
        "no_fly": np.flatnonzero(zones.near_points(streets.points, zone_reach_m)),
        "unreachable": np.flatnonzero(np.isin(hub_of, list(layout.lost))),
        "no_room": np.flatnonzero(np.isin(hub_of, list(layout.cut))),
        "merged": np.arange(len(streets.points)),
    }
    return Built(network, streets, zones, why_dropped)
