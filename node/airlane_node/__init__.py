"""The lane authority, the USS node and their tools. Only the `airlane-node` command is public."""
