"""`airlane deliver`."""

from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Annotated

import typer

from airlane_client.cli import options as opt
from airlane_client.cli import tables
from airlane_core.display.option_groups import with_option_groups
from airlane_core.display.terminal import JsonFlag, flag, new_app, print_json, print_line, say
from airlane_core.encoding.files import check_writable
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.times import format_time
from airlane_core.model.trip import NO_TIMES

if TYPE_CHECKING:
    from airlane_client.rpc.results import Quote

app = new_app("")


@app.command()
@with_option_groups
def deliver(
    context: typer.Context,
    *,
    from_site: opt.FromSite = "",
    stops: opt.StopOptions,
    between: opt.MaybeBetween = None,
    arrive_by: Annotated[
        str | None,
        typer.Option(
            metavar="T", help="The latest time at the last stop. It launches as late as is safe."
        ),
    ] = None,
    desired: opt.Desired = None,
    policy: opt.Policy = opt.PolicyChoice.CLOSEST,
    quote: bool = flag("--quote", "Give the times and the energy, and book nothing."),
    able: opt.AircraftOptions,
    battery: opt.BatteryOptions,
    labels: opt.Labels,
    contingencies: opt.Contingencies,
    key: opt.Key = None,
    save: opt.Save = None,
    alternatives: bool = flag("--alternatives", "Also try other routes and speeds."),
    priority: bool = flag("--priority", "Displace flights that have not launched."),
    queue: bool = flag("--queue", "If the authority is down, book when it is back."),
    as_json: JsonFlag = False,
) -> None:
    """Book a delivery as one flight: out, a hover or a landing, and back."""
    trip = replace(
        contingencies.on(labels.on(battery.on(stops.on(able.trip(from_site))))),
        between=between or NO_TIMES,
        arrive_by=arrive_by,
        desired=desired,
        policy=policy.value,
        alternatives=alternatives,
        priority=priority,
    )
    if save and quote:
        raise InvalidInputError("a quote has no reservation to --save")
    if save:
        check_writable(save)
    if quote:
        _show_quote(found := opt.connect(context).quote(trip), as_json)
        tables.say_if_speed_raised(trip.filled().speed_mps, found.legs)
        return
    flight = opt.connect(context).deliver(trip, key=key, queue=queue)
    tables.say_if_speed_raised(trip.filled().speed_mps, flight.legs)
    tables.show_flight(context, flight, as_json, save)


def _show_quote(quote: "Quote", as_json: bool) -> None:
    if quote.notice:
        say(f"note: {quote.notice}")
    if quote.ignores_traffic:
        say("note: a private federation hides all flights, so a booking may get a later time")
    if as_json:
        legs = [leg.to_document() for leg in quote.legs]
        print_json({**asdict(replace(quote, legs=())), "door_us": quote.door_us, "legs": legs})
        return
    print_line(f"Launch    {format_time(quote.legs[0].entry_us, 'seconds')}")
    for visit in quote.stops:
        print_line(f"At door   {tables.visit_text(visit, {})}")
    print_line(f"Landing   {format_time(quote.legs[-1].exit_us, 'seconds')}")
    print_line(f"Route     {quote.distance_m:,.0f} m, {quote.airborne_s:,.0f} s in the air")
    share = "" if quote.battery_share is None else f"; {quote.battery_share:.0%} of the battery"
    print_line(f"Energy    {quote.range_used_m:,.0f} m of range, with hover and climb{share}")
    say("nothing is held")
