"""Simulation-based calibration (Talts, Betancourt, Simpson, Vehtari and Gelman).

Each "run" draws parameters from the prior, simulates counts from them, and fits the model to those
counts. If the inference is correct, the rank of each true value among its posterior draws is
uniform over the runs.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from bayesepi.arrays import Array
from bayesepi.core.model import Model
from bayesepi.core.predictor import Predictor
from bayesepi.core.quantities import flat_draws
from bayesepi.counts.series import Series, series_of
from bayesepi.errors import InputError
from bayesepi.inference.sampling import Sampling
from bayesepi.inference.workers import Scheduler, in_order
from bayesepi.results import fitting
from bayesepi.results.provenance import provenance
from bayesepi.results.tables import Table
from bayesepi.seeds import stream

# Ranks run from 0 to this, among draws thinned until they are nearly independent.
DRAWS_RANKED = 99
# The level of the test of uniformity, for all parameters together (Bonferroni).
LEVEL = 0.01
_SAMPLING = Sampling(draws=500, chains=2)
FEWEST_RUNS = 10
# For a model that starts at the first case, this many outbreaks are simulated for each that is fit.
_SIMULATIONS_PER_RUN = 5


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """Where true values ranked among their posterior's draws. They should be uniform.

    Attributes
    ----------
    ranks
        Over (run, parameter), from 0 to 99, for the runs that could be fitted.
    failures
        The cause of each other run's failure, by its number.
    unconverged
        The runs whose chains did not converge. They are ranked like any other.
    """

    ranks: xr.DataArray
    failures: Mapping[int, str]
    unconverged: list[int]

    @property
    def histogram(self) -> xr.DataArray:
        """The number of runs in each bin of ranks, over (parameter, bin).

        There are up to ten bins, and few enough for each to expect five runs or more.
        """
        bins = next((n for n in (10, 5, 4) if self.ranks.sizes["run"] >= 5 * n), 2)
        index = self.ranks // ((DRAWS_RANKED + 1) // bins)
        return (index == xr.DataArray(np.arange(bins), dims="bin")).sum("run")

    def summary(self) -> pd.DataFrame:
        """For each parameter, a χ² test's `p_value`, and how often 90% intervals held the truth.

        A parameter has `passed` if its p-value is above 1% over the number of parameters.
        """
        p_value = stats.chisquare(self.histogram.transpose("bin", ...).values).pvalue
        held = ((self.ranks >= 5) & (self.ranks < 95)).mean("run").values
        columns = {"p_value": p_value, "coverage_90": held, "passed": p_value > LEVEL / held.size}
        return Table(columns, self.ranks.indexes["parameter"])

    @property
    def passed(self) -> bool:
        """Whether every parameter passed. A correct model fails about one time in a hundred."""
        return bool(self.summary()["passed"].all())

    def __repr__(self) -> str:
        return (
            f"<Calibration: {'passed' if self.passed else 'failed'}; {self.ranks.sizes['run']} "
            f"runs ranked, {len(self.unconverged)} not converged, {len(self.failures)} not fitted>"
        )


def _with_fixed_priors(model: Any, counts: xr.Dataset, seed: int, given: Mapping[str, Any]) -> Any:
    """Return the model with the default priors for these counts written in as its own.

    Defaults depend on the counts, but every simulated outbreak must be fitted with the prior that
    it was drawn from. Priors in `given` take precedence.
    """
    if model.labels:
        raise InputError("An ensemble is no single posterior. Calibrate each of its members.")
    predictor = model.prior_predictor(counts, 2, seed)[1]
    if predictor.conditional:
        raise InputError(
            f"The {model.title} takes its scale and its predictors from the counts themselves, so "
            "it cannot draw them from a prior. Test its intervals with a backtest."
        )
    priors = predictor.priors(str(counts["region"].values[0]))
    if any(name.startswith("persistence") for name in priors):
        raise InputError(
            "A stream whose errors persist is modelled given its own figures, so cannot be drawn "
            "from a prior. Give it persistence=False, or test its intervals with a backtest."
        )
    shared = {name: given.get(name, prior) for name, prior in priors.items()}
    return replace(model, priors={**model.priors, **shared})


def _as_reported(
    series: Series, kind: str, predictor: Predictor, signal: str, drawn: Array
) -> Array:
    """Convert replicates `drawn` to the signal's `kind`, new or cumulative. Shape (report, draw).

    Reports that the likelihood does not cover keep their observed values.
    """
    days = predictor.observations(series.region, signal).days
    if predictor.observes_totals:
        all_days, totals = series.totals()
        running = np.tile(totals[:, None], drawn.shape[1])
        running[np.searchsorted(all_days, days)] = drawn
        return running if kind == "cumulative" else np.diff(running, axis=0, prepend=0)
    new = np.tile(series.count[:, None], drawn.shape[1])
    new[np.searchsorted(series.end, days)] = drawn
    if kind != "cumulative":
        return new
    return np.cumsum(np.vstack([np.full(drawn.shape[1], series.baseline), new]), axis=0)


def _simulated(
    predictor: Predictor,
    counts: xr.Dataset,
    unmodelled: Sequence[str],
    runs: int,
    rng: np.random.Generator,
) -> xr.Dataset:
    """Simulate counts with the dates and gaps of `counts`, with a first dimension `run`.

    The `unmodelled` signals keep their observed values.
    """
    simulated = counts.expand_dims(run=runs).astype(float).copy(deep=True)
    for name, signal in counts.drop_vars(unmodelled).data_vars.items():
        for row, series in enumerate(series_of(signal)):
            if series.count.size:
                with np.errstate(all="ignore"):
                    drawn = predictor.replicated(series.region, str(name), rng)
                reported = _as_reported(series, signal.attrs["kind"], predictor, str(name), drawn)
                simulated[name].values[:, row, signal[row].notnull().values] = reported.T
    return simulated


def _matching_runs_first(simulated: xr.Dataset, counts: xr.Dataset) -> list[int]:
    """Order the runs so that those whose first case is on the same day as observed come first.

    A model that starts from the first case is the same model only for those. Choosing runs by
    their counts alone leaves the ranks uniform.
    """

    def first_day(table: xr.Dataset) -> int:
        series = series_of(next(iter(table.values())).isel(region=[0]))[0]
        if series.baseline:
            return -1  # There were cases before the first date.
        if not series.count.any():
            return -2  # There are no cases at all.
        return series.first_case_day

    wanted = first_day(counts)
    runs = range(simulated.sizes["run"])
    return sorted(runs, key=lambda at: first_day(simulated.isel(run=at)) != wanted)


def _fit_and_rank(
    counts: xr.Dataset, model: Model, truth: Mapping[str, float], seed: int
) -> tuple[list[int], bool] | str:
    """Fit one simulated outbreak, and rank each true value among the first region's draws.

    Returns the ranks and whether the chains converged, or else the cause of a failure.
    """
    try:
        fit = fitting.fit(counts, model, seed=seed, sampling=_SAMPLING)
    except InputError as error:
        return str(error)
    region = str(counts["region"].values[0])
    if region not in fit.regions:
        return "The model left the first region out."
    draws = np.array([flat_draws(fit.posterior.sel(region=region)[name]) for name in truth])
    thinned = draws[:, np.linspace(0, draws.shape[1] - 1, DRAWS_RANKED).astype(int)]
    ranks = (thinned < np.array(list(truth.values()))[:, None]).sum(axis=1)
    return ranks.tolist(), fit.has_converged(region)


def calibrate(
    counts: xr.Dataset,
    model: Model,
    source: Model | None,
    runs: int,
    seed: int,
    scheduler: Scheduler,
    progress: bool,
) -> Calibration:
    """Draw outbreaks from the prior of `source`, fit `model` to each, and rank the true values."""
    counts = counts.isel(region=[0]) if model.regions_apart else counts
    region = str(counts["region"].values[0])
    generator = _with_fixed_priors(source or model, counts, seed, {})
    starts_at_first_case = model.starts_at_first_case
    simulations = runs * (_SIMULATIONS_PER_RUN if starts_at_first_case else 1)
    prior, predictor = generator.prior_predictor(counts, simulations, seed)
    priors = predictor.priors(region)
    fitted = generator if source is None else _with_fixed_priors(model, counts, seed, priors)
    first_region = prior.isel(region=0, missing_dims="ignore")
    truth = {name: first_region[name] for name in priors if name in fitted.priors}
    if not truth:
        raise InputError("The two models share no parameter, so there is nothing to rank.")
    simulated = _simulated(
        predictor, counts, generator.auxiliary, simulations, stream(seed, "calibration")
    )
    chosen = _matching_runs_first(simulated, counts)[:runs] if starts_at_first_case else range(runs)
    seeds = stream(seed, "calibration fits").integers(2**31, size=runs).tolist()
    truths = [{name: values.values.flat[at] for name, values in truth.items()} for at in chosen]
    tasks = [
        partial(_fit_and_rank, simulated.isel(run=at), fitted, true_values, run_seed)
        for at, true_values, run_seed in zip(chosen, truths, seeds, strict=True)
    ]
    results = dict(enumerate(in_order(tasks, "Calibrating", scheduler, progress=progress)))
    failures = {at: result for at, result in results.items() if isinstance(result, str)}
    ranked = {at: result for at, result in results.items() if not isinstance(result, str)}
    if len(ranked) < FEWEST_RUNS:
        raise InputError(
            f"Only {len(ranked)} of {runs} simulated outbreaks could be fitted. "
            f"{next(iter(failures.values()))}"
        )
    ranks = xr.DataArray(
        [rank for rank, _ in ranked.values()],
        {"run": list(ranked), "parameter": list(truth)},
        attrs={"seed": seed, **provenance(fitted, counts)},
    )
    return Calibration(
        ranks, failures, [at for at, (_, converged) in ranked.items() if not converged]
    )
