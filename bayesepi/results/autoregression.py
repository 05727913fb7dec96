"""Estimating the autoregression, and drawing from its posterior."""

import threading
from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr

from bayesepi.inference.nuts import Sampling
from bayesepi.inference.regression import Approximation, approximate
from bayesepi.inference.threads import Job
from bayesepi.models.series.autoregression import terms, walk
from bayesepi.models.series.autoregression.base import Autoregression
from bayesepi.models.series.autoregression.panel import Panel, Rows
from bayesepi.results.solved import Solved
from bayesepi.seeds import stream

METHOD = "posterior-mode"


def _each_signal(
    counts: xr.Dataset, model: Autoregression
) -> Iterator[tuple[str, Panel, Rows, Approximation]]:
    every = model.panels(counts)
    for index, panel in enumerate(every):
        rows = panel.rows([] if index else every[1:])
        found = approximate(rows, panel.scale.mean, model.priors_for(len(panel.steady)))
        yield walk.prefix(index), panel, rows, found


def _labelled(
    prefix: str, panel: Panel, rows: Rows, values: dict[str, np.ndarray], first: tuple[str, ...]
) -> xr.Dataset:
    dims = {"coefficient": (prefix + "term",), "recent": ("region", "lag")}
    dims |= dict.fromkeys(("region_scale", "mean_count", "mean_level"), ("region",))
    return xr.Dataset(
        {prefix + name: ((*first, *dims.get(name, ())), own) for name, own in values.items()},
        {"region": np.array(list(panel.steady), dtype=object), prefix + "term": rows.names},
    )


def estimate(counts: xr.Dataset, model: Autoregression) -> xr.Dataset:
    """The posterior's mode, and what `simulate` starts from."""
    parts, settled = [], True
    for prefix, panel, rows, found in _each_signal(counts, model):
        recent = terms.to_count(panel.levels[:, -terms.MEMORY :], panel.scale.mean)
        state = {"recent": recent, "mean_count": panel.scale.mean, "mean_level": panel.scale.level}
        parts.append(_labelled(prefix, panel, rows, found.mode | state, ()))
        settled &= found.settled
    note = "" if settled else "the search for the mode did not settle"
    return xr.merge(parts).assign(stable=settled, note=note)


def jobs(
    counts: xr.Dataset, model: Autoregression, seed: int, sampling: Sampling
) -> list[Job[Solved]]:
    """One job, because the regions are pooled."""
    return [partial(_solve, counts, model, seed, sampling)]


def _solve(
    counts: xr.Dataset, model: Autoregression, seed: int, sampling: Sampling, stop: threading.Event
) -> Solved:
    shape, parts, settled = (sampling.chains, sampling.draws), [], True
    for prefix, panel, rows, found in _each_signal(counts, model):
        drawn = found.draws(shape[0] * shape[1], stream(seed, "autoregression", panel.name))
        values = {name: own.reshape(*shape, *own.shape[1:]) for name, own in drawn.items()}
        parts.append(_labelled(prefix, panel, rows, values, ("chain", "draw")))
        settled &= found.settled
    posterior = xr.merge(parts).assign_coords(chain=range(shape[0]), draw=range(shape[1]))
    labels = posterior[["chain", "draw", "region"]]
    return Solved(
        posterior,
        labels,
        labels[["region"]].assign(settled=("region", [int(settled)] * labels.sizes["region"])),
    )
