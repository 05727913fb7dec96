"""ArviZ's standard groups for a fit."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core.fitted import Fitted
from bayesepi.core.predictor import Future
from bayesepi.core.quantities import GROUP, PRIOR_DRAWS, side_by_side, with_regional
from bayesepi.inference.compat import inference_data
from bayesepi.inference.precision import within_spread

# The observed variable, as `model.build` names it.
OBSERVED = "counts"
# A file's pointwise groups are thinned to about so many values, but not below so many draws.
_SAVED_VALUES, _FEWEST_SAVED_DRAWS = 2**20, 400
_FLAT = 1e-3


def log_likelihood(fit: Fitted, region: str, signal: str) -> Array:
    """Each report's, over (report, draw)."""
    return fit.predictor.log_likelihood(region, signal)


def added_terms(fit: Fitted, group: str) -> xr.Dataset:
    """The `log_prior` or `log_likelihood` of each variable that a user added in PyMC."""
    terms = fit.posterior.filter_by_attrs(**{GROUP: group}).reset_coords(drop=True).drop_attrs()
    return terms.rename({name: str(name).removesuffix(f"_{group}") for name in terms.data_vars})


def log_prior(fit: Fitted, regions: Sequence[str] | None = None) -> xr.Dataset:
    """The log density of each top-level prior, on the parameter's own scale.

    Those of a walk's steps or of pooled regions are the model's structure, and power scaling must
    leave them alone. `regions` must be whole groups of those that were fitted as one.
    """
    if fit.predictor.combined:
        each = {label: log_prior(member) for label, member in fit.members.items()}
        return side_by_side({label: found for label, found in each.items() if found})
    by_group = []
    for declared in fit.predictor.declared:
        own = list(declared.coords["region"])
        if regions is not None and own[0] not in regions:
            continue
        draws, logs = fit.posterior.sel(region=own).reset_coords(drop=True), {}
        for name, block in declared.blocks.items():
            if block.is_top_level and name in draws and name not in fit.replaced_parameters:
                # A posterior may repeat a shared R0 for each region.
                once = {} if "region" in block.dims else {"region": 0}
                values = draws[name].isel(once, missing_dims="ignore", drop=True)
                values = values.transpose("chain", "draw", *block.dims).drop_attrs()
                logs[name] = values.copy(data=block.log_pdf(values.values))
        by_group.append(xr.Dataset(logs))
    if len(by_group) > 1 and by_group[0]:
        by_group = [xr.concat(by_group, "region", data_vars="minimal", join="outer")]
    return xr.merge([*by_group[:1], added_terms(fit, "log_prior")])


def _series(fit: Fitted) -> list[tuple[str, str]]:
    return list(product(fit.regions, fit.signals))


def _reports(fit: Fitted) -> xr.Dataset:
    """The figures and their periods. Those of all regions and signals lie along one dimension."""
    seen = [fit.predictor.observations(*key) for key in _series(fit)]
    days, figures, periods = (np.concatenate(column) for column in zip(*seen, strict=True))
    regions, signals = np.repeat(_series(fit), [series.days.size for series in seen], axis=0).T
    dates = [
        fit.series_by_signal[signal][region].dates(series.days).to_numpy()
        for (region, signal), series in zip(_series(fit), seen, strict=True)
    ]
    coords = {
        "report": np.arange(days.size),
        "report_region": ("report", regions),
        "report_signal": ("report", signals),
        "report_date": ("report", np.concatenate(dates)),
    }
    return xr.Dataset({OBSERVED: ("report", figures), "periods": ("report", periods)}, coords)


def _by_report(by_series: Iterable[Array], like: xr.Dataset, reports: xr.Dataset) -> xr.Dataset:
    values = np.concatenate(list(by_series)).T.reshape(like.sizes["chain"], like.sizes["draw"], -1)
    coords = {"chain": like["chain"], "draw": like["draw"], **reports.coords}
    return xr.Dataset({OBSERVED: (("chain", "draw", "report"), values)}, coords)


