"""The baseline's estimate, which is also every draw of its fit."""

import threading
from functools import partial

import numpy as np
import xarray as xr

from bayesepi.counts.series import series_of
from bayesepi.errors import InputError
from bayesepi.inference.nuts import Sampling
from bayesepi.inference.threads import Job
from bayesepi.models.base import Model
from bayesepi.models.series.baseline import rates
from bayesepi.results.solved import Solved

METHOD = "last-count"
_TOO_FEW = "it has fewer than 2 reports of new counts"


def estimate(counts: xr.Dataset, model: Model) -> xr.Dataset:
    """Each region's last count a period."""
    signal = next(iter(counts.values()))
    level = np.array(
        [rates(own)[-1] if own.count.size > 1 else np.nan for own in series_of(signal)]
    )
    if np.isnan(level).all():
        raise InputError(f"Too few points in {signal.name}: {_TOO_FEW}. Give a longer series.")
    columns = {"level": level, "stable": ~np.isnan(level)}
    columns["note"] = np.where(columns["stable"], "", _TOO_FEW)
    return xr.Dataset(
        {k: ("region", v) for k, v in columns.items()}, {"region": counts["region"].values}
    )


def jobs(counts: xr.Dataset, model: Model, seed: int, sampling: Sampling) -> list[Job[Solved]]:
    """One job, which samples nothing."""
    return [partial(_solve, estimate(counts, model)[["level"]].dropna("region"), sampling)]


def _solve(point: xr.Dataset, sampling: Sampling, stop: threading.Event) -> Solved:
    draws = {"chain": np.arange(sampling.chains), "draw": np.arange(sampling.draws)}
    posterior = point.expand_dims(draws).copy()
    return Solved(posterior, posterior.drop_vars("level"), point.drop_vars("level"))
