"""The default: a model chosen from the counts."""
