"""ArviZ's standard groups for a fit: prior, log likelihood, predictive draws and data.

A "report" is one observed value. The reports of all regions and signals lie along one dimension,
`report`. A "combined" ensemble has no single likelihood, so its groups hold each member's variables
side by side.
"""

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
# A file's pointwise groups are thinned to about this many values, but keep the fewest draws below.
_SAVED_VALUES = 2**20
_FEWEST_SAVED_DRAWS = 400
# A report's log likelihood counts as constant if its range over the draws is less than this.
_CONSTANT_RANGE = 1e-3


def log_likelihood(fit: Fitted, region: str, signal: str) -> Array:
    """Return the pointwise log likelihood of one series' reports. Shape (report, draw)."""
    return fit.predictor.log_likelihood(region, signal)


def added_terms(fit: Fitted, group: str) -> xr.Dataset:
    """The `log_prior` or `log_likelihood` of each variable that a user added in PyMC."""
    terms = fit.posterior.filter_by_attrs(**{GROUP: group}).reset_coords(drop=True).drop_attrs()
    return terms.rename({name: str(name).removesuffix(f"_{group}") for name in terms.data_vars})


def log_prior(fit: Fitted, regions: Sequence[str] | None = None) -> xr.Dataset:
    """Return the log density of each top-level prior, on the parameter's own scale.

    The priors of a random walk's steps and of pooled regions are left out: they are the model's
    structure, which power scaling must not change. `regions` must hold whole groups of regions that
    were fitted jointly.
    """
    if fit.predictor.combined:
        by_member = {label: log_prior(member) for label, member in fit.members.items()}
        return side_by_side({label: dataset for label, dataset in by_member.items() if dataset})
    by_group = []
    for declared in fit.predictor.declared:
        group_regions = list(declared.coords["region"])
        if regions is not None and group_regions[0] not in regions:
            continue
        draws = fit.posterior.sel(region=group_regions).reset_coords(drop=True)
        log_densities = {}
        for name, block in declared.blocks.items():
            if block.is_top_level and name in draws and name not in fit.replaced_parameters:
                # A posterior may repeat a shared R0 for each region.
                once = {} if "region" in block.dims else {"region": 0}
                values = draws[name].isel(once, missing_dims="ignore", drop=True)
                values = values.transpose("chain", "draw", *block.dims).drop_attrs()
                log_densities[name] = values.copy(data=block.log_pdf(values.values))
        by_group.append(xr.Dataset(log_densities))
    if len(by_group) > 1 and by_group[0]:
        by_group = [xr.concat(by_group, "region", data_vars="minimal", join="outer")]
    return xr.merge([*by_group[:1], added_terms(fit, "log_prior")])


def _series_keys(fit: Fitted) -> list[tuple[str, str]]:
    """Return every (region, signal), in the order in which their reports are concatenated."""
    return list(product(fit.regions, fit.signals))


def _reports(fit: Fitted) -> xr.Dataset:
    """Return the observed values and their lengths in periods, along the dimension `report`."""
    observations = [fit.predictor.observations(*key) for key in _series_keys(fit)]
    days, observed, periods = (np.concatenate(column) for column in zip(*observations, strict=True))
    regions, signals = np.repeat(
        _series_keys(fit), [series.days.size for series in observations], axis=0
    ).T
    dates = [
        fit.series_by_signal[signal][region].dates(series.days).to_numpy()
        for (region, signal), series in zip(_series_keys(fit), observations, strict=True)
    ]
    coords = {
        "report": np.arange(days.size),
        "report_region": ("report", regions),
        "report_signal": ("report", signals),
        "report_date": ("report", np.concatenate(dates)),
    }
    return xr.Dataset({OBSERVED: ("report", observed), "periods": ("report", periods)}, coords)


def _by_report(by_series: Iterable[Array], like: xr.Dataset, reports: xr.Dataset) -> xr.Dataset:
    """Join each series' array of shape (report, draw) into one over (chain, draw, report).

    `like` gives the coordinates of chain and draw.
    """
    values = np.concatenate(list(by_series)).T.reshape(like.sizes["chain"], like.sizes["draw"], -1)
    coords = {"chain": like["chain"], "draw": like["draw"], **reports.coords}
    return xr.Dataset({OBSERVED: (("chain", "draw", "report"), values)}, coords)


def untied(log_likelihoods: Array) -> Array:
    """Add a tiny ramp to each constant row of log likelihoods, of shape (report, draw).

    ArviZ's LOO fails on a report that every draw finds equally likely, such as a certain zero.
    """
    is_constant = np.ptp(log_likelihoods, axis=1, keepdims=True) < _CONSTANT_RANGE
    return np.asarray(
        log_likelihoods
        + is_constant * np.linspace(-_CONSTANT_RANGE, _CONSTANT_RANGE, log_likelihoods.shape[1])
    )


