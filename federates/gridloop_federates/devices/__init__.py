"""Equipment that stands in for simulated devices."""
