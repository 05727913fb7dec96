"""Which parameters the counts determine, and which rest on their priors."""

import numpy as np
import pandas as pd

from bayesepi.core.fitted import Fitted
from bayesepi.core.quantities import ALL_REGIONS, flat_draws
from bayesepi.errors import InputError

# The three verdicts on a parameter.
IDENTIFIED = "identified"
COMBINED = "only in combination"
PRIOR_ONLY = "prior only"
# A posterior that keeps this share of its prior's spread has learned little from the counts.
_PRIOR_SPREAD_KEPT = 0.75
# A posterior that owes more than this share of its variance to the priors depends on them.
_LEANS_ON_PRIORS = 0.5
# That dependence does not matter if it keeps no more than this share of its prior's spread.
_NARROW_SPREAD = 0.05
# The interquartile range of a standard Normal.
_NORMAL_IQR = 1.349
# The score of a draw on the edge of its prior's support is infinite, so scores are clipped.
_LARGEST_SCORE = 40


def of_region(fit: Fitted, region: str) -> pd.DataFrame:
    """Return a single model's table of identification for one region, a row for each parameter.

    The draws are turned into scores, Φ⁻¹(prior cdf), in which every prior is standard Normal. A
    Gaussian posterior then has covariance `C = (I + H)⁻¹ = C·C + C·H·C`, where H is the information
    in the counts. The first term is what the priors contribute. The columns are:

        spread_kept       the scores' interquartile range, over that of the prior
        owed_to_priors    (C·C)[i, i] / C[i, i]
        shift             the median score
        verdict           PRIOR_ONLY if most of the spread is kept; COMBINED if the variance is
                          mostly owed to the priors and is not negligible; otherwise IDENTIFIED
    """
    (priors,) = fit.priors(region)
    draws = fit.posterior.sel(region=region)
    scores = np.array([prior.score(flat_draws(draws[name])) for name, prior in priors.items()])
    scores = np.clip(scores, -_LARGEST_SCORE, _LARGEST_SCORE)
    covariance = np.atleast_2d(np.cov(scores))
    low, median, high = np.quantile(scores, [0.25, 0.5, 0.75], axis=1)
    kept = (high - low) / _NORMAL_IQR
    owed = np.minimum((covariance**2).sum(axis=1) / np.maximum(covariance.diagonal(), 1e-300), 1)
    verdict = np.select(
        [kept > _PRIOR_SPREAD_KEPT, (owed > _LEANS_ON_PRIORS) & (kept > _NARROW_SPREAD)],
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
    # If all regions share every parameter, the first region stands for them all.
    regions = dict(
        zip(fit.regions if fit.is_regional else [ALL_REGIONS], fit.regions, strict=False)
    )
    return pd.concat(
        {name: of_region(fit, region) for name, region in regions.items()}, names=["region"]
    )
