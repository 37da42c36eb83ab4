"""`airlane fly`: from a reservation to an autopilot, with the `mavlink` extra."""
