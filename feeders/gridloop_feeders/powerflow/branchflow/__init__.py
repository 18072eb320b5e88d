"""The branch-flow model of a radial feeder, and its power flows."""
