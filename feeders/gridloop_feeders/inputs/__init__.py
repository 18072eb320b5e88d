"""Readers of the user's tables: traces, sessions and devices."""
