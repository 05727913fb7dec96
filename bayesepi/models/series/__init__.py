"""Models of a disease that keeps coming back."""
