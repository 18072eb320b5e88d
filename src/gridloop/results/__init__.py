"""A finished run: its figures, tables and verdicts."""
