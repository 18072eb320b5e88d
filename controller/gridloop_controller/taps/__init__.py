"""Schedules of taps and capacitors, for `control.regulators = "commanded"`."""
