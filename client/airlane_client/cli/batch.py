"""`airlane reserve --file`: book each row, and say what became of it."""

from pathlib import Path
from typing import Any

import typer

from airlane_client.cli.tables import (
    booking_notice,
    flight_json,
    say_booking_notice,
    say_if_speed_raised,
)
from airlane_client.readers.trip_sheet import read_trips
from airlane_client.rpc.client import Client
from airlane_core.display.terminal import ignore_broken_pipe, print_json, print_table, progress, say
from airlane_core.model.errors import EXIT_NO, AirlaneError, UnavailableError
from airlane_core.model.times import format_time
from airlane_core.model.trip import Trip


def reserve_file(
    client: Client,
    path: Path,
    encoding: str | None,
    defaults: Trip,
    key_prefix: str,
    queue: bool,
    trade: bool,
    as_json: bool,
) -> None:
    """Exits with the worst row's code: 1 if one was refused, 2 if one was wrong or not sent."""
    ignore_broken_pipe()  # for the exit code to tell of the rows
    rows = read_trips(path, defaults, encoding, say=say)
    results: list[dict[str, Any]] = []
    outage: AirlaneError | None = None
    exit_code = 0
    with progress("Booking", len(rows)) as advance:
        for row in rows:
            result: dict[str, Any] = {"row": row.number}
            try:
                if isinstance(row.trip, AirlaneError):
                    raise row.trip
                if outage:
                    raise outage
                flight = client.reserve(
                    row.trip, key=key_prefix + row.key, queue=queue, trade=trade
                )
                result.update(result=flight.state, flight=flight_json(flight))
                say_if_speed_raised(row.trip.filled().speed_mps, flight.legs, f"row {row.number}: ")
                if notice := booking_notice(flight):
                    result["message"] = notice
                if as_json:
                    say_booking_notice(flight, f"row {row.number}: ")
                if flight.state == "cancelled":
                    result["message"] = "booked before and since cancelled; give it a new key"
                    exit_code = max(exit_code, EXIT_NO)
            except AirlaneError as error:
                if isinstance(error, UnavailableError) and not outage:
                    outage = UnavailableError("not sent, after the failure above; run it again")
                word = "refused" if error.exit_code == EXIT_NO else "error"
                result.update(result=word, message=str(error))
                exit_code = max(exit_code, error.exit_code)
            results.append(result)
            advance()
    booked = sum(bool(result.get("flight", {}).get("legs")) for result in results)
    if as_json:
        print_json({"requested": len(rows), "booked": booked, "rows": results})
    else:
        print_table(["Row", "Result", "Flight", "Launch", "Message"], map(_line, results))
    say(f"{booked} of {len(rows)} rows hold a reservation")
    raise typer.Exit(exit_code)


def _line(result: dict[str, Any]) -> list[object]:
    flight = result.get("flight", {})
    launch = format_time(flight["legs"][0]["entry_us"]) if flight.get("legs") else "-"
    message = result.get("message", "")
    return [result["row"], result["result"], flight.get("id", "-"), launch, message]
