"""Priors, noise, and the array functions that they are written in."""