def _log_likelihoods(fit: Fitted) -> xr.Dataset:
    """Return the group `log_likelihood`, which is empty if the model has no likelihood."""
    if fit.predictor.combined:
        by_member = {label: _log_likelihoods(member) for label, member in fit.members.items()}
        return side_by_side({label: dataset for label, dataset in by_member.items() if dataset})
    if not fit.predictor.has_likelihood:
        return xr.Dataset()
    pointwise = (log_likelihood(fit, *key) for key in _series_keys(fit))
    of_counts = _by_report(map(untied, pointwise), fit.posterior, _reports(fit))
    if added := added_terms(fit, "log_likelihood"):
        # ArviZ cannot add up variables of which only some have further coordinates.
        return of_counts.reset_coords(drop=True).assign(added.data_vars)
    return of_counts


def _pointwise_groups(fit: Fitted) -> dict[str, xr.Dataset]:
    """Return the groups that have an entry for each report, without any that are empty."""
    reports = _reports(fit)
    replicated = (fit.replicates(*key, "replicate") for key in _series_keys(fit))
    groups = {
        "log_likelihood": _log_likelihoods(fit),
        "posterior_predictive": _by_report(replicated, fit.posterior, reports),
        "observed_data": reports[[OBSERVED]],
        "constant_data": reports[["periods"]],
    }
    return {name: group for name, group in groups.items() if group}


def _prior_groups(fit: Fitted) -> dict[str, xr.Dataset]:
    """Return the groups `prior` and `prior_predictive`, if the prior can be sampled.

    An ensemble's groups mix its members' draws, or if it is combined, hold each member's.
    """
    if fit.predictor.combined:
        by_member = {label: _prior_groups(member) for label, member in fit.members.items()}
        return {
            name: side_by_side(
                {label: groups[name] for label, groups in by_member.items() if groups}
            )
            for name in ("prior", "prior_predictive")
        }
    if not (fit.can_be_refitted and all(fit.priors(fit.regions[0]))):
        return {}
    prior, predictor = fit.model.prior_predictor(fit.counts, PRIOR_DRAWS, fit.seed)
    implied = [predictor.key_quantities(region, Future(fit.seed)) for region in fit.regions]
    prior = with_regional(prior, implied)
    prior = prior[[name for name in prior.data_vars if name in fit.posterior]]
    predictive = (fit.replicates(*key, "prior", predictor) for key in _series_keys(fit))
    return {"prior": prior, "prior_predictive": _by_report(predictive, prior, _reports(fit))}


def without_terms(posterior: xr.Dataset) -> xr.Dataset:
    """A posterior without the variables that belong in another group."""
    return posterior.drop_vars([name for name in posterior if GROUP in posterior[name].attrs])


def inference_data_of(fit: Fitted) -> Any:
    """Return the fit with every standard group, in the container of the installed ArviZ."""
    posterior = without_terms(fit.posterior).reset_coords(drop=True).assign_attrs(fit.provenance)
    groups = {"posterior": posterior, "sample_stats": per_draw(fit.sample_stats)}
    if priors := log_prior(fit):
        groups["log_prior"] = priors
    return inference_data(groups | _prior_groups(fit) | _pointwise_groups(fit))


def _thinned(fit: Fitted, step: int) -> Fitted:
    """Return the fit with every `step`-th draw, in its members too."""
    members = {label: _thinned(member, step) for label, member in fit.members.items()}
    return replace(fit, posterior=fit.posterior.thin(draw=step), members=members)


def saved_groups(fit: Fitted) -> Mapping[str, xr.Dataset]:
    """Return the groups for LOO and predictive plots, thinned and rounded to keep a file small."""
    observations = (
        single.predictor.observations(*key) for single in fit.singles for key in _series_keys(fit)
    )
    reports = sum(series.days.size for series in observations) / len(fit.singles)
    draws = fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"]
    step = min(round(draws * reports / _SAVED_VALUES), draws // _FEWEST_SAVED_DRAWS)
    groups = _pointwise_groups(_thinned(fit, step) if step > 1 else fit)
    saved = {k: v.astype("float32") if "draw" in v.dims else v for k, v in groups.items()}
    for logs in saved.get("log_likelihood", xr.Dataset()).data_vars.values():
        logs.values = within_spread(logs.values)
    return saved


def per_draw(by_region: xr.Dataset) -> xr.Dataset:
    """Reduce sampler statistics over regions, since ArviZ expects one value for each draw.

    Each is the worst of the regions' values. The energy and the log density are summed instead, if
    regions were sampled separately.
    """
    if "region" not in by_region.dims or not by_region.data_vars:
        return by_region
    stats = by_region.max("region")
    if "energy" not in stats:
        return stats
    pooled = bool((by_region["energy"] == by_region["energy"].isel(region=0)).all())
    if not pooled:
        stats = stats.assign(by_region[["energy", "lp"]].sum("region"))
    return stats.assign(by_region[["step_size", "acceptance_rate"]].min("region"))
