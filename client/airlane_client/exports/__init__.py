"""A booked flight in the formats of other tools. Each function returns JSON-ready values."""
