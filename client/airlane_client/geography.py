"""Where programs written for the first release find the origin of a track."""

from airlane_core.model.geography import Origin

__all__ = ["Origin"]
