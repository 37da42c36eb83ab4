"""`airlane-node network`."""

from airlane_core.display.terminal import new_app
from airlane_node.cli import network_build, network_inspect

app = new_app("Build, check, draw and export lane networks.")
app.command()(network_build.build)
app.command()(network_build.grid)
app.command()(network_inspect.check)
app.command()(network_inspect.show)
app.command()(network_inspect.export)
app.command()(network_build.add_site)
