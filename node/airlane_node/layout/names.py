"""The layouts by name, apart from their code so that the command line starts fast."""

from enum import StrEnum

# The city layout's defaults.
AIRWAY_SPACING_M, MAX_OFF_AIRWAY_M = 400.0, 3_000.0


class HeightUnit(StrEnum):
    METRES = "m"
    FEET = "ft"


class Layout(StrEnum):
    CITY = "city"
    EXPRESS = "express"
    ROUNDABOUTS = "roundabouts"
