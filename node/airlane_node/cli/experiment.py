"""`airlane-node experiment`."""

from airlane_client.cli.console import new_app

app = new_app("experiment")
