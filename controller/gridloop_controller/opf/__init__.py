"""Optimal power flow on the branch-flow model."""
