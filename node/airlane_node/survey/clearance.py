"""Check that the lanes that a member proposes keep clear of zones, buildings and the ground."""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from airlane_core.model.errors import RefusedError
from airlane_node.airspace.areas import Volume, lanes_in_volumes, probes_along
from airlane_node.airspace.geometry import Floats
from airlane_node.airspace.network import BAND_M, Network
from airlane_node.survey.ground import BUILDING_CLEARANCE_M, LEAST_PAD_ROOM_M, highest_under_m
from airlane_node.survey.pads import require_pads_clear
from airlane_node.survey.record import Survey

# Stated heights are rounded, and a profile is left out where the ground is nearly straight.
_ROUNDING_M = 0.5
# The relief is in whole metres, and misses what the ground does between its points.
_RELIEF_SLACK_M = 3.0
_SAME_PLACE_M = 0.01


def require_clear(before: Network, after: Network, survey: Survey) -> None:
    """Check each lane of `after` that `before` does not have, and on a city network each pad."""
    new = [name for name in after.lanes if name not in before.lanes]
    if before.chart or after.chart:
        _check_city(before, after, survey, new)
        return
    require_clear_of_zones(after, survey.zones, new)
    if survey.relief is None:
        _check_against_known_ground(before, after)
    low_m, high_m = _band_m(before, survey)
    columns = _columns(after, new)
    for name in new:
        points, stated_m = probes_along(after, name)
        lowest_m, highest_m = _ground_m(name, points, stated_m, survey)
        heights_m, floor_m = points[:, 2], 0 if name in columns else low_m
        _refuse_where(name, points, heights_m < lowest_m + floor_m, f"less than {floor_m:g} m")
        _refuse_where(name, points, heights_m > highest_m + high_m, f"more than {high_m:g} m")
        _check_buildings(name, points, heights_m - stated_m, survey, is_column=name in columns)


def _check_city(before: Network, after: Network, survey: Survey, new: list[str]) -> None:
    chart = before.chart
    if not (chart and after.chart and chart.packed == after.chart.packed):
        raise RefusedError("a change cannot alter the network's chart; build the network anew")
    for name in new:
        if not chart.holds(*after.ends(name)):
            raise RefusedError(
                f"lane {name!r} leaves the heights that the chart allows, or crosses a shut cell"
            )
        # Closures' heights are measured from the stated ground, and from the sea if there is any.
        points, stated_m = probes_along(after, name)
        start, end = after.ends(name)
        profile_m = [
            chart.ground_m(*start[:2]),
            *chart.profile_m(start, end),
            chart.ground_m(*end[:2]),
        ]
        ground_m = np.interp(
            np.linspace(0, 1, len(points)), np.linspace(0, 1, len(profile_m)), profile_m
        )
        at = int(abs(stated_m - ground_m).argmax())
        if abs(stated_m[at] - ground_m[at]) > (_ROUNDING_M if before.has_terrain else 0):
            raise RefusedError(
                f"lane {name!r} has its ground at {stated_m[at]:g} m at {_place(points, [at])}, "
                f"where the chart has {ground_m[at]:.1f} m"
            )
    require_pads_clear(before, after, survey)


def require_clear_of_zones(
    network: Network, zones: Sequence[Volume], among: Iterable[str] | None = None
) -> None:
    for name in chain(*lanes_in_volumes(network, zones, among, _SAME_PLACE_M)):
        raise RefusedError(f"lane {name!r} is in a no-fly zone, or within the spacing of one")


def _check_against_known_ground(before: Network, after: Network) -> None:
    """With no terrain to go by, the ground may rise or fall by 45° from what is known."""
    known = list(before.junctions.values())
    places, grounds_m = np.array([it.point[:2] for it in known]), [it.ground_m for it in known]
    for junction in (it for it in after.junctions.values() if it.id not in before.junctions):
        away_m = np.linalg.norm(places - junction.point[:2], axis=1)
        ground_m = grounds_m[away_m.argmin()]
        if abs(junction.ground_m - ground_m) > before.has_terrain * away_m.min() + _RELIEF_SLACK_M:
            raise RefusedError(
                f"junction {junction.id!r} has a ground_m of {junction.ground_m:g}, and the "
                f"ground {away_m.min():.0f} m away is at {ground_m:g} m"
            )


