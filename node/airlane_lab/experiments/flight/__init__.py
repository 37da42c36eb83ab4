"""Fly booked flights in a flight model that is not ours, and judge where they went."""
