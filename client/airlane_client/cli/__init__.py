"""The `airlane` command, one module a subject."""
