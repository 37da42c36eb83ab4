"""Small conversions between protocol messages and plain values."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, repeat
from typing import Any, TypeAlias, TypeVar, cast

from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.message import DecodeError, Message

from airlane.v1 import flight_pb2, log_pb2, network_pb2
from airlane.v1.common_pb2 import LaneRecords, Plan
from airlane_core.model.aircraft import AircraftLimits
from airlane_core.model.errors import AirlaneError, InvalidInputError, VerificationError
from airlane_core.model.geography import Origin
from airlane_core.model.legs import Connector, Leg

# The protocol's names for these are released, and so stay.
FederationSettings: TypeAlias = log_pb2.Charter
KeyRevocation: TypeAlias = log_pb2.Disowning

MessageT = TypeVar("MessageT", bound=Message)


def parse(
    kind: type[MessageT], data: bytes, error: type[AirlaneError] = VerificationError
) -> MessageT:
    try:
        return kind.FromString(data)
    except DecodeError:
        raise error(f"the bytes are not a valid {kind.__name__}") from None


def ways_from(
    lanes: Sequence[str], ends_m: Sequence[float], error: type[AirlaneError] = InvalidInputError
) -> list[str]:
    """A message's column of lanes, with a connector in place of each that is empty."""
    # A slice copies a column in one call, several times faster than iterating over it.
    ways: Any = lanes[:]
    if not ends_m:
        return cast("list[str]", ways)
    numbers = ends_m[:]
    if len(numbers) != 6 * ways.count(""):
        raise error("each connector needs six numbers for its ends")
    points = zip(numbers[0::3], numbers[1::3], numbers[2::3], strict=True)
    return [way or Connector(next(points), next(points)) for way in ways]


def way_columns(ways: Iterable[str]) -> tuple[list[str], list[float]]:
    """The reverse of `ways_from`."""
    lanes: list[str] = []
    ends_m: list[float] = []
    for way in ways:
        if isinstance(way, Connector):
            lanes.append("")
            ends_m += way.ends[0]
            ends_m += way.ends[1]
        else:
            lanes.append(way)
    return lanes, ends_m


def rows_of(records: LaneRecords) -> Iterator[tuple[str, int, int, float]]:
    ways = ways_from(records.lane, records.connector_ends_m, VerificationError)
    columns = ways, records.entry_us[:], records.exit_us[:], records.speed_mps[:]
    if len({len(column) for column in columns}) != 1:
        raise VerificationError("the columns of some lane records differ in length")
    return zip(*columns, strict=True)


def ways_of(message: LaneRecords | Plan | log_pb2.Block | flight_pb2.Trip) -> list[str]:
    lanes = message.lane if isinstance(message, LaneRecords) else message.lanes
    return ways_from(lanes, message.connector_ends_m)


def lane_rows_of(records: LaneRecords) -> list[tuple[str, int, int, float]]:
    """Those that a log can hold, which are all but the connectors."""
    columns = records.lane[:], records.entry_us[:], records.exit_us[:], records.speed_mps[:]
    return [row for row in zip(*columns, strict=False) if row[0]]


def legs_from(records: LaneRecords) -> list[Leg]:
    # Twice as fast as calling Leg, whose constructor is written in Python.
    return list(map(tuple.__new__, repeat(Leg), rows_of(records)))


def records_from(legs: Iterable[tuple[str, int, int, float]]) -> LaneRecords:
    # Not zip(*legs), whose iterator for each leg keeps the garbage collector busy.
    flat: list[Any] = list(chain.from_iterable(legs))
    lanes, ends_m = way_columns(flat[0::4])
    return LaneRecords(
        lane=lanes,
        entry_us=flat[1::4],
        exit_us=flat[2::4],
        speed_mps=flat[3::4],
        connector_ends_m=ends_m,
    )


def limits_from(message: network_pb2.AircraftLimits, unstated: AircraftLimits) -> AircraftLimits:
    return replace(unstated, **{field.name: value for field, value in message.ListFields()})


def origin_of(message: Any) -> Origin | None:
    """Of any message that has an `origin`."""
    place = message.origin
    return Origin(place.latitude_deg, place.longitude_deg) if message.HasField("origin") else None


def has_terrain(network: network_pb2.Network) -> bool:
    return any(junction.ground_m for junction in network.junctions)


def enum_word(name: str, enum: str) -> str:
    """("FLIGHT_STATE_ENDED", "FlightState") gives "ended"."""
    return name.lower().split("_", sum(char.isupper() for char in enum))[-1]


def enum_words(enum: Any) -> dict[Any, str]:
    """The word for each of a protocol enum's numbers."""
    return {number: enum_word(name, enum.DESCRIPTOR.name) for name, number in enum.items()}


def to_plain(message: Message) -> dict[str, Any]:
    """Ready for JSON: integers stay numbers, enums are words, and bytes are hexadecimal."""
    plain: dict[str, Any] = {}
    for field in message.DESCRIPTOR.fields:
        if field.full_name == "airlane.v1.Block.sealed":  # only the authority can read it
            continue
        value = getattr(message, field.name)
        if field.is_repeated:
            plain[field.name] = [_plain_value(field, item) for item in value]
        elif field.has_presence and not message.HasField(field.name):
            plain[field.name] = None
        else:
            plain[field.name] = _plain_value(field, value)
    return plain


def _plain_value(field: FieldDescriptor | Any, value: Any) -> Any:
    if isinstance(value, Message):
        return to_plain(value)
    if field.enum_type is not None and value in field.enum_type.values_by_number:
        return enum_word(field.enum_type.values_by_number[value].name, field.enum_type.name)
    return value.hex() if isinstance(value, bytes) else value


STATE_WORDS = enum_words(flight_pb2.FlightState)
