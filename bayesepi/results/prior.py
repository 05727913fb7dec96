"""Draws from a model's prior, by PyMC from the model's own graph."""

import numpy as np
import xarray as xr

from bayesepi.inference.compat import arviz
from bayesepi.models.base import Model
from bayesepi.models.ensemble import Ensemble, own_counts
from bayesepi.results.parts import Part, projector_of
from bayesepi.seeds import stream

PRIOR_DRAWS = 500


def prior_draws(model: Model, counts: xr.Dataset, seed: int, draws: int) -> xr.Dataset:
    """A single model's draws, as one chain. Those that a potential rules out are drawn again."""
    arviz()
    import pymc as pm

    graph, rng = model.build(counts), stream(seed, "prior")
    variables = [*graph.free_RVs, *graph.deterministics]
    batches, allowed = [], np.zeros(0, dtype=bool)
    while allowed.sum() < draws:
        batch = pm.draw([*variables, *graph.potentials], max(draws, 2), rng, mode="FAST_COMPILE")
        batches.append(batch[: len(variables)])
        possible = [
            np.isfinite(own).reshape(len(own), -1).all(1) for own in batch[len(variables) :]
        ]
        allowed = np.r_[allowed, np.all([np.ones(len(batch[0])), *possible], axis=0)]
        if len(batches) > 20:
            # A constraint on many regions at once is seldom met in all of them.
            allowed[:] = True
    prior = {
        variable.name: (
            ("chain", "draw", *(graph.named_vars_to_dims.get(variable.name) or ())),
            np.concatenate(drawn)[allowed][None, :draws],
        )
        for variable, *drawn in zip(variables, *batches, strict=True)
    }
    coords = {name: list(labels) for name, labels in graph.coords.items()}
    return xr.Dataset(prior, coords | {"chain": [0], "draw": np.arange(draws)})


def prior_parts(
    model: Model, counts: xr.Dataset, seed: int, draws: int = PRIOR_DRAWS
) -> tuple[list[xr.Dataset], list[Part]]:
    """Each member's share of the draws, and what they imply."""
    mixture = model if isinstance(model, Ensemble) else None
    members, weights = (mixture.members, mixture.weights) if mixture else ([model], [1.0])
    sizes = np.ceil(np.multiply(weights, draws)).astype(int)
    priors, parts = [], []
    for member, size, end in zip(members, sizes, np.cumsum(sizes), strict=True):
        own = own_counts(member, counts) if mixture else counts
        priors.append(prior_draws(member, own, seed + int(end - size), size))
        parts.append(Part(projector_of(member, own, priors[-1]), np.arange(end - size, end)))
    return priors, parts
