"""Co-simulation control engine for real-time operation of distribution feeders."""
