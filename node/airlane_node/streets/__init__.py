"""Street files become lane networks."""
