"""What a curious member can rebuild of its rivals' flights, in each privacy mode."""
