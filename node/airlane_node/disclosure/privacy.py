"""One class for each privacy setting. The servers ask these, and never which setting it is."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import ClassVar

from airlane.v1 import log_pb2, network_pb2
from airlane_core.encoding.wire import FederationSettings
from airlane_core.model.errors import RefusedError
from airlane_core.model.legs import US_PER_S, Leg, sorties_of
from airlane_node.airspace.network import Network
from airlane_node.disclosure import Privacy
from airlane_node.disclosure.blurring import cover
from airlane_node.scheduling.plan import LegRow, delayed
from airlane_node.scheduling.schedule import Schedule

BLUR_GRID_HEADWAYS = 1.0
BLUR_BATCH_US = 5 * US_PER_S
BLUR_DECOYS = 15.0
# A share of the widest headway, which is the pads'.
ANSWER_GRID_HEADWAYS = 1 / 3
PROBES_AT_FIRST, PROBES_PER_HOUR = 100, 10
# Cancelling a fifth of one's flights takes 0.25 of this; the rest is for refusals.
PROBES_PER_FLIGHT = 0.5


class Disclosure:
    """It publishes nothing, and gives each member a budget of probes, unless a subclass differs."""

    # Whether the log holds every booked leg exactly, so that any member can check the schedule.
    publishes_legs: ClassVar[bool] = False
    # A node works out windows from its copy of the log, unless it must ask the authority.
    _hides_traffic: ClassVar[bool] = False
    windows_ignore_traffic: ClassVar[bool] = False
    # Why the authority answers no query for windows; empty if it answers.
    _windows_refusal: ClassVar[str] = ""

    def __init__(self, settings: FederationSettings) -> None:
        self._blur = settings.blur
        # How much the times of a published record may be out, and how long it is held back.
        self.blur_us, self.held_back_us = settings.blur.grid_us, settings.blur.batch_us

    @classmethod
    def add_terms(cls, settings: FederationSettings, network: Network) -> None:
        """At the founding."""
        widest_us, terms = Schedule(network).widest_headway_us, settings.probing
        terms.grid_us = round(max(ANSWER_GRID_HEADWAYS * widest_us, _usual_headway_us(network), 1))
        terms.allowance, terms.refill_per_hour = PROBES_AT_FIRST, PROBES_PER_HOUR
        terms.earned_per_flight = PROBES_PER_FLIGHT

    def asks_authority_for_windows(self, network: Network) -> bool:
        """On a city network, only the authority knows the connectors."""
        return not self.windows_ignore_traffic and (self._hides_traffic or bool(network.chart))

    def require_windows(self, network: Network) -> None:
        """For the authority, which may not answer what a node can work out or must not know."""
        if self._windows_refusal and not self.asks_authority_for_windows(network):
            raise RefusedError(self._windows_refusal)

    def stand_ins(self, network: Network, legs: Sequence[LegRow]) -> list[Leg]:
        """The records that the log has in place of a flight's legs."""
        return []

    def require_traffic(self) -> None:
        """For a query that shows or explains other flights."""

    def require_metrics(self) -> None:
        raise RefusedError("only an open federation publishes the exact legs that metrics need")


class Open(Disclosure):
    publishes_legs = True

    @classmethod
    def add_terms(cls, settings: FederationSettings, network: Network) -> None:
        settings.marks_holders = True

    def require_metrics(self) -> None:
        pass


class Blurred(Disclosure):
    _windows_refusal = "exact windows would undo a blurred feed; work them out from it"

    @classmethod
    def add_terms(cls, settings: FederationSettings, network: Network) -> None:
        super().add_terms(settings, network)
        settings.blur.grid_us = max(round(BLUR_GRID_HEADWAYS * _usual_headway_us(network)), 1)
        settings.blur.batch_us, settings.blur.decoys = BLUR_BATCH_US, BLUR_DECOYS

    def stand_ins(self, network: Network, legs: Sequence[LegRow]) -> list[Leg]:
        if not legs:
            return []
        flown, grid_us = [Leg(*leg) for leg in legs], self._blur.grid_us
        sorties = [flown[it] for it in sorties_of([leg.speed_mps for leg in flown])]
        records = []
        for sortie in filter(None, sorties):
            records += cover(network, sortie, grid_us=grid_us, decoys=self._blur.decoys)
        if len(sorties) > 1 and not network.chart:
            for held in Schedule(network).records_for(flown)[sum(map(len, sorties)) :]:
                records += delayed([held], -(held.entry_us % grid_us))
        return records


class Sealed(Disclosure):
    _hides_traffic = True

    def require_traffic(self) -> None:
        raise RefusedError("a sealed federation shows no traffic, so it cannot explain or plot")


class Private(Disclosure):
    windows_ignore_traffic = True
    _windows_refusal = "a private federation shows no windows; reserve, and get a time"


_CLASSES: dict[int, type[Disclosure]] = {
    log_pb2.PRIVACY_OPEN: Open,
    log_pb2.PRIVACY_BLURRED: Blurred,
    log_pb2.PRIVACY_SEALED: Sealed,
    log_pb2.PRIVACY_PRIVATE: Private,
}


def disclosure_of(settings: FederationSettings) -> Disclosure:
    return _CLASSES.get(settings.privacy, Disclosure)(settings)


def settings_for(network: Network, privacy: Privacy) -> FederationSettings:
    settings = FederationSettings(
        rules=network_pb2.Rules(**asdict(network.rules)),
        privacy=log_pb2.Privacy.Value(f"PRIVACY_{privacy.name}"),
    )
    _CLASSES[settings.privacy].add_terms(settings, network)
    return settings


def _usual_headway_us(network: Network) -> float:
    slowest_mps = min(lane.min_speed_mps for lane in network.lanes.values())
    return max(network.usual_headway_s, network.rules.headway_m / slowest_mps) * US_PER_S
