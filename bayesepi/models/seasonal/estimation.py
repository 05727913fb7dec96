"""The seasonal model's point estimate and posterior, by either engine."""

import threading

import numpy as np
import xarray as xr

from bayesepi.inference import pymc_sampler
from bayesepi.inference.sampling import PYMC, Sampling, Solved
from bayesepi.models.seasonal.conditioning import Conditional, Design
from bayesepi.models.seasonal.joint import SeasonalJoint
from bayesepi.models.seasonal.laplace import ScoredPoint, Search
from bayesepi.seeds import stream


def _point(search: Search, mode: ScoredPoint) -> xr.Dataset:
    """The parameters at their mode, with the `log_mean` of every step up to the longest horizon.

    After the data, the effects stay as they were on its last step.
    """
    joint = search.joint
    history = joint.history
    p = mode.p
    conditional = Conditional(joint, Design(history, history.knots), p, search.working)
    offset = np.pad(
        conditional.offset, ((0, 0), (0, history.dates.size - history.steps)), mode="edge"
    )
    regions = len(history.regions)
    variables = {name: (joint.parameters.dims[name], p[name]) for name in joint.parameters.blocks}
    variables |= {
        "log_mean": (("region", "step_end"), offset + conditional.mean @ history.interpolation.T),
        "stable": (("region",), np.ones(regions, bool)),
        "note": (("region",), np.full(regions, "")),
    }
    coords = {"region": joint.parameters.coords["region"], "step_end": history.dates.to_numpy()}
    return xr.Dataset(variables, coords)


def estimate(joint: SeasonalJoint) -> xr.Dataset:
    """Return the parameters at their approximate posterior mode, with the `log_mean` there."""
    search = Search(joint)
    return _point(search, search.mode())


def by_laplace(
    joint: SeasonalJoint, seed: int, sampling: Sampling, stop: threading.Event
) -> Solved:
    """Draw the parameters independently from the Laplace approximation.

    On the scale where the prior is standard Normal, a draw is mode + R ε, where R Rᵀ is the
    approximate posterior covariance and ε is standard Normal.
    """
    search = Search(joint)
    mode = search.mode()
    deviates = stream(seed, "seasonal").standard_normal(
        (sampling.chains, sampling.draws, mode.scores.size)
    )
    scores = mode.scores + deviates @ mode.covariance_root().T
    posterior = joint.labelled(joint.parameters.at_scores(scores))
    return Solved.independent(posterior)._replace(point=_point(search, mode))


def by_pymc(joint: SeasonalJoint, seed: int, sampling: Sampling, stop: threading.Event) -> Solved:
    """Sample the exact posterior with PyMC, from the approximate mode. The paths are not kept."""
    point = estimate(joint)
    names = joint.parameters.blocks
    start = {name: point[name].values for name in names}
    solved = pymc_sampler.sample(joint.graph(), sampling, stream(seed, PYMC), start)
    posterior = joint.labelled({name: solved.posterior[name].values for name in names})
    return solved._replace(posterior=posterior, point=point).by_region()
