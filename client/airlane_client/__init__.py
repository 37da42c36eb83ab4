"""The airlane SDK. `__all__` is its whole public surface; docs/sdk.md describes it."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from airlane_client.model.errors import (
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
from airlane_client.model.legs import Leg, Window

if TYPE_CHECKING:
    from airlane_client.model.positions import GeoPosition, Position, SeaLevelPosition, Verdict
    from airlane_client.model.trip import Trip
    from airlane_client.rpc.admin import AdminClient
    from airlane_client.rpc.client import AsyncClient, Client
    from airlane_client.rpc.results import Flight, Site, Update, Windows
    from airlane_client.trust.profile import Profile
    from airlane_client.trust.reservation import Reservation

__all__ = [
    "AdminClient",
    "AirlaneError",
    "AsyncClient",
    "Client",
    "Flight",
    "GeoPosition",
    "InvalidInputError",
    "KeyReusedError",
    "Leg",
    "LimitError",
    "NotAllowedError",
    "NotFoundError",
    "Position",
    "Profile",
    "RefusedError",
    "Reservation",
    "SeaLevelPosition",
    "Site",
    "StaleVersionError",
    "Trip",
    "UnavailableError",
    "Update",
    "Verdict",
    "VerificationError",
    "Window",
    "Windows",
]

# Loaded on first use, so that the command line and the pure modules do not pay for gRPC.
_HOMES = {
    "AdminClient": "rpc.admin",
    "Profile": "trust.profile",
    "Reservation": "trust.reservation",
    "Trip": "model.trip",
    **dict.fromkeys(["AsyncClient", "Client"], "rpc.client"),
    **dict.fromkeys(["Flight", "Site", "Update", "Windows"], "rpc.results"),
    **dict.fromkeys(["GeoPosition", "Position", "SeaLevelPosition", "Verdict"], "model.positions"),
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
