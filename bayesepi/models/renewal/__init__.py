"""Infections by the renewal equation."""
