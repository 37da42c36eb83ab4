"""The layouts by name, apart from their code so that the command line starts fast."""

from enum import StrEnum


class HeightUnit(StrEnum):
    METRES = "m"
    FEET = "ft"


class Layout(StrEnum):
    EXPRESS = "express"
    ROUNDABOUTS = "roundabouts"
