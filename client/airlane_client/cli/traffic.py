"""`airlane traffic` and `airlane emergency`."""

from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import airlane_client
from airlane_client.cli import options as opt
from airlane_client.cli import tables
from airlane_core.display.option_groups import with_option_groups
from airlane_core.display.terminal import (
    JsonFlag,
    flag,
    new_app,
    print_json,
    print_line,
    print_result,
    print_table,
    say,
)
from airlane_core.model.datum import Datum
from airlane_core.model.errors import (
    InvalidInputError,
    LimitError,
    NotFoundError,
    StaleVersionError,
)
from airlane_core.model.times import PROOF_TIMEOUT_S, duration_s, format_time

if TYPE_CHECKING:
    from airlane.v1.log_pb2 import Block

Authority = Annotated[
    str | None,
    typer.Option(metavar="HOST:PORT", help="The authority, if the profile is a member's client's."),
]
Circle = Annotated[str, opt.text_option("LAT,LON", "The centre of a circle to close.")]
RadiusM = Annotated[float | None, typer.Option(metavar="M", help="The circle's radius.")]
# A report that takes longer than this is no longer news.
_REPORT_TIMEOUT_S = 5.0

app = new_app("Tell the authority of other aircraft; needs a feed's or a member's profile.")
emergency_app = new_app("Close a circle; needs an emergency service's profile.")


@dataclass(frozen=True, slots=True)
class HeightOptions:
    geoid_height_m: Annotated[
        float | None, typer.Option(metavar="M", help="The geoid's height above the ellipsoid.")
    ] = None
    ground_height_m: Annotated[
        float | None,
        typer.Option(metavar="M", help="With no terrain, the ground's height above the ellipsoid."),
    ] = None

    def datum(self, qnh_hpa: float | None = None) -> Datum:
        return Datum(
            geoid_height_m=self.geoid_height_m,
            ground_height_m=self.ground_height_m,
            qnh_hpa=qnh_hpa,
        )


def _connect(
    context: typer.Context, authority: str | None = None, timeout_s: float = PROOF_TIMEOUT_S
) -> "airlane_client.TrafficClient":
    profile = opt.profile_path(context)
    client = airlane_client.TrafficClient(profile, authority=authority, timeout_s=timeout_s)
    return context.with_resource(client)


def centre_in(text: str, radius_m: float | None) -> tuple[float, float]:
    if len(pair := opt.numbers(text, "--circle")) != 2 or radius_m is None:
        raise InvalidInputError("give a circle as --circle LAT,LON and --radius-m M")
    return pair[0], pair[1]


@app.command()
@with_option_groups
def adsb(
    context: typer.Context,
    basestation: Annotated[str, opt.text_option("HOST:PORT", "A receiver's SBS stream.")] = "",
    aircraft_json: Annotated[str, opt.text_option("FILE|URL", "Its aircraft.json.")] = "",
    *,
    heights: HeightOptions,
    qnh_hpa: Annotated[
        float | None, typer.Option(metavar="HPA", help="The QNH now; it is used for 3 hours.")
    ] = None,
    qnh_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A file in which you keep the QNH, in hPa.")
    ] = None,
    ignore: Annotated[str, opt.text_option("A,B,...", "The addresses of your own aircraft.")] = "",
    once: bool = flag("--once", "Send one report, say what became of it, and stop."),
    authority: Authority = None,
    as_json: JsonFlag = False,
) -> None:
    """Report what a dump1090 or readsb receiver sees, every second, until stopped."""
    from airlane_client.cli.adsb_relay import Qnh, Relay, summary_of
    from airlane_client.readers.adsb.aircraft_json import AircraftJson
    from airlane_client.readers.adsb.basestation import BaseStation

    if bool(basestation) == bool(aircraft_json):
        raise InvalidInputError("give one receiver, as --basestation or as --aircraft-json")
    datum, qnh = heights.datum(), Qnh(qnh_hpa, qnh_file)
    client = _connect(context, authority, _REPORT_TIMEOUT_S)
    with closing(
        BaseStation(basestation) if basestation else AircraftJson(aircraft_json)
    ) as source:
        relay = Relay(source, client, datum, qnh, opt.words(ignore))
        if once:
            tally = relay.report_once(listens_first=bool(basestation))
            print_result(as_json, tables.to_plain(tally), summary_of(tally))
        else:
            relay.run()


