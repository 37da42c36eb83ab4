"""Positions from an autopilot or a ground station, with the `mavlink` extra."""
