"""Founding a federation and enrolling its members: keys, certificates and their files."""
