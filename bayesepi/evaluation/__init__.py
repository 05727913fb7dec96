"""Choosing a model for given counts."""
