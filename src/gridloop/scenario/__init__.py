"""The scenario file: its keys, and how it becomes a case that can run."""
