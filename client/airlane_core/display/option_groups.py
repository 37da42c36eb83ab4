"""Options that several commands share, declared once as the fields of a dataclass."""

from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import wraps
from inspect import Parameter, Signature, signature
from typing import Any


def with_option_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Typer sees each dataclass parameter as its fields, and the command gets the dataclass."""
    groups: dict[str, Any] = {}
    options: list[Parameter] = []
    for name, parameter in signature(command).parameters.items():
        if is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            options += signature(groups[name]).parameters.values()
        else:
            options.append(parameter)

    @wraps(command)
    def call(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{it.name: values.pop(it.name) for it in fields(group)})
        command(**values)

    flat = Signature([it.replace(kind=Parameter.KEYWORD_ONLY) for it in options])
    call.__signature__ = flat  # type: ignore[attr-defined]
    call.__annotations__ = {it.name: it.annotation for it in options}
    return call
