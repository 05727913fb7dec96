"""Sensitivity of a posterior to its prior and its likelihood, by power scaling.

Raising either to a power near 1 moves the posterior a little, which importance sampling measures
with no refit (Kallioinen et al., "Detecting and diagnosing prior and likelihood sensitivity with
power-scaling").
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.core.fitted import Fitted
from bayesepi.errors import InputError, check_known
from bayesepi.inference.compat import power_scaling
from bayesepi.inference.sampling import ENGINES
from bayesepi.results import groups
from bayesepi.results.tables import Table

# A sensitivity of this much or more is notable.
THRESHOLD = 0.05
CONFLICT = "possible conflict"
STRONG_PRIOR = "prior decides"
INSENSITIVE = "insensitive"
_DERIVED_QUANTITIES = ("R0", "Rt", "final_size")
_FEWEST_DRAWS = 100
_SAMPLE_DIMS = ("chain", "draw")


def why_not(fit: Fitted) -> str | None:
    """Return the reason that a fit's sensitivity cannot be measured, or None if it can."""
    if fit.members:
        return "An ensemble has no one prior. Ask one of fit.members."
    if not fit.predictor.declared:
        return f"The {fit.model.title} has no prior density to scale."
    if not fit.predictor.has_likelihood or ENGINES[fit.model.engine_name].no_loo:
        return f"The draws of the {fit.model.title} are not weighed by a likelihood."
    if fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"] < _FEWEST_DRAWS:
        return f"Power scaling needs at least {_FEWEST_DRAWS} draws. Fit with more."
    return None


def fitted_with(fit: Fitted, region: str) -> list[str]:
    """The regions whose counts bear on a region's parameters, itself included."""
    if groups.added_terms(fit, "log_prior") or groups.added_terms(fit, "log_likelihood"):
        return fit.regions
    together = (list(declared.coords["region"]) for declared in fit.predictor.declared)
    return next(regions for regions in together if region in regions)


def _sum_by_draw(terms: xr.Dataset) -> xr.DataArray:
    """Sum log densities over all variables, and all dimensions but (chain, draw)."""
    return xr.DataArray(sum(term.sum(set(term.dims) - {*_SAMPLE_DIMS}) for term in terms.values()))


def _log_densities(fit: Fitted, regions: Sequence[str]) -> dict[str, xr.DataArray]:
    """The log prior and the log likelihood of some regions, over (chain, draw)."""
    prior = _sum_by_draw(groups.log_prior(fit, regions))
    pointwise = (
        groups.log_likelihood(fit, region, signal) for region in regions for signal in fit.signals
    )
    likelihood = prior.copy(
        data=np.reshape(sum(terms.sum(axis=0) for terms in pointwise), prior.shape)
    )
    return {
        "prior": prior,
        "likelihood": likelihood + _sum_by_draw(groups.added_terms(fit, "log_likelihood")),
    }


def _quantities(fit: Fitted, region: str) -> xr.Dataset:
    """Return the draws of a region's scalar parameters, R0, latest Rt and final size.

    Those that are the same in every draw are left out.
    """
    draws = fit.posterior.sel(region=region).isel(date=-1, missing_dims="ignore")
    names = [
        *fit.priors(region)[0],
        *groups.added_terms(fit, "log_prior").data_vars,
        *_DERIVED_QUANTITIES,
    ]
    scalars = [k for k in dict.fromkeys(names) if k in draws and draws[k].ndim == len(_SAMPLE_DIMS)]
    return draws[[name for name in scalars if np.ptp(draws[name].values) > 0]].reset_coords(
        drop=True
    )


def sensitivity(fit: Fitted, regions: Sequence[str] | str | None = None) -> pd.DataFrame:
    """The table that `Fit.sensitivity` returns."""
    if reason := why_not(fit):
        raise InputError(reason)
    chosen = [regions] if isinstance(regions, str) else regions or fit.regions
    check_known("region", chosen, fit.regions)
    tables = {}
    # Regions that were fitted jointly share their log densities, which are computed once.
    together: list[str] = []
    densities: dict[str, xr.DataArray] = {}
    for region in chosen:
        if region not in together:
            together = fitted_with(fit, region)
            densities = _log_densities(fit, together)
        draws = _quantities(fit, region)
        table = pd.DataFrame({k: power_scaling(draws, logp) for k, logp in densities.items()})
        by_prior, by_counts = table["prior"] >= THRESHOLD, table["likelihood"] >= THRESHOLD
        verdict = np.select([by_prior & by_counts, by_prior], [CONFLICT, STRONG_PRIOR], INSENSITIVE)
        tables[region] = table.assign(verdict=verdict)
    return Table(pd.concat(tables, names=["region", "quantity"]))
