"""Approximate Bayesian computation by sequential Monte Carlo, on whole batches of runs."""
