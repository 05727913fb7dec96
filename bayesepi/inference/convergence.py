"""Whether chains have converged."""

import warnings

import xarray as xr

from bayesepi.inference.compat import arviz

HIGHEST_R_HAT = 1.01
LOWEST_ESS = 400


def r_hat_and_ess(posterior: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """Rank-normalised R-hat and bulk ESS of each variable; NaN where draws never vary."""
    az = arviz()
    complete = posterior.notnull().all(("chain", "draw"))
    # Ranks need numbers: a date that never comes ranks after every other.
    ranked = posterior.fillna(1e9).drop_attrs()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        r_hat, ess = az.rhat(ranked), az.ess(ranked, method="bulk")
    varies = ranked.max(("chain", "draw")) > ranked.min(("chain", "draw"))
    return r_hat.where(varies & complete), ess.where(varies & complete)


def worst(posterior: xr.Dataset) -> tuple[float, float]:
    """The highest R-hat and lowest bulk ESS. A stuck parameter counts as the worst possible."""
    r_hat, ess = r_hat_and_ess(posterior)
    return (
        max(float(values.fillna(float("inf")).max()) for values in r_hat.values()),
        min(float(values.fillna(0).min()) for values in ess.values()),
    )


def converged(r_hat: float, ess: float, divergences: int) -> bool:
    """The standard that every fit is held to."""
    return r_hat <= HIGHEST_R_HAT and ess >= LOWEST_ESS and divergences == 0
