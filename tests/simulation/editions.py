"""The administrator publishes and withdraws editions under the flights."""

import json
from dataclasses import replace
from functools import cache

from airlane.v1 import edition_pb2 as pb
from airlane.v1.log_pb2 import Privacy
from airlane_node.airspace.document import network_to_document
from airlane_node.survey.record import survey_document
from simulation.town import rebuilt_town
from support.federation import S

# Far less than the product's, so that flights which are already cleared launch after the start.
MIN_NOTICE_US = 10 * S


def renamed(network, shift_m=0.0):
    """Under lane ids of its own, as the oracle knows each lane by its id alone."""
    junctions = [
        replace(it, east_m=it.east_m + shift_m, north_m=it.north_m + shift_m / 2)
        for it in network.junctions.values()
    ]
    lanes = [replace(it, id=f"other-{it.id}") for it in network.lanes.values()]
    return network.with_parts(junctions, lanes, network.sites.values())


@cache
def _layouts(first, is_city):
    """The founding network, and another that runs too close to it for any headway to help."""
    if is_city:
        towns = rebuilt_town(first.has_terrain, 200), rebuilt_town(first.has_terrain, 230)
        pairs = (first, towns[0].survey), (renamed(towns[1].network), towns[1].survey)
        return [(it, {"survey": survey_document(survey)}) for it, survey in pairs]
    return [(first, {}), (renamed(first, first.rules.spacing_m / 3), {})]


class Editions:
    KINDS = {"publish_edition": 2, "withdraw_edition": 0.7}  # noqa: RUF012

    def __init__(self, run):
        self._run, self._fed, self._rng = run, run.fed, run.rng
        fed = self._fed
        self._admin = fed.stub_for(fed.box.admin_profile, fed.authority.address, "EditionService")
        self._last = 0

    async def publish_edition(self):
        run, rng = self._run, self._rng
        draft = pb.EditionDraft(
            starts_us=self._fed.now() + rng.choice([20, 45]) * S,
            privacy=rng.choice(Privacy.values()),
        )
        if rng.random() < 0.6:
            network, more = rng.choice(_layouts(self._fed.network, run.is_city))
            draft.network_json = json.dumps(network_to_document(network) | more)
            run.ends_of.update(network.lane_ends)
        answer = await self._admin.PublishEdition(pb.PublishEditionRequest(draft=draft), timeout=30)
        self._last = answer.effect.charter.edition
        return True

    async def withdraw_edition(self):
        request = pb.WithdrawEditionRequest(edition=self._last)
        return self._last and await self._admin.WithdrawEdition(request, timeout=30)
