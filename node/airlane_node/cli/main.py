"""The `airlane-node` command."""

from typing import Annotated

from airlane_client.display.terminal import new_app, run, version_flag
from airlane_node import IS_COMPILED
from airlane_node.cli import experiment, federation, lab, network, servers

app = new_app("Run an airlane federation, build its lane network, and put it to the test.")


@app.callback()
def options(
    version: Annotated[bool, version_flag("compiled" if IS_COMPILED else "pure Python")] = False,
) -> None:
    pass


app.add_typer(lab.app)
app.add_typer(network.app, name="network")
app.add_typer(federation.app, name="federation")
app.add_typer(federation.enrol, name="enrol")
app.add_typer(servers.authority, name="authority")
app.add_typer(servers.uss, name="uss")
app.add_typer(experiment.app, name="experiment")


def main() -> None:
    run(app)
