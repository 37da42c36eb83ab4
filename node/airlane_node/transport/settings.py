"""A server's TOML file. Its certificate, key and data live in the folder beside it."""

import difflib
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, ClassVar, Self, get_args, get_origin, get_type_hints

import tomlkit
from tomlkit.exceptions import TOMLKitError

from airlane_core.encoding.files import MIB, read_text, write_file
from airlane_core.model.errors import InvalidInputError
from airlane_core.trust.profile import split_address as split_address

# Even as seconds, this fits in 64 bits of microseconds.
_MAX_NUMBER = 1e12
_KIND_NAMES = {
    str: "text",
    int: "a whole number above zero, up to 1e12",
    float: "a number above zero, up to 1e12",
}


@dataclass(frozen=True, kw_only=True)
class ServerSettings:
    FORMAT: ClassVar[str]

    folder: Path
    listen: str
    # Where others reach this server, if not at `listen`.
    advertise: str = ""
    # Serves Prometheus metrics over mutual TLS, if set.
    metrics_listen: str = ""
    # These three hold for each member, or for each client certificate.
    requests_per_s: float = 2_000.0
    max_calls: int = 256
    max_streams: int = 32
    # This is for all callers together.
    max_connections: int = 1_024

    def __post_init__(self) -> None:
        for address in [self.listen, *filter(None, [self.advertise, self.metrics_listen])]:
            split_address(address)

    @classmethod
    def load(cls, path: Path) -> Self:
        values = _parsed(path).unwrap()
        if (found := values.pop("format", None)) != cls.FORMAT:
            raise InvalidInputError(
                f'{path} should say format = "{cls.FORMAT}", not {_shown(found)}'
            )
        hints = get_type_hints(cls)
        kinds = {field.name: hints[field.name] for field in fields(cls) if field.name != "folder"}
        for name, value in values.items():
            if name not in kinds:
                near = difflib.get_close_matches(name, kinds, n=1)
                hint = f"; did you mean {near[0]}?" if near else ""
                raise InvalidInputError(f"{path} has the unknown setting {name!r:.60}{hint}")
            if not _fits(value, kinds[name]):
                wanted = _KIND_NAMES.get(kinds[name], f"a {kinds[name].__name__} of texts")
                raise InvalidInputError(f"{name} in {path} must be {wanted}, not {_shown(value)}")
        if "listen" not in values:
            raise InvalidInputError(f'{path} needs an address, as in listen = "127.0.0.1:7410"')
        try:
            return cls(folder=path.resolve().parent, **values)
        except InvalidInputError as error:
            raise InvalidInputError(f"{path}: {error}") from None


def is_wildcard(address: str) -> bool:
    return split_address(address)[0] in ("0.0.0.0", "[::]")


def set_setting(path: Path, name: str, value: str | float | list[str]) -> None:
    """The rest of the file stays as its owner wrote it."""
    document = _parsed(path)
    document[name] = value
    write_file(path, document.as_string(), private=True)


def _parsed(path: Path) -> tomlkit.TOMLDocument:
    try:
        return tomlkit.parse(read_text(path, MIB))
    except (ValueError, RecursionError, TOMLKitError) as error:
        raise InvalidInputError(f"{path} is not valid TOML: {error}") from None


def _shown(value: Any) -> str:
    try:
        return f"{value!r:.60}"
    except (ValueError, RecursionError):
        return "so large a value"


def _fits(value: Any, kind: Any) -> bool:
    if container := get_origin(kind):
        items = value.values() if isinstance(value, dict) else value
        return type(value) is container and all(_fits(it, get_args(kind)[-1]) for it in items)
    if kind is str:
        return isinstance(value, str) and "\0" not in value
    return type(value) in (int, kind) and 0 < value <= _MAX_NUMBER
