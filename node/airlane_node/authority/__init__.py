"""The lane authority: the one ordered, signed log of bookings."""
