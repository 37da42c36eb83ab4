"""The verified copy of the shared log, and the alarms that checking it raises."""
