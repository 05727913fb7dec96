"""Models that are fitted apart, and forecast together."""
