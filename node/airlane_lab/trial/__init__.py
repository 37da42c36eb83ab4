"""A trial: seeded demand booked through real processes, then audited."""
