"""OCPP 1.6J and 2.0.1: a central system for real chargers, and charge points for simulated."""
