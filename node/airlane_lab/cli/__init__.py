"""The lab's commands. `airlane-node` finds `app` by its entry point, so no server imports this."""

import typer

from airlane_lab.cli import autopilot, experiment, trial

app = typer.Typer()
app.add_typer(trial.app)
app.add_typer(autopilot.app)
app.add_typer(experiment.app, name="experiment")
