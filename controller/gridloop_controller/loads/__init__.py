"""Scheduling of chargers and batteries."""
