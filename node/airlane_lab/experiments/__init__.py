"""Seeded experiments on the product's own scheduler. Each returns a `Findings`."""
