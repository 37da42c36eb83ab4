"""The `airlane-node` command."""

from importlib.metadata import entry_points
from typing import Annotated

from airlane_core.display.terminal import new_app, run, version_flag
from airlane_node import IS_COMPILED
from airlane_node.cli import federation, network, servers

app = new_app("Run an airlane federation, build its lane network, and run trials on it.")


@app.callback()
def options(
    version: Annotated[bool, version_flag("compiled" if IS_COMPILED else "pure Python")] = False,
) -> None:
    pass


for commands in entry_points(group="airlane.commands"):
    app.add_typer(commands.load())
app.add_typer(network.app, name="network")
app.add_typer(federation.app, name="federation")
app.add_typer(federation.enrol, name="enrol")
app.add_typer(servers.authority, name="authority")
app.add_typer(servers.uss, name="uss")
app.command()(servers.doctor)


def main() -> None:
    run(app)
