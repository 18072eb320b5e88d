"""What each process of a run does."""
