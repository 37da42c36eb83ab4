"""What each privacy setting publishes and answers."""

from enum import StrEnum


class Privacy(StrEnum):
    """Here, so that the command line can offer the choices without loading the rest."""

    OPEN = "open"
    BLURRED = "blurred"
    SEALED = "sealed"
    PRIVATE = "private"
