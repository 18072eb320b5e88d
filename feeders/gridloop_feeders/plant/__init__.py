"""The simulated truth, the future included. No controller sees it."""
