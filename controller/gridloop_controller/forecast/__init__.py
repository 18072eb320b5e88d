"""Predictions of load, sun and arriving cars, from their own past."""
