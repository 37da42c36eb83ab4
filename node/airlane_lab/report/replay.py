"""The replay of flights over the page's map."""

from collections.abc import Sequence
from importlib.resources import files
from itertools import chain, pairwise

from airlane_core.display.page import Page
from airlane_lab.results import BookedFlight
from airlane_node.airspace.network import Network

MAX_REPLAY_LEGS = 500_000
_US_PER_MS = 1_000
_STEPS_PER_M = 10
_CONTROLS = (
    '<div class="controls"><button id="play" type="button">Play</button>'
    '<input id="time" type="range" min="0" step="any" aria-label="Time">'
    '<output id="clock" for="time"></output></div>'
)


def add_replay(page: Page, network: Network, flights: Sequence[BookedFlight]) -> None:
    if not flights:
        return
    ordered = sorted(flights, key=lambda flight: flight.legs[0].entry_us)
    zero_ms = ordered[0].legs[0].entry_us // _US_PER_MS
    tracks, room = [], MAX_REPLAY_LEGS
    for flight in ordered:
        if (room := room - len(flight.legs) - 2) < 0:
            break
        tracks.append(_track(network, flight, zero_ms))
    page.markup(_CONTROLS)
    if len(tracks) < len(flights):
        page.note(f"The replay shows the first {len(tracks):,} of {len(flights):,} flights.")
    source = (files(__package__) / "replay.js").read_text("utf-8")
    page.script(source, {"zeroMs": zero_ms, "stepsPerM": _STEPS_PER_M, "tracks": tracks})


def _track(network: Network, flight: BookedFlight, zero_ms: int) -> list[int]:
    """The time, east and north of each corner, each as a change from the corner before."""
    first = flight.legs[0]
    passed = [(first.entry_us, network.ends(first.lane)[0])]
    passed += ((leg.exit_us, network.ends(leg.lane)[1]) for leg in flight.legs)
    corners = (
        (time_us // _US_PER_MS, round(east_m * _STEPS_PER_M), round(north_m * _STEPS_PER_M))
        for time_us, (east_m, north_m, _) in passed
    )
    pairs = pairwise(chain([(zero_ms, 0, 0)], corners))
    return [to - at for before, after in pairs for at, to in zip(before, after, strict=True)]
