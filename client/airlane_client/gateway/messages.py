"""Messages to and from protobuf's own JSON, with 64-bit integers as numbers.

A caller cannot parse a signed payload, so the gateway verifies it and adds it as `statement`.
"""

from collections.abc import Iterable
from typing import Any, TypeVar

from google.protobuf import json_format
from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.message import Message

from airlane.v1.common_pb2 import Signed
from airlane.v1.log_pb2 import Charter
from airlane.v1.network_pb2 import Network
from airlane.v1.reservation_pb2 import Reservation
from airlane_core.model.errors import InvalidInputError
from airlane_core.model.legs import NETWORK_FORMATS
from airlane_core.trust.roots import Trust

MessageT = TypeVar("MessageT", bound=Message)
# What a Signed holds, by the name of its field.
_STATEMENTS: dict[str, type[Message]] = {
    **dict.fromkeys(["reservation", "reservations", "earlier"], Reservation),
    **dict.fromkeys(["network", "networks"], Network),
    **dict.fromkeys(["charter", "editions"], Charter),
}
# These keep programs of earlier releases from misreading, and no caller of the gateway is one.
DEFAULTS = {"network_format": len(NETWORK_FORMATS), "reads_ground": True}
_MOST_QUOTED_CHARS = 400


def statement_in(field: Any) -> type[Message] | None:
    return _STATEMENTS.get(field.name) if field.message_type is Signed.DESCRIPTOR else None


def _check_shape(value: Any, message: Any, place: str) -> None:
    """The commonest slips, for which protobuf's own words are no help."""
    if not isinstance(value, dict):
        raise InvalidInputError(f"{place} must be a JSON object")
    known = {name: it for it in message.fields for name in (it.name, it.json_name)}
    for name, given in value.items():
        if not (field := known.get(name)):
            names = ", ".join(message.fields_by_name) or "none"
            raise InvalidInputError(f"{place} has no field {name!r:.60}; it has {names}")
        for it in given if field.is_repeated and isinstance(given, list) else [given]:
            if field.message_type and it is not None:
                _check_shape(it, field.message_type, name)
            elif isinstance(it, dict):
                raise InvalidInputError(f"{name} must be a plain value, not an object")
            elif not isinstance(it, str):
                continue
            elif (enum := field.enum_type) and it not in [*enum.values_by_name]:
                raise InvalidInputError(f"{name} must be one of {', '.join(enum.values_by_name)}")
            elif name.endswith("_us") and not it.lstrip("-").isdecimal():
                raise InvalidInputError(f"{name} must be a number of microseconds, not {it!r:.60}")


def from_json(value: Any, kind: type[MessageT]) -> MessageT:
    _check_shape(value, kind.DESCRIPTOR, "the request")
    fields = kind.DESCRIPTOR.fields_by_name
    defaults = {name: it for name, it in DEFAULTS.items() if name in fields}
    try:
        return json_format.ParseDict(value, kind(**defaults))
    except (json_format.ParseError, ValueError, TypeError, OverflowError) as error:
        cause = " ".join(str(error).split())[:_MOST_QUOTED_CHARS]
        raise InvalidInputError(f"this is not a {kind.__name__}: {cause}") from None


def from_query(pairs: Iterable[tuple[str, str]], kind: type[MessageT]) -> MessageT:
    values: dict[str, Any] = {}
    for name, text in pairs:
        if name in values:
            raise InvalidInputError(f"the query gives {name!r:.60} twice")
        field = kind.DESCRIPTOR.fields_by_name.get(name)
        is_flag = field is not None and field.type == FieldDescriptor.TYPE_BOOL
        values[name] = {"true": True, "false": False}.get(text.lower(), text) if is_flag else text
    return from_json(values, kind)


def to_json(message: Message, trust: Trust) -> dict[str, Any]:
    plain = json_format.MessageToDict(
        message, preserving_proto_field_name=True, always_print_fields_with_no_presence=True
    )
    _complete(message, plain, trust)
    return plain


def _complete(message: Message, plain: dict[str, Any], trust: Trust) -> None:
    for field in message.DESCRIPTOR.fields:
        if field.name not in plain:
            continue
        value = getattr(message, field.name)
        if field.type == FieldDescriptor.TYPE_INT64:
            plain[field.name] = value[:] if field.is_repeated else value
        elif field.message_type:
            pairs = (
                zip(value, plain[field.name], strict=True)
                if field.is_repeated
                else [(value, plain[field.name])]
            )
            for part, inner in pairs:
                _complete(part, inner, trust)
                if kind := statement_in(field):
                    inner["statement"] = to_json(trust.open(part, kind), trust)