def untied(logs: Array) -> Array:
    """ArviZ's LOO fails on a report that every draw finds equally likely, as a sure zero is."""
    flat = np.ptp(logs, axis=1, keepdims=True) < _FLAT
    return np.asarray(logs + flat * np.linspace(-_FLAT, _FLAT, logs.shape[1]))


def _log_likelihoods(fit: Fitted) -> xr.Dataset:
    """An ensemble that has no one likelihood has each member's."""
    if fit.predictor.combined:
        each = {label: _log_likelihoods(member) for label, member in fit.members.items()}
        return side_by_side({label: found for label, found in each.items() if found})
    if not fit.predictor.has_likelihood:
        return xr.Dataset()
    pointwise = (log_likelihood(fit, *key) for key in _series(fit))
    of_counts = _by_report(map(untied, pointwise), fit.posterior, _reports(fit))
    if added := added_terms(fit, "log_likelihood"):
        # ArviZ cannot add up variables of which only some have further coordinates.
        return of_counts.reset_coords(drop=True).assign(added.data_vars)
    return of_counts


def _pointwise_groups(fit: Fitted) -> dict[str, xr.Dataset]:
    reports, replicated = _reports(fit), (fit.replicates(*key, "replicate") for key in _series(fit))
    groups = {
        "log_likelihood": _log_likelihoods(fit),
        "posterior_predictive": _by_report(replicated, fit.posterior, reports),
        "observed_data": reports[[OBSERVED]],
        "constant_data": reports[["periods"]],
    }
    return {name: group for name, group in groups.items() if group}


def _prior_groups(fit: Fitted) -> dict[str, xr.Dataset]:
    """The prior and its predictive draws. An ensemble's mix its members', or hold each one's."""
    if fit.predictor.combined:
        each = {label: _prior_groups(member) for label, member in fit.members.items()}
        return {
            name: side_by_side({label: groups[name] for label, groups in each.items() if groups})
            for name in ("prior", "prior_predictive")
        }
    if not (fit.can_be_refitted and all(fit.priors(fit.regions[0]))):
        return {}
    prior, predictor = fit.model.prior_predictor(fit.counts, PRIOR_DRAWS, fit.seed)
    implied = [predictor.key_quantities(region, Future(fit.seed)) for region in fit.regions]
    prior = with_regional(prior, implied)
    prior = prior[[name for name in prior.data_vars if name in fit.posterior]]
    predictive = (fit.replicates(*key, "prior", predictor) for key in _series(fit))
    return {"prior": prior, "prior_predictive": _by_report(predictive, prior, _reports(fit))}


def without_terms(posterior: xr.Dataset) -> xr.Dataset:
    """A posterior without the variables that belong in another group."""
    return posterior.drop_vars([name for name in posterior if GROUP in posterior[name].attrs])


def inference_data_of(fit: Fitted) -> Any:
    """Every standard group."""
    posterior = without_terms(fit.posterior).reset_coords(drop=True).assign_attrs(fit.provenance)
    groups = {"posterior": posterior, "sample_stats": per_draw(fit.sample_stats)}
    if priors := log_prior(fit):
        groups["log_prior"] = priors
    return inference_data(groups | _prior_groups(fit) | _pointwise_groups(fit))


def _thinned(fit: Fitted, step: int) -> Fitted:
    members = {label: _thinned(member, step) for label, member in fit.members.items()}
    return replace(fit, posterior=fit.posterior.thin(draw=step), members=members)


def saved_groups(fit: Fitted) -> Mapping[str, xr.Dataset]:
    """Those for LOO and predictive plots, kept small: thinned, and rounded."""
    seen = (single.predictor.observations(*key) for single in fit.singles for key in _series(fit))
    reports = sum(series.days.size for series in seen) / len(fit.singles)
    draws = fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"]
    step = min(round(draws * reports / _SAVED_VALUES), draws // _FEWEST_SAVED_DRAWS)
    groups = _pointwise_groups(_thinned(fit, step) if step > 1 else fit)
    saved = {k: v.astype("float32") if "draw" in v.dims else v for k, v in groups.items()}
    for logs in saved.get("log_likelihood", xr.Dataset()).data_vars.values():
        logs.values = within_spread(logs.values)
    return saved


def per_draw(by_region: xr.Dataset) -> xr.Dataset:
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
