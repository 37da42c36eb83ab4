"""Flights, proposals and blocks, as tables and as JSON."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from airlane_client.display.terminal import print_json, print_line, print_table, say
from airlane_client.model.times import format_time

if TYPE_CHECKING:
    from airlane.v1.admin_pb2 import ProbeBudget
    from airlane.v1.log_pb2 import Block, Members
    from airlane.v1.network_pb2 import Proposal
    from airlane_client.rpc.results import Flight

_FLIGHT_FIELDS = (
    *("id", "version", "state", "from_site", "to_site", "desired_us"),
    *("operator", "aircraft", "purpose", "notice"),
)


def flight_json(flight: "Flight") -> dict[str, Any]:
    from airlane_client.encoding.wire import to_plain

    return {
        **{name: getattr(flight, name) for name in _FLIGHT_FIELDS},
        "network_version": flight.reservation.network_version if flight.reservation else None,
        "hazards": [to_plain(hazard) for hazard in flight.hazards],
        "legs": [leg._asdict() for leg in flight.legs],
    }


def print_flights(flights: Sequence["Flight"]) -> None:
    rows = [
        (
            flight.id,
            flight.state,
            flight.from_site,
            flight.to_site,
            format_time(flight.legs[0].entry_us) if flight.legs else "-",
            format_time(flight.legs[-1].exit_us) if flight.legs else "-",
            flight.operator,
        )
        for flight in flights
    ]
    print_table(["Flight", "State", "From", "To", "Launch", "Landing", "Operator"], rows)
    for flight in flights:
        if flight.notice:
            print_line(f"{flight.id}: {flight.notice}")


def show_flight(flight: "Flight", as_json: bool, save: Path | None = None) -> None:
    """The flight is printed first, so that a file that cannot be written does not lose its id."""
    if as_json:
        print_json(flight_json(flight))
    else:
        print_flights([flight])
    if save:
        save_reservation(flight, save)


def save_reservation(flight: "Flight", path: Path) -> None:
    if flight.reservation and flight.legs:
        flight.reservation.save(path)
        say(f"wrote {path}")
    else:
        say(f"flight {flight.id} holds no reservation, so {path} was not written")


def show_proposals(proposals: Sequence["Proposal"], as_json: bool, *, single: bool = False) -> None:
    from airlane_client.encoding.wire import to_plain

    plain = [to_plain(proposal) for proposal in proposals]
    if as_json:
        print_json(plain[0] if single else {"proposals": plain})
        return
    rows = [
        (
            it["id"],
            it["uss"],
            it["state"],
            f"+{len(it['change']['lanes'])} -{len(it['change']['remove_lanes'])}",
            f"+{len(it['change']['sites'])} -{len(it['change']['remove_sites'])}",
            it["network_version"],
            ", ".join(it["stranded_sites"]),
            it["reason"],
        )
        for it in plain
    ]
    headings = ["Proposal", "USS", "State", "Lanes", "Sites", "Network", "Cuts off", "Reason"]
    print_table(headings, rows)


def print_federation(members: "Members", blocks: Iterable["Block"]) -> None:
    from airlane_client.encoding.wire import to_plain

    print_line("")
    print_table(
        ["Member", "Address", "Priority"],
        [(it.name, it.address, "yes" if it.priority else "no") for it in members.members],
    )
    rows = [
        (
            block.id,
            to_plain(block)["kind"].replace("_", " "),
            len(block.lanes),
            format_time(block.period.start_us),
            format_time(block.period.end_us),
            block.reason,
        )
        for block in blocks
    ]
    if rows:
        print_line("")
        print_table(["Block", "Kind", "Lanes", "From", "Until", "Reason"], rows)


def print_budgets(budgets: Iterable["ProbeBudget"]) -> None:
    rows = [
        (
            *(it.uss, it.flown, it.held, it.probes, math.floor(it.left), it.turned_away),
            format_time(it.turned_away_us) if it.turned_away else "",
        )
        for it in budgets
    ]
    print_table(["Member", "Flown", "Held", "Probes", "Left", "Turned away", "Last"], rows)
