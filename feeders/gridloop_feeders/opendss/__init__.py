"""Everything that speaks to the OpenDSS engine."""
