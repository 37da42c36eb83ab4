"""Live ADS-B, as dump1090 and readsb serve it."""
