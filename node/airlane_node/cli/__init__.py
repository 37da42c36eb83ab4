"""The `airlane-node` command, one module a subject."""
