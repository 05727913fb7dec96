"""Evaluating models and forecasts: backtests, track records and calibration."""
