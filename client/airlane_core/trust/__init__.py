"""Profiles, keys, and the checks that need no trust in the authority."""
