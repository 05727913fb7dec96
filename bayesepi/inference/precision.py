"""Rounding large arrays of draws, far inside their Monte Carlo error, so that they compress.

A draw's last digits are noise, and noise takes most of a saved fit. Setting those bits to zero
lets the file's lossless compression drop them.
"""

import numpy as np

from bayesepi.arrays import Array

# Twelve bits are nearly four significant digits: the relative error is at most 2^-12.
_SIGNIFICANT_BITS = 12
# Rounding to 1/32 of the interquartile range adds under 1/6,000 to a Normal's variance.
_STEPS_IN_IQR = 32
# Narrower draws are left alone, since ArviZ cannot fit a Pareto tail to values that are tied.
_NARROWEST_IQR = 0.01


def to_four_digits(draws: Array) -> Array:
    """Round each value to 12 significant bits, keeping the shape and the type."""
    mantissa, exponent = np.frexp(draws)
    whole = np.round(np.ldexp(mantissa, _SIGNIFICANT_BITS))
    return np.asarray(np.ldexp(whole, exponent - _SIGNIFICANT_BITS))


def to_seven_digits(draws: Array) -> Array:
    """Round each value to single precision, but keep it in double for the arithmetic to come."""
    with np.errstate(over="ignore"):
        return np.asarray(draws, "float32").astype(float)


def within_spread(draws: Array) -> Array:
    """Round log densities over (chain, draw, ...) to a grid that is fine beside their spread.

    The grid's step is the largest power of two that is at most IQR / 32. A quantity whose
    interquartile range is under 0.01 or not finite is left as it is.
    """
    ordered = np.sort(draws.reshape(-1, *draws.shape[2:]), axis=0)
    with np.errstate(all="ignore"):
        iqr = ordered[3 * len(ordered) // 4] - ordered[len(ordered) // 4]
        step = 2 ** np.floor(np.log2(iqr / _STEPS_IN_IQR))
        rounded = np.round(draws / step) * step
    return np.where(np.isfinite(rounded) & (iqr >= _NARROWEST_IQR), rounded, draws)


def is_rounded(values: Array) -> bool:
    """Return whether most of an array's floats end in a zero byte, and so are worth compressing."""
    sample = np.ascontiguousarray(values.flat[:: max(values.size // 1000, 1)])
    last_bytes = sample.view(f"u{values.itemsize}") & 0xFF
    return bool(np.count_nonzero(last_bytes) < sample.size / 2)
