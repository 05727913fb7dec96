"""The default for a young outbreak: a learned prior on how growth changes."""
