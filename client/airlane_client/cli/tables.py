"""Flights, proposals and blocks, as tables and as JSON."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from airlane_client.cli import options as opt
from airlane_core.display.terminal import print_json, print_line, print_table, say
from airlane_core.model.errors import AirlaneError
from airlane_core.model.legs import US_PER_S, Leg
from airlane_core.model.times import format_time

if TYPE_CHECKING:
    from google.protobuf.message import Message

    from airlane.v1.log_pb2 import Block, Members, TrafficSource
    from airlane.v1.network_pb2 import Proposal
    from airlane_client import AdminClient, Amendment, Client, Flight, Visit

_FLIGHT_FIELDS = (
    *("id", "version", "state", "from_site", "to_site", "desired_us"),
    *("operator", "aircraft", "purpose", "notice", "reason"),
    *("diversion_unknown", "altitude_offset_m", "door_us", "offered_launch_us", "timetable"),
    *("lost_link", "auto_amend", "deconflicted"),
)
_BLOCK_WORDS = {"traffic": "other traffic", "emergency": "emergency landing"}
_NOT_DECONFLICTED = "NOT DECONFLICTED: it is unsigned, and other aircraft may be in the way"
_NAMES_TIMEOUT_S = 3.0


def to_plain(message: "Message") -> dict[str, Any]:
    from airlane_core.encoding import wire  # loads the protocol, which --help does without

    return wire.to_plain(message)


def flight_json(flight: "Flight") -> dict[str, Any]:
    offer = flight.amendment_offer
    return {
        **{name: getattr(flight, name) for name in _FLIGHT_FIELDS},
        "network_version": flight.reservation.network_version if flight.reservation else None,
        "hazards": [to_plain(hazard) for hazard in flight.hazards],
        "stops": list(map(asdict, flight.stops)),
        "amendment": asdict(flight.amendment) if flight.amendment else None,
        "amendment_offer": offer
        and {
            "kind": offer.kind,
            "hazard_us": offer.hazard_us,
            "legs": [leg.to_document() for leg in offer.legs],
        },
        "legs": [leg.to_document() for leg in flight.legs],
    }


def _site_names(context: typer.Context, flights: Sequence["Flight"]) -> dict[str, str]:
    """A change that was made must be shown even if the node has since gone, so then by ids."""
    names: dict[str, str] = {}
    with suppress(AirlaneError):
        client = opt.connect(context, _NAMES_TIMEOUT_S)
        names = {it.id: it.name for it in client.sites()}
        if {site for it in flights for site in (it.from_site, it.to_site)} - {"", *names}:
            names |= {it.id: it.name for it in client.network().sites}  # large, but has retiring
    return names


def say_if_speed_raised(asked_mps: float | None, legs: Iterable[Leg], subject: str = "") -> None:
    if asked_mps and (top_mps := max((it.speed_mps for it in legs), default=0)) > asked_mps:
        say(
            f"warning: {subject}the speed is raised from {asked_mps:g} m/s to as much as "
            f"{top_mps:g} m/s, to keep to the minimum of the lanes or the aircraft"
        )


def booking_notice(flight: "Flight") -> str:
    """What the node made of a trip that may not be what was meant; often empty."""
    return flight.notice if flight.reason in ("place_changed", "aircraft_unknown") else ""


def say_booking_notice(flight: "Flight", subject: str = "") -> None:
    """For output that hides the notice among JSON."""
    if notice := booking_notice(flight):
        say(f"note: {subject}{notice}")


def visit_text(visit: "Visit", site_names: dict[str, str]) -> str:
    stay = "lands" if visit.hover_m is None else f"hovers at {visit.hover_m:g} m"
    return (
        f"{format_time(visit.arrive_us, 'seconds')} at {site_names.get(visit.place) or visit.place}"
        f", where it {stay} for {(visit.leave_us - visit.arrive_us) / US_PER_S:g} s"
    )


def amendment_text(amendment: "Amendment") -> str:
    kind = amendment.kind.replace("_", " ") + (", in an emergency" * amendment.is_emergency)
    return f"{kind}, from {format_time(amendment.leaves_us)}"


def _contingency_lines(flight: "Flight") -> Iterator[str]:
    """What differs from the usual, unless its notice has said so."""
    if not flight.deconflicted and flight.reason != "not_deconflicted":
        yield f"its way to the ground is {_NOT_DECONFLICTED}"
    if flight.amendment and flight.reason != "amended":
        yield f"it was amended: {amendment_text(flight.amendment)}"
    choices = {
        "amendments are automatic": flight.auto_amend,
        "it lands if it loses its link": flight.lost_link == "land",
    }
    if chosen := [words for words, holds in choices.items() if holds]:
        yield "; ".join(chosen)


def print_flights(flights: Sequence["Flight"], context: typer.Context) -> None:
    from airlane_client.rpc.results import OVER_STATES

    names = _site_names(context, flights)
    rows = [
        (
            flight.id,
            flight.state,
            names.get(flight.from_site) or flight.from_site,
            names.get(flight.to_site) or flight.to_site or "no site",
            format_time(flight.launch_us) if flight.launch_us else "-",
            format_time(flight.legs[-1].exit_us) if flight.legs else "-",
            flight.operator,
            flight.aircraft,
        )
        for flight in flights
    ]
    print_table(
        ["Flight", "State", "From", "To", "Launch", "Landing", "Operator", "Aircraft"], rows
    )
    for flight in flights:
        for visit in flight.stops if flight.state not in OVER_STATES else ():
            print_line(f"{flight.id}: at the door {visit_text(visit, names)}")
        for place, *_ in (it.terms() for it in flight.asked_stops if flight.state == "queued"):
            print_line(f"{flight.id}: to stop at {names.get(place) or place}")
        if flight.notice:
            print_line(f"{flight.id}: {flight.notice}")
        for line in _contingency_lines(flight) if flight.state not in OVER_STATES else ():
            print_line(f"{flight.id}: {line}")
        if flight.altitude_offset_m is not None and flight.state not in OVER_STATES:
            print_line(
                f"{flight.id}: its altitude read {flight.altitude_offset_m:+.1f} m on its pad"
            )


def show_flight(
    context: typer.Context, flight: "Flight", as_json: bool, save: Path | None = None
) -> None:
    """The flight is printed first, so that a file that cannot be written does not lose its id."""
    if not flight.deconflicted:
        say(f"WARNING: the way to the ground of flight {flight.id} is {_NOT_DECONFLICTED}")
    if as_json:
        say_booking_notice(flight)
        print_json(flight_json(flight))
    else:
        print_flights([flight], context)
    if save:
        save_reservation(flight, save)


def save_reservation(flight: "Flight", path: Path) -> None:
    if not flight.deconflicted:
        say(f"no reservation has the legs of flight {flight.id}, so {path} was not written")
    elif flight.reservation and flight.legs:
        flight.reservation.save(path)
        say(f"wrote {path}")
    else:
        say(f"flight {flight.id} holds no reservation, so {path} was not written")


def show_proposals(
    client: "Client | AdminClient",
    proposals: Sequence["Proposal"],
    as_json: bool,
    *,
    single: bool = False,
) -> None:
    from airlane.v1.network_pb2 import Network
    from airlane_core.display.names import Names

    plain = [to_plain(proposal) for proposal in proposals]
    if as_json:
        print_json(plain[0] if single else {"proposals": plain})
        return
    network = Network()
    with suppress(AirlaneError):  # as for a flight's sites
        network = client.network()
    names = Names(network)
    overtaken = [
        it["id"]
        for it in plain
        if it["state"] == "pending" and it["network_version"] < network.version
    ]
    rows = [
        (
            it["id"],
            it["uss"],
            "pending, overtaken" if it["id"] in overtaken else it["state"],
            f"+{len(it['change']['lanes'])} -{len(it['change']['remove_lanes'])}",
            ", ".join(
                [f"+{site['name'] or site['id']}" for site in it["change"]["sites"]]
                + [f"-{names.site(site)}" for site in it["change"]["remove_sites"]]
            ),
            it["network_version"],
            ", ".join(map(names.site, it["stranded_sites"])),
            it["reason"],
        )
        for it in plain
    ]
    headings = ["Proposal", "USS", "State", "Lanes", "Sites", "Network", "Cuts off", "Reason"]
    print_table(headings, rows)
    if overtaken:
        print_line(
            f"The network is now version {network.version}. An overtaken proposal was proven "
            "against an older one, and may no longer be possible."
        )


def _state_of(source: "TrafficSource") -> str:
    if source.silent_since_us:
        return f"ALARM: silent since {format_time(source.silent_since_us, 'seconds')}"
    if source.flooded_since_us:
        since = format_time(source.flooded_since_us, "seconds")
        return f"ALARM: flooded since {since}; only the most threatening targets are kept"
    return "live" if source.is_live else "allowed"


def _kind_of(block: "Block") -> str:
    kind: str = to_plain(block)["kind"]
    return "old path" if block.superseded else _BLOCK_WORDS.get(kind, kind.replace("_", " "))


def print_federation(
    client: "Client | AdminClient", members: "Members", blocks: Sequence["Block"]
) -> None:
    from airlane.v1.network_pb2 import Network
    from airlane_core.display.names import Names
    from airlane_core.encoding.wire import ways_from

    print_line("")
    print_table(
        ["Member", "Address", "Priority"],
        [(it.name, it.address, "yes" if it.priority else "no") for it in members.members],
    )
    if sources := members.traffic_sources:
        print_line("")
        print_table(
            ["Traffic from", "Kind", "State"],
            [(it.name, "member" if it.is_member else "feed", _state_of(it)) for it in sources],
        )
    # No streets: they come from the authority, and a status must not wait for one that is away.
    names = Names(client.network() if blocks else Network())
    rows = [
        (
            block.id,
            _kind_of(block),
            sum(map(bool, block.lanes)),
            names.where(ways_from(block.lanes, block.connector_ends_m)),
            format_time(block.period.start_us),
            format_time(block.period.end_us),
            f"{block.reason} (from the {block.source})".strip() if block.source else block.reason,
        )
        for block in blocks
    ]
    if rows:
        print_line("")
        print_table(["Block", "Kind", "Lanes", "Where", "From", "Until", "Reason"], rows)
