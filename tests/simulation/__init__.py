"""The real authority and nodes in one process, on a simulated clock and network."""
