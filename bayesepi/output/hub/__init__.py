"""Model-output files for a hubverse hub."""
