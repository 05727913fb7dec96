"""ArviZ's standard groups for a fit."""

from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core.fitted import Fitted
from bayesepi.core.predictor import Predictor, gather
from bayesepi.core.quantities import with_regional
from bayesepi.inference.compat import arviz, inference_data
from bayesepi.probability.noise import Exact
from bayesepi.results.prior import prior_members
from bayesepi.seeds import stream

# The observed variable, as `model.build` names it.
OBSERVED = "counts"


def log_likelihood(fit: Fitted, region: str, signal: str) -> Array:
    """Each report's, over (report, draw)."""

    def log_density(predictor: Predictor) -> Array:
        _, figures, periods = predictor.observations(region, signal)
        mean, noise = predictor.expected_reports(region, signal), predictor.noise(region, signal)
        logp = predictor.noise_model.log_density(figures[:, None], mean, periods[:, None], noise)
        return np.asarray(logp)

    return gather(fit.member_draws, log_density)


def _prior_groups(fit: Fitted) -> tuple[xr.Dataset, list[Array]]:
    """The prior, and each series' prior predictive draws. An ensemble's mixes its members'."""
    priors, members = prior_members(fit.model, fit.counts, fit.seed)
    rng = stream(fit.seed, "prior key quantities")
    for prior, (predictor, _) in zip(priors, members, strict=True):
        implied = [predictor.key_quantities(region, rng) for region in fit.regions]
        prior.update(with_regional(prior, implied))
    kept = [prior[[name for name in prior.data_vars if name in fit.posterior]] for prior in priors]
    prior = xr.concat(kept, "draw").assign_coords(draw=np.arange(members[-1].positions[-1] + 1))
    keys = product(fit.regions, fit.signals)
    return prior, [fit.replicates(*key, "prior", members) for key in keys]


def inference_data_of(fit: Fitted) -> Any:
    """Every standard group. Reports of all regions and signals lie along one dimension."""
    arviz()
    every = list(product(fit.regions, fit.signals))
    seen = [fit.predictor.observations(*key) for key in every]
    days, figures, periods = (np.concatenate(column) for column in zip(*seen, strict=True))
    regions, signals = np.repeat(every, [series.days.size for series in seen], axis=0).T
    dates = [
        fit.series_by_signal[signal][region].dates(series.days).to_numpy()
        for (region, signal), series in zip(every, seen, strict=True)
    ]
    reports = {
        "report": np.arange(days.size),
        "report_region": ("report", regions),
        "report_signal": ("report", signals),
        "report_date": ("report", np.concatenate(dates)),
    }

    def by_report(by_region: list[Array], like: xr.Dataset) -> xr.Dataset:
        values = np.concatenate(by_region).T.reshape(like.sizes["chain"], like.sizes["draw"], -1)
        coords = {"chain": like["chain"], "draw": like["draw"], **reports}
        return xr.Dataset({OBSERVED: (("chain", "draw", "report"), values)}, coords)

    replicated = [fit.replicates(*key, "replicate") for key in every]
    groups = {"posterior": fit.posterior.assign_attrs(fit.provenance)}
    groups["sample_stats"] = _per_draw(fit.sample_stats)
    if fit.predictor.priors(fit.regions[0]):
        prior, predictive = _prior_groups(fit)
        groups |= {"prior": prior, "prior_predictive": by_report(predictive, prior)}
    if not isinstance(fit.predictor.noise_model, Exact):
        pointwise = [log_likelihood(fit, *key) for key in every]
        groups["log_likelihood"] = by_report(pointwise, fit.posterior)
    groups["posterior_predictive"] = by_report(replicated, fit.posterior)
    groups["observed_data"] = xr.Dataset({OBSERVED: ("report", figures)}, reports)
    groups["constant_data"] = xr.Dataset({"periods": ("report", periods)}, reports)
    return inference_data(groups)


def _per_draw(by_region: xr.Dataset) -> xr.Dataset:
    """ArviZ expects one value a draw: the worst of the regions', or their sum where that adds."""
    if "region" not in by_region.dims or not by_region.data_vars:
        return by_region
    stats = by_region.max("region")
    if "energy" not in stats:
        return stats
    pooled = bool((by_region["energy"] == by_region["energy"].isel(region=0)).all())
    if not pooled:
        stats = stats.assign(by_region[["energy", "lp"]].sum("region"))
    return stats.assign(by_region[["step_size", "acceptance_rate"]].min("region"))
