"""Compartmental models: one declaration, from which everything else is derived."""
