"""Compiled integration of differential equations, and its gradients."""