def _band_m(network: Network, survey: Survey) -> tuple[float, float]:
    """With no survey, the usual band, widened to take in the network's own lanes."""
    if survey.band_m:
        return survey.band_m
    columns = _columns(network, network.lanes)
    heights_m = [
        network.junctions[end].up_m
        for lane in network.lanes.values()
        if lane.id not in columns
        for end in (lane.start, lane.end)
    ]
    # The approaches of a new site on an airlane.network/1 pass under its other lanes.
    usual_m = BAND_M[0] if network.aircraft else 2 * network.rules.separation_m
    return min([usual_m, *heights_m]), max([BAND_M[1], *heights_m])


def _columns(network: Network, lanes: Iterable[str]) -> set[str]:
    """Those that run straight up or down over a pad."""
    pads = {
        network.junctions[name].point[:2]
        for name in (*network.launch_junctions, *network.land_junctions)
    }
    return {
        name
        for name in lanes
        for start, end in [network.ends(name)]
        if start[:2] == end[:2] and start[:2] in pads
    }


def _ground_m(name: str, points: Floats, stated_m: Floats, survey: Survey) -> tuple[Floats, Floats]:
    """The lowest and highest that the ground can be. A proposal's heights only narrow that."""
    if survey.relief is None:
        return stated_m - _ROUNDING_M, stated_m + _ROUNDING_M
    lowest_m, highest_m = survey.relief.range_m(points)
    if np.isnan(lowest_m).any():
        raise RefusedError(
            f"the ground under lane {name!r} is not known at {_place(points, np.isnan(lowest_m))}"
        )
    lowest_m, highest_m = lowest_m - _RELIEF_SLACK_M, highest_m + _RELIEF_SLACK_M
    for at in (0, -1):
        if not lowest_m[at] <= stated_m[at] <= highest_m[at]:
            raise RefusedError(
                f"lane {name!r} has a ground_m of {stated_m[at]:g} at {_place(points, [at])}, "
                f"where the ground is at about {(lowest_m[at] + highest_m[at]) / 2:.0f} m"
            )
    return (
        np.maximum(lowest_m, stated_m - _ROUNDING_M),
        np.minimum(highest_m, stated_m + _ROUNDING_M),
    )


def _refuse_where(name: str, points: Floats, is_wrong: NDArray[np.bool_], height: str) -> None:
    if is_wrong.any():
        raise RefusedError(
            f"lane {name!r} is {height} above the ground at {_place(points, is_wrong)}"
        )


def _check_buildings(
    name: str, points: Floats, ups_m: Floats, survey: Survey, *, is_column: bool
) -> None:
    if not survey.buildings or not len(survey.buildings.footprints):
        return
    places, footprints = np.asarray(shapely.points(points[:, :2])), survey.buildings.footprints
    room_m = (LEAST_PAD_ROOM_M if is_column else BUILDING_CLEARANCE_M) - _ROUNDING_M
    building, probe = shapely.STRtree(places).query(footprints, "dwithin", room_m)
    over_m = np.maximum(ups_m[probe] - survey.buildings.heights_m[building], 0)
    # On a slope, a roof is not known to better than the ground beside it.
    slack_m = np.ptp(points[:, 2] - ups_m) if survey.relief else 0
    over_m += slack_m
    if relief := survey.relief:  # but a cable over a valley is as high as its ends
        near, again = np.unique(building, return_inverse=True)
        bases_m = highest_under_m(footprints[near], lambda it: relief.range_m(it)[0])[again]
        tops_m = bases_m - _RELIEF_SLACK_M + survey.buildings.heights_m[building]
        over_m = np.fmin(over_m, np.maximum(points[probe, 2] - tops_m, 0))
    beside_m = shapely.distance(footprints[building], places[probe])
    if (is_near := np.hypot(beside_m, over_m) < room_m).any():
        raise RefusedError(
            f"lane {name!r} passes too near a building at {_place(points, probe[is_near])}"
        )


def _place(points: Floats, which: Any) -> str:
    east_m, north_m, _ = points[which][0]
    return f"east {east_m:.0f}, north {north_m:.0f}"