@app.command()
@with_option_groups
def f3548(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(help="Operational intents, constraints or volumes.")],
    volumes_id: Annotated[
        str, opt.text_option("ID", "The id to replace or withdraw it by, if not its own.", "--id")
    ] = "",
    *,
    heights: HeightOptions,
    authority: Authority = None,
    as_json: JsonFlag = False,
) -> None:
    """Keep flights out of ASTM F3548 volumes. An id that was sent before is replaced."""
    from airlane_client.cli.adsb_relay import advice_on
    from airlane_client.readers.f3548 import read_entities

    entities, datum = read_entities(file, volumes_id), heights.datum()
    client, results, lacks, refusals = _connect(context, authority), [], set[str](), []
    for name, volumes, version in entities:
        try:
            answer = client.report_volumes(name, volumes, datum, version=version)
        except (InvalidInputError, LimitError, StaleVersionError) as error:
            refusals.append(type(error)(f"{name} was refused: {error}"))  # the rest still count
            continue
        lacks.update(answer.datum_lacks)
        results.append({"id": name} | tables.to_plain(answer))
        if answer.cut_short:
            say(f"warning: {name} is held for 30 days at most; send it again before then")
        if as_json:
            continue
        if answer.HasField("block"):
            print_line(f"Id {name}: {effect_of(answer.block, answer.revoked, answer.warned)}")
        else:
            why = "withdrawn" if answer.withdrawn or not volumes else "not held"
            print_line(f"Id {name}: {why}{', as it is over or far away' if volumes else ''}.")
    if lacks:
        say(advice_on(lacks))
    if refusals:
        for refusal in refusals[:-1]:
            say(f"error: {refusal}")
        raise refusals[-1]
    if as_json:
        print_json({"reports": results})


@app.command()
def withdraw(
    context: typer.Context,
    volumes_id: Annotated[str, typer.Argument(metavar="ID", help="As `traffic f3548` printed it.")],
    authority: Authority = None,
    as_json: JsonFlag = False,
) -> None:
    """Withdraw an operational intent or a constraint that you sent."""
    if not _connect(context, authority).report_volumes(volumes_id, []).withdrawn:
        raise NotFoundError(
            f"no volumes of yours are held under the id {volumes_id!r:.60}; `traffic f3548` "
            "printed theirs after the word Id"
        )
    print_result(as_json, {"withdrawn": volumes_id}, f"{volumes_id}: withdrawn.")


def effect_of(block: "Block", revoked: int, warned: int) -> str:
    start, end = (format_time(it, "seconds") for it in (block.period.start_us, block.period.end_us))
    return (
        f"Block {block.id}, {start} to {end}. Lanes closed: {len(block.lanes)}; flights revoked: "
        f"{revoked}; flights warned, as they may be airborne: {warned}."
    )


@emergency_app.command()
def close(
    context: typer.Context,
    circle: Circle = "",
    radius_m: RadiusM = None,
    length: Annotated[str, opt.text_option("TIME", "From now, for this long: 30m.", "--for")] = "",
    between: opt.MaybeBetween = None,
    metres: bool = flag("--metres", "The centre is in the network's east and north."),
    reason: Annotated[str, opt.text_option("TEXT", "The reason, which members can read.")] = "",
    as_json: JsonFlag = False,
) -> None:
    """Close a circle, at all heights, for a period."""
    centre = centre_in(circle, radius_m)
    if bool(length) == bool(between):
        raise InvalidInputError("give the period, as --for 30m or as --between T1 T2")
    if length.strip().isdigit():
        raise InvalidInputError(f"give --for a unit, as in {length.strip()}m or {length.strip()}s")
    answer = _connect(context).close_circle(
        degrees=None if metres else centre,
        metres=centre if metres else None,
        radius_m=radius_m or 0,
        between=between or ("now", f"now+{duration_s(length):f}s"),
        reason=reason,
    )
    answer.block.ClearField("areas")
    words = effect_of(answer.block, answer.revoked, answer.warned)
    print_result(as_json, tables.to_plain(answer), words)


@emergency_app.command("list")
def list_circles(context: typer.Context, as_json: JsonFlag = False) -> None:
    """List the circles that this service has closed."""
    airspace = _connect(context).airspace()
    own = [it for it in airspace.blocks if it.source == airspace.source]
    if as_json:
        print_json({"blocks": list(map(tables.to_plain, own))})
        return
    rows = [
        (it.id, format_time(it.period.start_us), format_time(it.period.end_us), it.reason)
        for it in own
    ]
    print_table(["Block", "From", "Until", "Reason"], rows)


@emergency_app.command()
def reopen(
    context: typer.Context,
    block_id: Annotated[str, typer.Argument(metavar="ID", help="From `airlane emergency list`.")],
    as_json: JsonFlag = False,
) -> None:
    """End one of this service's closures early."""
    _connect(context).reopen_circle(block_id)
    print_result(as_json, {"done": f"lifted block {block_id}"}, f"lifted block {block_id}")
