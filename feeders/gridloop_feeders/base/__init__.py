"""Types that every layer shares: errors, arrays, scenario sections and names."""
