"""Where a command gets its network from."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from airlane_client.display.terminal import say
from airlane_client.model.errors import InvalidInputError
from airlane_node.federation.privacy import Privacy

if TYPE_CHECKING:
    from airlane_node.airspace.network import Network

NetworkFile = Annotated[Path | None, typer.Option(metavar="FILE", help="A network.json.")]
StreetsFile = Annotated[Path | None, typer.Option(metavar="FILE", help="A street file.")]
PrivacyChoice = Annotated[
    Privacy, typer.Option(case_sensitive=False, help="What the log tells members of booked legs.")
]


def proven_network(network: Path | None, streets: Path | None) -> "Network":
    """From one of the two files or, with neither, a generated grid."""
    from airlane_node.airspace.proof import require_proven
    from airlane_node.survey.network_file import read_network

    if network and streets:
        raise InvalidInputError("give --network or --streets, not both")
    if network:
        require_proven(found := read_network(network))
        return found
    if streets:
        from airlane_node.layout.build import build_network

        say(f"building lanes from {streets}")
        return build_network(streets).network
    from airlane_node.layout.grid import grid_network

    return grid_network()
