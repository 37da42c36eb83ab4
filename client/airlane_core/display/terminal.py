"""What both commands share: tables, JSON, progress, and errors as exit codes."""

import json
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated, Any, NoReturn, TextIO, TypeVar

import typer

from airlane_core.model.errors import EXIT_NO, AirlaneError

T = TypeVar("T")
JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]
NoBrowser = Annotated[bool, typer.Option("--no-browser", help="Only print the console's address.")]
Credit = Annotated[
    str, typer.Option(metavar="TEXT", help="Attribution to show on the map.", show_default=False)
]
_IGNORES_BROKEN_PIPE = threading.Event()


def new_app(help_text: str) -> typer.Typer:
    return typer.Typer(
        help=help_text,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )


def flag(name: str, help_text: str) -> Any:
    """The default of a parameter that is off unless named."""
    return typer.Option(False, name, help=help_text)


def version_flag(build: str) -> Any:
    def show(is_asked: bool) -> None:
        if is_asked:
            from importlib.metadata import distributions

            found = (
                it for name in ("airlane", "airlane-client") for it in distributions(name=name)
            )
            print_line(f"airlane {next((it.version for it in found), 'unknown')} ({build})")
            raise typer.Exit

    return typer.Option("--version", callback=show, is_eager=True, help="Show the version.")


def run(app: typer.Typer) -> NoReturn:
    """Run a command line, turning our errors into one sentence and an exit code."""
    # gRPC's own log would put handshake noise beside our one-sentence errors.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    try:
        app()
    except AirlaneError as error:
        say(f"error: {error}")
        if error.exit_code == EXIT_NO and "--json" in sys.argv:  # "no" is an answer too
            print_json({"error": {"status": error.status, "message": str(error)}})
        sys.exit(error.exit_code)
    except BrokenPipeError:
        _discard(sys.stdout)  # or exit flushes again
    sys.exit(0)


def ignore_broken_pipe() -> None:
    """For a command with more to do than print: carry on if, as with `| head`, nobody reads."""
    _IGNORES_BROKEN_PIPE.set()


def _discard(stream: TextIO) -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _print(line: str, stream: TextIO) -> None:
    try:
        print(line, file=stream, flush=True)
    except BrokenPipeError:
        if stream is sys.stdout and not _IGNORES_BROKEN_PIPE.is_set():
            raise
        _discard(stream)


def printable(text: object) -> str:
    """Users' text with its control characters spelled out, so that it cannot drive a terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(text))


def say(message: str) -> None:
    """Progress and warnings go to stderr, which leaves stdout to the result."""
    _print(printable(message), sys.stderr)


def print_line(message: str) -> None:
    _print(printable(message), sys.stdout)


def print_json(document: Any) -> None:
    _print(json.dumps(document, allow_nan=False), sys.stdout)


def print_result(as_json: bool, document: Any, *lines: str) -> None:
    """The document for --json, and otherwise the lines."""
    if as_json:
        print_json(document)
    else:
        for line in lines:
            print_line(line)


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Columns are never cut or folded, so that an id can always be copied whole."""
    from rich.cells import cell_len

    lines = [list(headings), *([printable(cell) for cell in row] for row in rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        cells = (c + " " * (width - cell_len(c)) for c, width in zip(line, widths, strict=True))
        _print("  ".join(cells).rstrip(), sys.stdout)


@contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[], None]]:
    """Show a bar on stderr; call the yielded function once for each step done."""
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    class Tolerant(Console):
        def on_broken_pipe(self) -> None:  # Rich's own ends the program
            _discard(sys.stderr)

    columns = ("{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(*columns, console=Tolerant(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total)
        yield lambda: bar.advance(task)


def tracked(label: str, steps: Sequence[T]) -> Iterator[T]:
    """The steps, with a bar that shows how many are done."""
    with progress(label, len(steps)) as advance:
        for step in steps:
            yield step
            advance()
