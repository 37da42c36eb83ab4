"""The OpenAPI document, from the protos' descriptors and their comments."""

import re
from collections import defaultdict
from collections.abc import Iterable
from functools import cache
from importlib.resources import files
from typing import Any

from google.protobuf.descriptor import FieldDescriptor as Field

from airlane_client.gateway.messages import DEFAULTS, statement_in
from airlane_client.gateway.operations import HTTP_STATUSES, Operation
from airlane_client.gateway.replays import MAX_KEY_CHARS

Schema = dict[str, Any]
_SCALARS: dict[int, Schema] = {
    Field.TYPE_BOOL: {"type": "boolean"},
    Field.TYPE_BYTES: {"type": "string", "format": "byte"},
    Field.TYPE_DOUBLE: {"type": "number", "format": "double"},
    Field.TYPE_FLOAT: {"type": "number", "format": "float"},
    Field.TYPE_INT32: {"type": "integer", "format": "int32"},
    Field.TYPE_INT64: {"type": "integer", "format": "int64"},
    Field.TYPE_STRING: {"type": "string"},
}
_ERROR: Schema = {
    "type": "object",
    "required": ["error"],
    "properties": {
        "error": {
            "type": "object",
            "required": ["status", "message"],
            "properties": {
                "status": {"type": "string", "enum": list(HTTP_STATUSES)},
                "message": {"type": "string"},
            },
        }
    },
}
_ABOUT = (
    "Each operation is one RPC of the airlane.v1 protocol. Units are in the names of fields, and a "
    "time is in microseconds since the Unix epoch. A signed reservation, network or charter comes "
    "with its `statement`, which the gateway has verified."
)
# The files are in `buf format`, so each declaration begins a line.
_TYPE = re.compile(r"(?:message|enum|service) (\w+)")
_MEMBER = re.compile(r"\s+(?:rpc (\w+)|.*?(\w+) = \d+)")


@cache
def _comments() -> dict[str, str]:
    """By "Type" or "Type.member". Python's descriptors do not have them."""
    found, owner, lines = {}, "", list[str]()
    for file in (it for it in files("airlane.v1").iterdir() if it.name.endswith(".proto")):
        for line in file.read_text("utf-8").splitlines():
            if line.lstrip().startswith("//"):
                lines.append(line.lstrip().removeprefix("//").strip())
                continue
            if named := _TYPE.match(line):
                found[owner := named[1]] = " ".join(lines)
            elif member := _MEMBER.match(line):
                found[f"{owner}.{member[1] or member[2]}"] = " ".join(lines)
            lines = []
    return found


def _about(*names: str) -> Schema:
    text = _comments().get(".".join(names))
    return {"description": text} if text else {}


def _reference(name: str) -> Schema:
    return {"$ref": f"#/components/schemas/{name}"}


class _Schemas(dict[str, Schema]):
    def of_message(self, message: Any, statement: Any = None) -> Schema:
        if (name := message.name + (statement.name if statement else "")) not in self:
            schema: Schema = {"type": "object", "additionalProperties": False}
            self[name] = schema
            schema |= _about(message.name)
            schema["properties"] = {it.name: self.of_field(it) for it in message.fields}
            if statement:
                schema["properties"]["statement"] = self.of_message(statement)
        return _reference(name)

    def of_field(self, field: Any) -> Schema:
        if field.message_type:
            statement = statement_in(field)
            schema = self.of_message(field.message_type, statement and statement.DESCRIPTOR)
        elif enum := field.enum_type:
            meanings = ((it.name, _comments().get(f"{enum.name}.{it.name}")) for it in enum.values)
            lines = [
                _comments()[enum.name],
                *(f"- {name}: {text}" for name, text in meanings if text),
            ]
            names = [it.name for it in enum.values]
            self[enum.name] = {"type": "string", "enum": names, "description": "\n".join(lines)}
            schema = _reference(enum.name)
        else:
            schema = _SCALARS[field.type]
        if field.name in DEFAULTS:
            return schema | {"default": DEFAULTS[field.name], "description": "Leave it out."}
        schema = {"type": "array", "items": schema} if field.is_repeated else schema
        return schema | _about(field.containing_type.name, field.name)


def _header(name: str, schema: Schema, description: str) -> Schema:
    return {"name": name, "in": "header", "schema": schema, "description": description}


def _described(operation: Operation, schemas: _Schemas) -> Schema:
    method = operation.method

    def content_of(kind: Any) -> Schema:
        schema = schemas.of_message(kind.DESCRIPTOR)
        schema = {"type": "array", "items": schema} if method.streams_requests else schema
        return {"application/json": {"schema": schema}}

    answer: Schema = {"description": "The answer.", "content": content_of(method.response_type)}
    if method.streams_responses and not method.streams_requests:
        answer = {
            "description": f"Server-sent events, each a {method.response_type.__name__}.",
            "content": {"text/event-stream": {"schema": {}}},
        }
    failures = {
        str(code): {"$ref": f"#/components/responses/{code}"} for code, _ in HTTP_STATUSES.values()
    }
    parameters: list[Schema] = []
    described: Schema = {
        "operationId": method.name,
        "tags": [operation.service],
        **_about(operation.service, method.name),
        "parameters": parameters,
        "responses": {"200": answer, **failures},
    }
    if operation.verb == "POST":
        described["requestBody"] = {"required": True, "content": content_of(method.request_type)}
    else:
        parameters += (
            {"name": it.name, "in": "query", "schema": schemas.of_field(it)}
            for it in operation.fields.values()
        )
    if operation.writes:
        key = {"type": "string", "minLength": 1, "maxLength": MAX_KEY_CHARS}
        parameters.append(_header("Idempotency-Key", key, "With it, a retry does nothing twice."))
    if operation.is_resumable:
        after = {"type": "string", "pattern": "^[0-9]{1,18}$"}
        parameters.append(_header("Last-Event-ID", after, "It replaces after_sequence."))
    return described


def openapi_document(operations: Iterable[Operation]) -> Schema:
    schemas, meanings = _Schemas(Failure=_ERROR), defaultdict[str, list[str]](list)
    paths = {it.path: {it.verb.lower(): _described(it, schemas)} for it in operations}
    for status, (code, meaning) in HTTP_STATUSES.items():
        meanings[str(code)].append(f"{status}: {meaning}")
    failure = {"application/json": {"schema": _reference("Failure")}}
    return {
        "openapi": "3.1.0",
        "info": {"title": "airlane", "version": "1", "description": _ABOUT},
        "security": [{"token": []}],
        "paths": paths,
        "components": {
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
            "responses": {
                code: {"description": " ".join(texts), "content": failure}
                for code, texts in meanings.items()
            },
            "schemas": dict(sorted(schemas.items())),
        },
    }
