"""Estimates and fits: making, reading, forecasting and storing them."""
