"""A delivery's stops. They are below the chart's floor, where only the survey knows the ground."""

from collections.abc import Callable, Iterable, Sequence

from airlane.v1.common_pb2 import Plan as PlanMessage
from airlane_core.model.errors import RefusedError
from airlane_core.model.legs import Point
from airlane_node.airspace.network import Network
from airlane_node.authority.operations import rules
from airlane_node.authority.operations.owned_sites import parsed_survey
from airlane_node.ledger import requests
from airlane_node.scheduling.plan import Plan
from airlane_node.scheduling.stays import MAX_STOPS


def checked_plans(
    network: Network, survey_text: Callable[[], str | None], messages: Sequence[PlanMessage]
) -> list[Plan]:
    """`network` is as the asking USS sees it."""
    plans = requests.plans_from(network, messages)
    stops = {
        network.ends(plan.lanes[at])[0]: number
        for plan in plans
        for number, at in enumerate(plan.stays, 1)
    }
    if stops and network.chart:
        _require_allowed(network, survey_text(), stops.items(), suggests=False)
    return plans


def explain(network: Network, survey_text: str | None, numbers_m: Sequence[float]) -> None:
    """It searches for the nearest point that would do, so call it beside the writer."""
    requests.check_count("stops", -(-len(numbers_m) // 3), MAX_STOPS)
    points = (rules.point_from(numbers_m[at : at + 3]) for at in range(0, len(numbers_m), 3))
    stops = [(point, number) for number, point in enumerate(points, 1) if point]
    _require_allowed(network, survey_text, stops, suggests=True)


def _require_allowed(
    network: Network, survey_text: str | None, stops: Iterable[tuple[Point, int]], *, suggests: bool
) -> None:
    from airlane_node.survey.stops import StopRoom  # large, and needed only in a city

    for point, number in stops:
        if any(pad[:2] == point[:2] and pad[2] <= point[2] for pad in network.pads_at[1]):
            continue
        room = StopRoom(network, parsed_survey(survey_text))
        if fault := room.fault_at(point):
            advice = f"; {room.advice_for(point)}" if suggests else ""
            raise RefusedError(f"stop {number} is {fault}{advice}")
