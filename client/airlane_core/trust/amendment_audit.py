"""What an audit allows an amended flight, and no other. It shares no logic with the planner.

An auditor sees only the latest legs, so it cannot know the path that they were allowed to keep to.
"""

import math
from collections.abc import Collection, Iterator, Sequence

from airlane_core.model.legs import US_PER_S, Connector, Leg, Point, Segment
from airlane_core.trust.chart_check import ChartCheck
from airlane_core.trust.reservation import Amendment

_ROUNDING_M = 0.05
_LONGEST_LEAD_IN_US = 10 * US_PER_S
# To brake from top speed, before it comes down on whatever is below.
_MOST_UNCHARTED_M = 200.0


def lead_in_until_us(legs: Sequence[Leg], amendment: Amendment | None) -> float:
    """Until then, the legs only say where a nonconforming aircraft was heading."""
    if not (amendment and amendment.begins_aloft):
        return -math.inf
    return min(legs[0].exit_us, legs[0].entry_us + _LONGEST_LEAD_IN_US)


def is_landing_in_emergency(amendment: Amendment | None, time_us: int) -> bool:
    return bool(amendment and amendment.is_emergency and time_us >= amendment.leaves_us)


def chart_breaches(
    chart: ChartCheck,
    legs: Sequence[Leg],
    amendment: Amendment,
    lanes: Collection[Segment],
    spacing_m: float,
) -> Iterator[tuple[Connector, str]]:
    """It may fly along a lane, and go below the floor in any column, as it may have left a stop.

    One that began in the air was off its path, so it may be as far off the chart's air too.
    """
    slack_m = spacing_m if amendment.begins_aloft else 0.0
    near_m, column = max(slack_m, _ROUNDING_M), None
    charted = _charted(legs, amendment)
    if amendment.begins_aloft:
        charted = _after_return_to_band(chart, charted)
    for leg in charted:
        if not isinstance(way := leg.lane, Connector) or not leg.speed_mps:
            continue
        breach = chart.breach(*way.ends, is_over_pad=False, slack_m=slack_m)
        if not breach or any(_is_along(way.ends, it, near_m) for it in lanes):
            column = None
            continue
        column = column or way.ends[0][:2]
        if all(math.dist(it[:2], column) <= 2 * near_m for it in way.ends):
            breach = chart.breach(*way.ends, is_over_pad=True, slack_m=slack_m)
        if breach:
            yield way, breach


def _charted(legs: Sequence[Leg], amendment: Amendment) -> list[Leg]:
    since_us, until_us = lead_in_until_us(legs, amendment), math.inf
    if amendment.is_emergency and amendment.kind == "land_below":
        new = [it for it in legs if it.entry_us >= amendment.leaves_us]
        level_m = sum(math.dist(it.start[:2], it.end[:2]) for it in new if it.start and it.end)
        until_us = amendment.leaves_us if level_m <= _MOST_UNCHARTED_M else math.inf
    return [it for it in legs if it.exit_us > since_us and it.entry_us < until_us]


def _after_return_to_band(chart: ChartCheck, legs: list[Leg]) -> list[Leg]:
    """One that has strayed too low or too high may brake, and then go straight up or down."""
    if not (legs and (here := legs[0].start) and chart.breach(here, here, is_over_pad=False)):
        return legs
    level_m = 0.0
    for at, leg in enumerate(legs):
        step_m = math.dist(leg.start[:2], leg.end[:2]) if leg.start and leg.end else math.inf
        if not step_m:
            return legs[at + 1 :]
        if (level_m := level_m + step_m) > _MOST_UNCHARTED_M:
            return legs
    return []  # it was ended while it braked


def _is_along(ends: Segment, lane: Segment, near_m: float) -> bool:
    return all(_distance_m(it, *lane) <= near_m for it in ends)


def _distance_m(point: Point, start: Point, end: Point) -> float:
    run = [b - a for a, b in zip(start, end, strict=True)]
    along = sum(r * (p - a) for r, p, a in zip(run, point, start, strict=True))
    part = min(max(along / (sum(r * r for r in run) or 1), 0), 1)
    return math.dist(point, [a + part * r for a, r in zip(start, run, strict=True)])
