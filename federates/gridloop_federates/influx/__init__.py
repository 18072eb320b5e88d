"""Logging to InfluxDB, off the control path."""
