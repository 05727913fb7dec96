"""Plots, reports and output files."""
