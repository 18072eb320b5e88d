"""What outlives a restart of the whole program."""
