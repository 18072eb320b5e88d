"""Volt/var control of inverters."""
