"""The USS's private flights."""
