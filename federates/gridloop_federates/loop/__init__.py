"""The steps of a run, on any transport."""
