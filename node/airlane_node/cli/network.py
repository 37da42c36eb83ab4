"""`airlane-node network`."""

from airlane_client.cli.console import new_app

app = new_app("network")
