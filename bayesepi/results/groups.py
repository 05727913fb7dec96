"""ArviZ's standard groups for a fit."""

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

    def log_density(own: Predictor) -> Array:
        _, figures, periods = own.observations(region, signal)
        mean, noise = own.expected_reports(region, signal), own.noise(region, signal)
        return np.asarray(
            own.noise_model.log_density(figures[:, None], mean, periods[:, None], noise)
        )

    return gather(fit.member_draws, log_density)


def _each_series(fit: Fitted) -> list[tuple[str, str]]:
    return [(region, signal) for region in fit.regions for signal in fit.signals]


def _prior_groups(fit: Fitted) -> tuple[xr.Dataset, list[Array]]:
    """The prior, and each series' prior predictive draws. An ensemble's mixes its members'."""
    priors, members = prior_members(fit.model, fit.counts, fit.seed)
    rng = stream(fit.seed, "prior key quantities")
    for prior, (predictor, _) in zip(priors, members, strict=True):
        implied = [predictor.key_quantities(region, rng) for region in fit.regions]
        prior.update(with_regional(prior, implied))
    kept = [own[[name for name in own.data_vars if name in fit.posterior]] for own in priors]
    prior = xr.concat(kept, "draw").assign_coords(draw=np.arange(members[-1].positions[-1] + 1))
    return prior, [fit.replicates(*own, "prior", members) for own in _each_series(fit)]


def inference_data_of(fit: Fitted) -> Any:
    """Every standard group. Reports of all regions and signals lie along one dimension."""
    arviz()
    every = _each_series(fit)
    seen = [fit.predictor.observations(*own) for own in every]
    days, figures, periods = (np.concatenate(column) for column in zip(*seen, strict=True))
    regions, signals = np.repeat(every, [own.days.size for own in seen], axis=0).T
    dates = [
        fit.series_by_signal[signal][region].dates(own.days).to_numpy()
        for (region, signal), own in zip(every, seen, strict=True)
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

    replicated = [fit.replicates(*own, "replicate") for own in every]
    optional: dict[str, xr.Dataset] = {}
    if fit.predictor.priors(fit.regions[0]):
        prior, predictive = _prior_groups(fit)
        optional |= {"prior": prior, "prior_predictive": by_report(predictive, prior)}
    if not isinstance(fit.predictor.noise_model, Exact):
        each = [log_likelihood(fit, *own) for own in every]
        optional["log_likelihood"] = by_report(each, fit.posterior)
    return inference_data(
        {
            "posterior": fit.posterior.assign_attrs(fit.provenance),
            "sample_stats": _per_draw(fit.sample_stats),
            **optional,
            "posterior_predictive": by_report(replicated, fit.posterior),
            "observed_data": xr.Dataset({OBSERVED: ("report", figures)}, reports),
            "constant_data": xr.Dataset({"periods": ("report", periods)}, reports),
        }
    )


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
