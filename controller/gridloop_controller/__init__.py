"""Decisions, as arrays in and arrays out. No sockets, files or clocks."""
