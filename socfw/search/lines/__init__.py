"""Searches along one control: `ray` by slopes, `valley` by convexity, and `line` by scanning."""
