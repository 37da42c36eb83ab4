"""Real servers in simulated time, with no sockets and no threads."""
