"""`python -m airlane_node`, by which a sandbox starts its servers."""

from airlane_node.cli.main import main

main()
