"""The `airlane-node` command."""

from airlane_client.cli.console import new_app, run
from airlane_node.cli import experiment, network

app = new_app("Run an airlane federation, build its lane network, and put it to the test.")
app.add_typer(network.app, name="network")
app.add_typer(experiment.app, name="experiment")


def main() -> None:
    run(app)
