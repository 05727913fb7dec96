"""ArviZ's standard groups for a fit."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.inference.compat import arviz, inference_data
from bayesepi.models.noise import Exact
from bayesepi.models.projector import Projector
from bayesepi.results.parts import Part, gather
from bayesepi.results.prior import prior_parts
from bayesepi.seeds import stream

if TYPE_CHECKING:
    from bayesepi.results.fit import Fit

# The observed variable, as `model.build` names it.
OBSERVED = "counts"


def replicate(fit: "Fit", region: str, signal: str, parts: list[Part], purpose: str) -> Array:
    """Reports drawn afresh for the region's own windows, over (report, draw)."""
    rng = stream(fit.seed, purpose, region, *[signal] * (signal != fit.signal))
    return gather(parts, lambda own: own.replicated(region, signal, rng))


def log_likelihood(fit: "Fit", region: str, signal: str) -> Array:
    """Each report's, over (report, draw)."""

    def log_density(own: Projector) -> Array:
        _, figures, periods = own.observations(region, signal)
        mean, noise = own.expected_reports(region, signal), own.noise(region, signal)
        return np.asarray(own.errors.log_density(figures[:, None], mean, periods[:, None], noise))

    return gather(fit.parts, log_density)


def _each_series(fit: "Fit") -> list[tuple[str, str]]:
    return [(region, signal) for region in fit.regions for signal in fit.signals]


def _prior_groups(fit: "Fit") -> tuple[xr.Dataset, list[Array]]:
    """The prior, and each series' prior predictive draws. An ensemble's mixes its members'."""
    priors, parts = prior_parts(fit.model, fit.counts, fit.seed)
    rng = stream(fit.seed, "prior key quantities")
    for prior, (projector, _) in zip(priors, parts, strict=True):
        implied = [projector.key_quantities(region, rng) for region in fit.regions]
        for name in implied[0]:
            columns = np.column_stack([found[name] for found in implied])
            prior[name] = (("chain", "draw", "region"), columns[None])
    kept = [own[[name for name in own.data_vars if name in fit.posterior]] for own in priors]
    prior = xr.concat(kept, "draw").assign_coords(draw=np.arange(parts[-1].positions[-1] + 1))
    return prior, [replicate(fit, *own, parts, "prior") for own in _each_series(fit)]


def inference_data_of(fit: "Fit") -> Any:
    """Every standard group. Reports of all regions and signals lie along one dimension."""
    arviz()
    every = _each_series(fit)
    seen = [fit.parts[0].projector.observations(*own) for own in every]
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

    replicated = [replicate(fit, *own, fit.parts, "replicate") for own in every]
    optional: dict[str, xr.Dataset] = {}
    if fit.parts[0].projector.priors(fit.regions[0]):
        prior, predictive = _prior_groups(fit)
        optional |= {"prior": prior, "prior_predictive": by_report(predictive, prior)}
    if not isinstance(fit.parts[0].projector.errors, Exact):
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
