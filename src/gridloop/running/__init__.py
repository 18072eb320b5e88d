"""Starts runs, watches their processes and judges them."""
