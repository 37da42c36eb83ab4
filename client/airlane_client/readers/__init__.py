"""What an operator sends: sheets of trips, and telemetry."""
