"""Single-wave growth curves."""
