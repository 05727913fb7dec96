"""Which parameters the counts determine, and which rest on their priors."""

import numpy as np
import pandas as pd

from bayesepi.core.fitted import Fitted
from bayesepi.core.quantities import ALL_REGIONS, flat_draws
from bayesepi.errors import InputError

IDENTIFIED, COMBINED, PRIOR_ONLY = "identified", "only in combination", "prior only"
# A posterior that keeps this share of its prior's spread has learned little from the counts.
_PRIOR_SPREAD_KEPT = 0.75
# One that owes most of its variance to priors leans on them, unless it is very narrow anyway.
_LEANS, _NARROW = 0.5, 0.05
_NORMAL_IQR = 1.349


def of_region(fit: Fitted, region: str) -> pd.DataFrame:
    """A single model's table for one region.

    In scores, where the priors are standard Normal, a Gaussian posterior's covariance is
    C = C·C + C·H·C, with H the counts' information. The first term is what the priors contribute.
    """
    (priors,), draws = fit.priors(region), fit.posterior.sel(region=region)
    scores = np.array([prior.score(flat_draws(draws[name])) for name, prior in priors.items()])
    scores = np.clip(scores, -40, 40)
    covariance = np.atleast_2d(np.cov(scores))
    low, median, high = np.quantile(scores, [0.25, 0.5, 0.75], axis=1)
    kept = (high - low) / _NORMAL_IQR
    owed = np.minimum((covariance**2).sum(axis=1) / np.maximum(covariance.diagonal(), 1e-300), 1)
    verdict = np.select(
        [kept > _PRIOR_SPREAD_KEPT, (owed > _LEANS) & (kept > _NARROW)],
        [PRIOR_ONLY, COMBINED],
        IDENTIFIED,
    )
    columns = {"spread_kept": kept, "owed_to_priors": owed, "shift": median, "verdict": verdict}
    return pd.DataFrame(columns, pd.Index(list(priors), name="parameter"))


def identification(fit: Fitted) -> pd.DataFrame:
    """The table that `Fit.identification` returns."""
    if fit.members:
        raise InputError("An ensemble has no parameters of its own. Ask one of fit.members.")
    if not fit.priors(fit.regions[0])[0]:
        raise InputError(f"The {fit.model.title} has no priors to compare with.")
    places = dict(zip(fit.regions if fit.is_regional else [ALL_REGIONS], fit.regions, strict=False))
    return pd.concat(
        {name: of_region(fit, region) for name, region in places.items()}, names=["region"]
    )
