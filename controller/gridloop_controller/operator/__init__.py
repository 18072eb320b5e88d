"""Supervision: commands, alarms and overrides."""
