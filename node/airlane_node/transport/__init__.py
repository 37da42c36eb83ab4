"""Servers, mutual TLS, roles, limits and status codes."""
