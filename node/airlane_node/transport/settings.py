"""A server's TOML file. Its certificate, key and data live in the folder beside it."""

import difflib
import json
import math
import re
import tomllib
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, ClassVar, Self, get_args, get_origin, get_type_hints

from airlane_client.errors import InvalidInputError
from airlane_client.files import MIB, read_text, write_file

_ADDRESS = re.compile(r"(\[[0-9A-Fa-f:.]{2,45}\]|[A-Za-z0-9._-]{1,253}):([0-9]{1,5})")
_RESOLVER_NAMES = ("unix", "unix-abstract", "dns", "ipv4", "ipv6", "xds", "vsock")
_KIND_NAMES = {str: "text", int: "a whole number above zero", float: "a number above zero"}


def split_address(address: str) -> tuple[str, int]:
    """Only host:port, as gRPC would take other forms to mean local sockets or other resolvers."""
    found = _ADDRESS.fullmatch(address)
    if not found or int(found[2]) > 65_535 or found[1].lower() in _RESOLVER_NAMES:
        raise InvalidInputError(f"{address!r:.80} is not an address; write it as host:port")
    return found[1], int(found[2])


@dataclass(frozen=True, kw_only=True)
class ServerSettings:
    FORMAT: ClassVar[str]

    folder: Path
    listen: str
    # Serves Prometheus metrics over mutual TLS, if set.
    metrics_listen: str = ""
    # These three hold for each member, or for each client certificate.
    requests_per_s: float = 2_000.0
    max_calls: int = 256
    max_streams: int = 32

    def __post_init__(self) -> None:
        for address in filter(None, [self.listen, self.metrics_listen]):
            split_address(address)

    @classmethod
    def load(cls, path: Path) -> Self:
        try:
            values = tomllib.loads(read_text(path, MIB))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InvalidInputError(f"{path} is not valid TOML: {error}") from None
        if (found := values.pop("format", None)) != cls.FORMAT:
            raise InvalidInputError(f'{path} should say format = "{cls.FORMAT}", not {found!r:.60}')
        hints = get_type_hints(cls)
        kinds = {field.name: hints[field.name] for field in fields(cls) if field.name != "folder"}
        for name, value in values.items():
            if name not in kinds:
                near = difflib.get_close_matches(name, kinds, n=1)
                hint = f"; did you mean {near[0]}?" if near else ""
                raise InvalidInputError(f"{path} has the unknown setting {name!r:.60}{hint}")
            if not _fits(value, kinds[name]):
                wanted = _KIND_NAMES.get(kinds[name], f"a {kinds[name].__name__} of texts")
                raise InvalidInputError(f"{name} in {path} must be {wanted}, not {value!r:.60}")
        try:
            return cls(folder=path.resolve().parent, **values)
        except InvalidInputError as error:
            raise InvalidInputError(f"{path}: {error}") from None


def setting_line(name: str, value: str | float | list[str]) -> str:
    """JSON spells texts, numbers and lists as TOML does."""
    return f"{name} = {json.dumps(value, ensure_ascii=False)}\n"


def set_setting(path: Path, name: str, value: str | float | list[str]) -> None:
    """Replace a one-line setting, and leave the rest of the file as its owner wrote it."""
    lines = read_text(path, MIB).splitlines(keepends=True)
    kept = [line for line in lines if not re.match(rf"\s*{name}\s*=", line)]
    tables = (at for at, line in enumerate(kept) if re.match(r"\s*\[\w+\]", line))
    at = next(tables, len(kept))
    head = "".join(kept[:at]).rstrip("\n") + "\n"
    write_file(path, head + setting_line(name, value) + "".join(kept[at:]), private=True)


def _fits(value: Any, kind: Any) -> bool:
    if container := get_origin(kind):
        items = value.values() if isinstance(value, dict) else value
        return type(value) is container and all(_fits(it, get_args(kind)[-1]) for it in items)
    if kind is str:
        return isinstance(value, str)
    return type(value) in (int, kind) and 0 < value < math.inf
