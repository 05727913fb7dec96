"""The smallest share of a wave that any day is expected to have."""

# Keeps a count far out in the curve's tail possible, and lies well above rounding error.
SHARE_FLOOR = 1e-12
