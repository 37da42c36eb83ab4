"""The lane authority, the USS node and their tools. Only the `airlane-node` command is public."""

from airlane_node import compiled

IS_COMPILED = compiled.take_up()
