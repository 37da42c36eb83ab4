"""From an administrator's draft to a proven edition, and what it would change."""

import json
from dataclasses import replace
from typing import NamedTuple

from airlane.v1 import edition_pb2 as pb
from airlane.v1 import log_pb2
from airlane_core.encoding.wire import FederationSettings
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.legs import US_PER_S
from airlane_core.record.facts import checked_reason
from airlane_node.airspace.document import network_from_document
from airlane_node.airspace.network import Network
from airlane_node.airspace.proof import require_proven
from airlane_node.airspace.succession import require_same_frame, sites_after
from airlane_node.authority.operations import owned_sites
from airlane_node.disclosure import Privacy
from airlane_node.disclosure.privacy import settings_for
from airlane_node.scheduling.schedule import Schedule

_HOUR_S = 3_600


class Basis(NamedTuple):
    """What an edition follows on from."""

    settings: FederationSettings
    network: Network
    survey_text: str | None
    last_edition: int
    last_network_version: int


class Edition(NamedTuple):
    settings: FederationSettings
    network: Network
    survey_text: str | None


def edition_from(draft: pb.EditionDraft, basis: Basis) -> Edition:
    """The proof takes seconds on a city, so call it beside the writer."""
    if draft.privacy not in log_pb2.Privacy.values():
        raise InvalidInputError(f"{draft.privacy} is not a privacy setting")
    old, number = basis.network, basis.last_edition + 1
    new, survey_text = _read(draft.network_json) if draft.network_json else (old, basis.survey_text)
    require_same_frame(old, new)
    rules = replace(new.rules, **{it.name: value for it, value in draft.rules.ListFields()})
    privacy = draft.privacy or basis.settings.privacy
    if (new, rules, privacy) == (old, old.rules, basis.settings.privacy):
        raise InvalidInputError("the edition changes nothing; give a network, a rule or a privacy")
    if new.chart and basis.survey_text and not survey_text:
        raise InvalidInputError("the network has no survey; give the file that network build wrote")
    # A lane's own headway replaces the rule's, so it must be no shorter.
    lanes = (
        replace(it, headway_s=rules.headway_s) if 0 < (it.headway_s or 0) < rules.headway_s else it
        for it in new.lanes.values()
    )
    network = Network(
        new.junctions.values(),
        lanes,
        sites_after(old, new, number) if new is not old else old.sites.values(),
        rules,
        new.origin,
        basis.last_network_version + 1,
        new.aircraft,
        new.chart,
    )
    owned_sites.require_public_ids(network, [*network.junctions, *network.sites])
    require_proven(network)
    owned_sites.get_ready(network, survey_text)
    settings = settings_for(
        network, Privacy[log_pb2.Privacy.Name(privacy).removeprefix("PRIVACY_")]
    )
    settings.edition, settings.starts_us = number, draft.starts_us
    settings.state, settings.network_version = log_pb2.EDITION_STATE_COMING, network.version
    settings.reason = checked_reason(draft.reason)
    return Edition(settings, network, survey_text)


def _read(network_json: str) -> tuple[Network, str | None]:
    try:
        document = json.loads(network_json)
    except (ValueError, RecursionError):
        raise InvalidInputError("the network is not JSON") from None
    network, survey = network_from_document(document), document.get("survey")
    survey_text = None if survey is None else json.dumps(survey, separators=(",", ":"))
    owned_sites.parsed_survey(survey_text)
    return network, survey_text


def capacity_of(network: Network) -> pb.Capacity:
    schedule, rules = Schedule(network, lanes_only=True), network.rules
    pads = {pads.launch for site in network.open_sites.values() for pads in site.all_pads}
    if network.chart and network.aircraft:  # each climbs clear before the next stands on the pad
        climb_s = rules.spacing_m / network.aircraft.climb_mps
        gaps_s = [rules.pad_dwell_s + climb_s + 2 * rules.tolerance_s] * len(pads)
    else:
        lanes = (network.lanes_out[pad][0] for pad in pads if pad in network.lanes_out)
        gaps_s = [schedule.headway_us(it.max_speed_mps, it.id) / US_PER_S for it in lanes]
    headway_s = max(network.usual_headway_s, rules.headway_m / network.top_speed_mps)
    return pb.Capacity(
        sites=len(network.open_sites),
        lanes_m=round(sum(network.length_m.values())),
        launches_per_hour=round(sum(_HOUR_S / it for it in gaps_s if it)),
        lane_flights_per_hour=round(_HOUR_S / headway_s) if headway_s else 0,
    )
