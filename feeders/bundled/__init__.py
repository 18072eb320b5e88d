"""Feeders that a scenario can name without a file."""
