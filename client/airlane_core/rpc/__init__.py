"""Calling a server over mutual TLS."""
