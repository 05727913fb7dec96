"""Model comparison by Pareto-smoothed importance sampling leave-one-out (PSIS-LOO)."""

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
# Importance sampling is unreliable above this Pareto k, however many draws there are.
_HIGHEST_K = 0.7
_FEWEST_DRAWS = 25


def why_not(fit: Fitted) -> str | None:
    """Return the reason that LOO cannot be computed for a fit, or None if it can."""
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
    """Return three rows over the regions' reports. Shape (3, report).

    They are the leave-one-out log density log p(y_i | y_−i), 1 where its Pareto k is too high, and
    the in-sample log density log p(y_i | y).
    """
    if reason := why_not(fit):
        raise InputError(reason)
    chains, draws = (fit.posterior.sizes[name] for name in ("chain", "draw"))
    highest_k = min(1 - 1 / np.log10(chains * draws), _HIGHEST_K)
    posterior = without_terms(fit.posterior).sel(region=list(regions))
    efficiency = relative_efficiency(posterior)
    by_region = []
    for region in regions:
        logp = np.concatenate([log_likelihood(fit, region, signal) for signal in fit.signals])
        max_logp = logp.max(axis=1)
        in_sample = max_logp + np.log(np.exp(logp - max_logp[:, None]).mean(axis=1))
        left_out, pareto_k = leave_one_out(untied(logp), efficiency)
        # A report that every draw finds equally likely has no tail to smooth.
        flat = np.ptp(logp, axis=1) < 1e-6
        is_unreliable = ~flat & ~(pareto_k <= highest_k)
        by_region.append([np.where(flat, in_sample, left_out), is_unreliable, in_sample])
    return np.concatenate(by_region, axis=1)


def _report_bytes(fit: Fitted, regions: Sequence[str]) -> list[bytes]:
    """Return each series' days and values as bytes, to tell whether two fits share their data."""
    observations = (fit.predictor.observations(r, s) for r in regions for s in fit.signals)
    return [np.asarray([days, figures], dtype=float).tobytes() for days, figures, _ in observations]


def table(fits: Mapping[str, Fitted], regions: Sequence[str]) -> pd.DataFrame:
    """Return the table of `compare`, or refuse fits whose likelihoods are of different reports."""
    (first, reference), *others = fits.items()
    for name, fit in fits.items():
        check_known(f"region of {name}", regions, fit.regions)
    by_model = {name: _pointwise(fit, regions) for name, fit in fits.items()}
    for name, fit in others:
        # A report given those before it is harder to predict than one between its neighbours.
        alike = fit.predictor.conditional == reference.predictor.conditional
        if not alike or _report_bytes(fit, regions) != _report_bytes(reference, regions):
            raise InputError(
                f"{first} and {name} were fitted to different reports, so their likelihoods cannot "
                "be compared. Use bayesepi.backtest, or give them the same signals, dates and kind "
                "of noise."
            )
    best = max(by_model.values(), key=lambda pointwise: pointwise[0].sum())[0]
    rows = {
        name: {
            "elpd": left_out.sum(),
            "se": np.sqrt(left_out.size) * left_out.std(),
            "difference": (left_out - best).sum(),
            "difference_se": np.sqrt(left_out.size) * (left_out - best).std(),
            "parameters": (in_sample - left_out).sum(),
            "reports": left_out.size,
            "unreliable": int(is_unreliable.sum()),
        }
        for name, (left_out, is_unreliable, in_sample) in by_model.items()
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
        numbered = [
            f"{name}-{number}" if names.count(name) > 1 else name
            for number, name in enumerate(names, 1)
        ]
        fits = dict(zip(numbered, fits, strict=True))
    chosen = [regions] if isinstance(regions, str) else regions
    ranking = table(fits, chosen or next(iter(fits.values())).regions)
    if (unreliable := ranking.index[ranking["unreliable"] > 0]).size:
        warnings.warn(
            f"LOO is unreliable for {listing(unreliable)}: single reports sway the fit. Look for "
            "backlogs, or use a backtest.",
            FitWarning,
            stacklevel=2,
        )
    return ranking
