"""Channels, calls and the clients."""
