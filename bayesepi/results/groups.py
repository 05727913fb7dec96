"""ArviZ's standard groups for a fit."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.inference.compat import arviz, inference_data
from bayesepi.inference.seeds import stream
from bayesepi.models.base import Draws
from bayesepi.models.curve.base import Curve
from bayesepi.models.curve.problem import observations
from bayesepi.models.curve.projection import expected_reports, key_quantities
from bayesepi.results.parts import Part, gather
from bayesepi.results.quantities import region_draws

if TYPE_CHECKING:
    from bayesepi.results.fit import Fit

PRIOR_DRAWS = 500
# The observed variable, as `model.build` names it.
OBSERVED = "counts"


def replicate(fit: "Fit", region: str, parts: list[Part], purpose: str) -> Array:
    """Reports drawn afresh for the region's own windows, over (report, draw)."""
    series, rng = fit.series[region], stream(fit.seed, purpose, region)

    def draw(curve: Curve, draws: Draws) -> Array:
        periods = observations(curve, series)[2][:, None]
        return curve.errors.draw(rng, expected_reports(curve, draws, series), periods, draws)

    return gather(parts, draw)


def _log_likelihood(fit: "Fit", region: str) -> Array:
    series = fit.series[region]

    def log_density(curve: Curve, draws: Draws) -> Array:
        _, figures, periods = observations(curve, series)
        mean = expected_reports(curve, draws, series)
        return np.asarray(curve.errors.log_density(figures[:, None], mean, periods[:, None], draws))

    return gather(fit.parts(region), log_density)


def _prior(fit: "Fit", draws: int) -> xr.Dataset:
    """Draws from a single curve's prior, by PyMC from the model's own graph."""
    import pymc as pm

    model = fit.model.build(fit.counts)
    variables = [*model.free_RVs, *model.deterministics]
    seed = stream(fit.seed, "prior")
    values = pm.draw(variables, draws=max(draws, 2), random_seed=seed, mode="FAST_COMPILE")
    prior = {
        variable.name: (
            ("chain", "draw", *(model.named_vars_to_dims.get(variable.name) or ())),
            drawn[None, :draws],
        )
        for variable, drawn in zip(variables, values, strict=True)
    }
    coords = {name: list(labels) for name, labels in model.coords.items()}
    return xr.Dataset(prior, coords | {"chain": [0], "draw": np.arange(draws)})


def _prior_groups(fit: "Fit") -> tuple[xr.Dataset, list[Array]]:
    """The prior, and each region's prior predictive draws. An ensemble's mixes its members'."""
    singles = list(fit.members.values()) or [fit]
    weights = np.array(getattr(fit.model, "weights", [1.0]))
    priors, predictions = [], []
    for single, draws in zip(singles, np.ceil(weights * PRIOR_DRAWS).astype(int), strict=True):
        prior, curve = _prior(single, draws), next(single.parts(fit.regions[0])).curve
        parts = {r: Part(curve, region_draws(prior, r), np.arange(draws)) for r in fit.regions}
        predictions.append([replicate(single, r, [parts[r]], "prior") for r in fit.regions])
        rng = stream(single.seed, "prior key quantities")
        implied = [key_quantities(curve, parts[r].draws, fit.series[r], rng) for r in fit.regions]
        for name in implied[0]:
            columns = np.column_stack([found[name] for found in implied])
            prior[name] = (("chain", "draw", "region"), columns[None])
        priors.append(prior[[name for name in prior.data_vars if name in fit.posterior]])
    prior = xr.concat(priors, "draw")
    by_region = [np.concatenate(each, axis=1) for each in zip(*predictions, strict=True)]
    return prior.assign_coords(draw=np.arange(prior.sizes["draw"])), by_region


def inference_data_of(fit: "Fit") -> Any:
    """Every standard group. Reports of all regions lie along one dimension, with no gaps."""
    arviz()
    curve = next(fit.parts(fit.regions[0])).curve
    seen = [observations(curve, fit.series[region]) for region in fit.regions]
    days, figures, periods = (np.concatenate(column) for column in zip(*seen, strict=True))
    reports = {
        "report": np.arange(days.size),
        "report_region": ("report", np.repeat(fit.regions, [own[0].size for own in seen])),
        "report_date": ("report", fit.series[fit.regions[0]].dates(days).to_numpy()),
    }

    def by_report(by_region: list[Array], like: xr.Dataset) -> xr.Dataset:
        values = np.concatenate(by_region).T.reshape(like.sizes["chain"], like.sizes["draw"], -1)
        coords = {"chain": like["chain"], "draw": like["draw"], **reports}
        return xr.Dataset({OBSERVED: (("chain", "draw", "report"), values)}, coords)

    replicated = [replicate(fit, r, list(fit.parts(r)), "replicate") for r in fit.regions]
    prior, prior_predictive = _prior_groups(fit)
    return inference_data(
        {
            "posterior": fit.posterior.assign_attrs(fit.provenance),
            "sample_stats": _per_draw(fit.sample_stats),
            "log_likelihood": by_report(
                [_log_likelihood(fit, region) for region in fit.regions], fit.posterior
            ),
            "posterior_predictive": by_report(replicated, fit.posterior),
            "prior": prior,
            "prior_predictive": by_report(prior_predictive, prior),
            "observed_data": xr.Dataset({OBSERVED: ("report", figures)}, reports),
            "constant_data": xr.Dataset({"periods": ("report", periods)}, reports),
        }
    )


def _per_draw(by_region: xr.Dataset) -> xr.Dataset:
    """ArviZ expects one value a draw: the worst of the regions', or their sum where that adds."""
    stats = by_region.max("region")
    pooled = bool((by_region["energy"] == by_region["energy"].isel(region=0)).all())
    if not pooled:
        stats = stats.assign(by_region[["energy", "lp"]].sum("region"))
    return stats.assign(by_region[["step_size", "acceptance_rate"]].min("region"))
