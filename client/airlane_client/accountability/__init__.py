"""Checks that need no trust in the authority: its chain, its bookings, evidence against it."""
