"""One run of the sampler, laid out by region."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesepi.inference.nuts import Trace
from bayesepi.models.base import Problem


class Solved(NamedTuple):
    """The groups of a `Fit`, for the regions of one problem."""

    posterior: xr.Dataset
    sample_stats: xr.Dataset
    convergence: xr.Dataset


def by_region(trace: Trace, task: Problem) -> Solved:
    """The trace with a dimension `region`."""
    regions = {"region": np.array(task.regions, dtype=object)}
    posterior = trace.posterior.expand_dims(regions) if task.scalar else trace.posterior
    worst = {"r_hat": trace.r_hat, "ess_bulk": trace.ess, "divergences": trace.divergences}
    return Solved(
        posterior.assign_coords(regions).transpose("chain", "draw", "region", ...),
        trace.sample_stats.expand_dims(regions, axis=2),
        xr.Dataset(worst).expand_dims(regions),
    )
