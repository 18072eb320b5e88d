"""Dates, times of day and zones, as people and loggers write them."""
