"""State estimation and topology identification."""
