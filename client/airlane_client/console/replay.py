"""A stretch of the past for the page to replay: each flight's plans and track."""

from typing import Any

from airlane.v1.history_pb2 import FlightHistory, Path
from airlane_client.console.chart import Chart
from airlane_client.rpc.client import AsyncClient
from airlane_core.model.legs import US_PER_S, Window

# The page asks for so much at a time. Each comes with the track just before it, for the trails.
STRETCH_US, TRAIL_US = 120 * US_PER_S, 60 * US_PER_S


async def stretch_from(client: AsyncClient, chart: Chart, start_us: int) -> dict[str, Any]:
    stretch = Window(start_us, start_us + STRETCH_US)
    between = max(start_us - TRAIL_US, 0), stretch.end_us + 5 * US_PER_S
    found = await client.history(between=between, with_paths=True, cut_tracks=True)
    shown = (it for it in found.flights if it.facts.flown or it.track.time_us)
    return stretch._asdict() | {"flights": [_described(it, chart) for it in shown]}


def _described(flight: FlightHistory, chart: Chart) -> dict[str, Any]:
    def placed(path: Path) -> dict[str, Any]:
        return {"times_us": path.time_us[:], "places": chart.places(path.east_m, path.north_m)}

    track = flight.track
    return {
        **{it: getattr(flight, it) for it in ("id", "aircraft", "from_site", "to_site")},
        "plans": [{"since_us": it.since_us, **placed(it.path)} for it in flight.plans],
        "track": placed(track)
        | {
            "deviations_m": [round(it, 1) for it in track.deviation_m],
            "conforming": track.conforming[:],
        },
        "events": [
            {"time_us": it.time_us, "actor": it.actor, "what": it.what, "why": it.why}
            for it in flight.events
        ],
    }
