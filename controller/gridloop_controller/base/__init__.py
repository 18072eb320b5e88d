"""The contracts between the engine and its methods."""
