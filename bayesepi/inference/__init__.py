"""Engines: NUTS and Levenberg–Marquardt."""
