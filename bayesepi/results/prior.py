"""Draws from a model's prior, and what they imply."""

import numpy as np
import xarray as xr

from bayesepi.core.model import Model
from bayesepi.core.predictor import MemberDraws
from bayesepi.core.quantities import PosteriorDraws
from bayesepi.seeds import stream

PRIOR_DRAWS = 500


def prior_members(
    model: Model, counts: xr.Dataset, seed: int, draws: int = PRIOR_DRAWS
) -> tuple[list[xr.Dataset], list[MemberDraws]]:
    """Each member's share of the draws, and what they imply."""
    mixture = model.mixture
    singles = list(mixture.members.values()) if mixture else [model]
    sizes = np.ceil(np.multiply(mixture.weights if mixture else [1], draws)).astype(int)
    priors, members = [], []
    for single, size, end in zip(singles, sizes, np.cumsum(sizes), strict=True):
        its_counts = single.own_counts(counts) if mixture else counts
        priors.append(single.prior_draws(its_counts, size, stream(seed + int(end - size), "prior")))
        predictor = single.predictor(its_counts, PosteriorDraws(priors[-1]))
        members.append(MemberDraws(predictor, np.arange(end - size, end)))
    return priors, members
