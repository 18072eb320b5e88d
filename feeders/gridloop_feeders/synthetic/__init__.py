"""Seeded generators of synthetic feeders, sun, load and sessions."""
