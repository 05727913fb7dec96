"""The seasonal model: a Gaussian process on the log of the expected counts."""
