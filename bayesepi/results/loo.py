"""Models compared by Pareto-smoothed leave-one-out cross-validation."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.core.fitted import Fitted, check_is_fit
from bayesepi.errors import FitWarning, InputError, check_known, listing
from bayesepi.inference.convergence import relative_efficiency
from bayesepi.inference.psis import leave_one_out
from bayesepi.inference.sampling import ENGINES
from bayesepi.results.groups import log_likelihood, untied, without_terms
from bayesepi.results.tables import Table

LIMITS = (
    "Leaving one report out asks how well a model fills a gap, with later reports in view. It does "
    "not ask how well it forecasts, and it flatters flexible models. Errors that run together "
    "also make its standard errors too small. To choose a model for forecasting, use a backtest."
)
ONE_AHEAD = (
    "This model describes each report given those before it, so the figure scores its forecasts of "
    "one period ahead. To compare it with another kind of model, use a backtest."
)
_HIGHEST_K, _FEWEST_DRAWS = 0.7, 25


def why_not(fit: Fitted) -> str | None:
    """The reason that a fit has no LOO."""
    if fit.predictor.combined:
        return (
            "This ensemble has no one likelihood, and its members model different reports. To "
            "compare them, use bayesepi.backtest(counts, fit.model.members)."
        )
    if len(fit.members) > 1:
        return "An ensemble is no single posterior. Compare fit.members."
    if not fit.predictor.has_likelihood:
        return f"The {fit.model.title} has no likelihood of single reports. Use a backtest."
    if reason := ENGINES[fit.model.engine_name].no_loo:
        return reason
    if fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"] < _FEWEST_DRAWS:
        return f"LOO needs at least {_FEWEST_DRAWS} draws. Fit with more."
    return None


def _pointwise(fit: Fitted, regions: Sequence[str]) -> Array:
    """Each report's left-out log density, whether that is unreliable, and its fitted one."""
    if reason := why_not(fit):
        raise InputError(reason)
    chains, draws = (fit.posterior.sizes[name] for name in ("chain", "draw"))
    highest_k = min(1 - 1 / np.log10(chains * draws), _HIGHEST_K)
    posterior = without_terms(fit.posterior).sel(region=list(regions))
    efficiency, by_region = relative_efficiency(posterior), []
    for region in regions:
        logp = np.concatenate([log_likelihood(fit, region, signal) for signal in fit.signals])
        top = logp.max(axis=1)
        within = top + np.log(np.exp(logp - top[:, None]).mean(axis=1))
        left_out, k = leave_one_out(untied(logp), efficiency)
        # A report that every draw finds equally likely has no tail to smooth.
        flat = np.ptp(logp, axis=1) < 1e-6
        is_unreliable = ~flat & ~(k <= highest_k)
        by_region.append([np.where(flat, within, left_out), is_unreliable, within])
    return np.concatenate(by_region, axis=1)


def _reports(fit: Fitted, regions: Sequence[str]) -> list[bytes]:
    seen = (fit.predictor.observations(r, s) for r in regions for s in fit.signals)
    return [np.asarray([days, figures], dtype=float).tobytes() for days, figures, _ in seen]


def table(fits: Mapping[str, Fitted], regions: Sequence[str]) -> pd.DataFrame:
    """The table of `compare`."""
    (first, reference), *others = fits.items()
    for name, fit in fits.items():
        check_known(f"region of {name}", regions, fit.regions)
    points = {name: _pointwise(fit, regions) for name, fit in fits.items()}
    for name, fit in others:
        # A report given those before it is harder to predict than one between its neighbours.
        alike = fit.predictor.conditional == reference.predictor.conditional
        if not alike or _reports(fit, regions) != _reports(reference, regions):
            raise InputError(
                f"{first} and {name} were fitted to different reports, so their likelihoods cannot "
                "be compared. Use bayesepi.backtest, or give them the same signals, dates and kind "
                "of noise."
            )
    best = max(points.values(), key=lambda pointwise: pointwise[0].sum())[0]
    rows = {
        name: {
            "elpd": left_out.sum(),
            "se": np.sqrt(left_out.size) * left_out.std(),
            "difference": (left_out - best).sum(),
            "difference_se": np.sqrt(left_out.size) * (left_out - best).std(),
            "parameters": (within - left_out).sum(),
            "reports": left_out.size,
            "unreliable": int(is_unreliable.sum()),
        }
        for name, (left_out, is_unreliable, within) in points.items()
    }
    ranking = Table(pd.DataFrame.from_dict(rows, orient="index").rename_axis("model"))
    ranking.attrs["limits"] = LIMITS
    return ranking.sort_values("elpd", ascending=False, kind="stable")


def compare(
    fits: Mapping[str, Fitted] | Sequence[Fitted], *, regions: Sequence[str] | str | None = None
) -> pd.DataFrame:
    """Rank fits of the same reports by leave-one-out cross-validation, the best first.

    LOO asks how well a model fills a gap, with later reports in view, and not how well it
    forecasts. To choose a model for forecasting, use `backtest`.

    Parameters
    ----------
    fits
        A list of fits, or a dict of them by name.
    regions
        Those whose reports count. By default, all of the first fit's.

    Returns
    -------
    pandas.DataFrame
        `elpd` is the expected log density of a left-out report, summed. `difference` is from the
        best, and matters only if it is several times `difference_se`. `parameters` is their
        effective number. `unreliable` counts the reports whose Pareto k is above ArviZ's limit:
        0.7, or a little less with under 2,200 draws.

    Examples
    --------
    >>> be.compare([fit, be.fit(counts, "boltzmann", seed=1)])["difference"].iloc[0].item()
    0.0
    """
    if not isinstance(fits, Mapping | list | tuple) or not fits:
        raise InputError("Give a list of fits, or a dict of them by name.")
    for fit in fits.values() if isinstance(fits, Mapping) else fits:
        check_is_fit(fit)
    if not isinstance(fits, Mapping):
        names = [fit.model.name for fit in fits]
        numbered = [f"{n}-{i}" if names.count(n) > 1 else n for i, n in enumerate(names, 1)]
        fits = dict(zip(numbered, fits, strict=True))
    chosen = [regions] if isinstance(regions, str) else regions
    ranking = table(fits, chosen or next(iter(fits.values())).regions)
    if (doubtful := ranking.index[ranking["unreliable"] > 0]).size:
        warnings.warn(
            f"LOO is unreliable for {listing(doubtful)}: single reports sway the fit. Look for "
            "backlogs, or use a backtest.",
            FitWarning,
            stacklevel=2,
        )
    return ranking
