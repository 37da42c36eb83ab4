"""The airlane SDK. `__all__` is its whole public surface; docs/reference/sdk.md describes it."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from airlane_core.model.datum import Datum
from airlane_core.model.errors import (
    AirlaneError,
    InvalidInputError,
    KeyReusedError,
    LimitError,
    NotAllowedError,
    NotFoundError,
    RefusedError,
    StaleVersionError,
    UnavailableError,
    VerificationError,
)
from airlane_core.model.legs import Leg, Window
from airlane_core.model.positions import GeoPosition, Position, SeaLevelPosition, Verdict
from airlane_core.model.traffic import Target
from airlane_core.model.trip import Stop, Trip

if TYPE_CHECKING:
    from airlane_client.rpc.admin import AdminClient
    from airlane_client.rpc.client import AsyncClient, AsyncTrafficClient, Client
    from airlane_client.rpc.regulator import RegulatorClient
    from airlane_client.rpc.results import (
        Aircraft,
        AmendmentOffer,
        Flight,
        Quote,
        Site,
        Update,
        Visit,
        Windows,
    )
    from airlane_client.rpc.traffic import TrafficClient
    from airlane_core.readers.aircraft_types import AircraftType
    from airlane_core.record.incident_file import IncidentFile
    from airlane_core.trust.profile import Profile
    from airlane_core.trust.reservation import Amendment, Reservation

__all__ = [
    "AdminClient",
    "Aircraft",
    "AircraftType",
    "AirlaneError",
    "Amendment",
    "AmendmentOffer",
    "AsyncClient",
    "AsyncTrafficClient",
    "Client",
    "Datum",
    "Flight",
    "GeoPosition",
    "IncidentFile",
    "InvalidInputError",
    "KeyReusedError",
    "Leg",
    "LimitError",
    "NotAllowedError",
    "NotFoundError",
    "Position",
    "Profile",
    "Quote",
    "RefusedError",
    "RegulatorClient",
    "Reservation",
    "SeaLevelPosition",
    "Site",
    "StaleVersionError",
    "Stop",
    "Target",
    "TrafficClient",
    "Trip",
    "UnavailableError",
    "Update",
    "Verdict",
    "VerificationError",
    "Visit",
    "Window",
    "Windows",
]

# Loaded on first use, so that the command line and the pure modules do not pay for gRPC.
_HOMES = {
    "airlane_client.rpc.admin": ["AdminClient"],
    "airlane_client.rpc.client": ["AsyncClient", "AsyncTrafficClient", "Client"],
    "airlane_client.rpc.regulator": ["RegulatorClient"],
    "airlane_core.record.incident_file": ["IncidentFile"],
    "airlane_client.rpc.traffic": ["TrafficClient"],
    "airlane_client.rpc.results": [
        "Aircraft",
        "AmendmentOffer",
        "Flight",
        "Quote",
        "Site",
        "Update",
        "Visit",
        "Windows",
    ],
    "airlane_core.readers.aircraft_types": ["AircraftType"],
    "airlane_core.trust.profile": ["Profile"],
    "airlane_core.trust.reservation": ["Amendment", "Reservation"],
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(module), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
