"""The work and the printed output of each command."""
