"""Sandbox, trials, experiments and reports."""
