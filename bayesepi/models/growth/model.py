"""The growth model: its settings, and how it is fitted and described."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, Self

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core import delays, statements
from bayesepi.core.diseases import Disease
from bayesepi.core.long_series import LATENESS, SERIES_CHECKS, STEADIED_CHECKS
from bayesepi.core.model import Estimation, Model
from bayesepi.core.predictor import Future, Predictor
from bayesepi.core.quantities import PosteriorDraws, run_of, with_regional
from bayesepi.core.settings import checked_dates
from bayesepi.core.standard_checks import CHECKS
from bayesepi.core.validation import check_series, fittable_series, over_all_regions
from bayesepi.core.waves import posterior_medians
from bayesepi.counts.dataset import period_of
from bayesepi.counts.steady import steady_series
from bayesepi.errors import InputError, check_known, listing
from bayesepi.inference.sampling import AMORTISED, Sampling, Solved
from bayesepi.inference.threads import Job
from bayesepi.models.growth import features, paths
from bayesepi.models.growth.history import History
from bayesepi.models.growth.network import EDITIONS, WEEKS_AHEAD
from bayesepi.models.growth.predictor import FromFirstDays, GrowthPredictor
from bayesepi.probability.noise import NOISES

_MEANINGS = {
    "level": "the counts a day that are expected on the last date, but for the weekday",
    "growth_rate": "the daily change in log expected counts, from the last week to the next",
    "expected_weeks": "the expected counts of the next four weeks",
    "Rt": "infections caused by one, from the growth rate as it was known on the date",
}
_CHECKS = {
    "few-counts": SERIES_CHECKS["few-counts"]._replace(
        problem="There are too few counts to show a trend, so the prior alone shapes the forecast"
    ),
    "not-peaked": CHECKS["not-peaked"]._replace(
        problem="A higher peak may be still to come, so the final size and dates lean on how other "
        "outbreaks went",
    ),
    "set-aside": STEADIED_CHECKS["set-aside"],
    "recent-misfit": CHECKS["recent-misfit"]._replace(
        problem="The model did not foresee the latest reports, so the outbreak may have changed "
        "course",
        advice="Check those reports, and refit as more arrive.",
    ),
    "stale": CHECKS["stale"],
}
_DIMS = ("chain", "draw", "region")
_ESTIMATE_SAMPLING = Sampling(draws=250)


@dataclass(frozen=True, kw_only=True)
class Growth(Model):
    """A young outbreak, whose growth goes on, slows or turns as it did in many others.

    Networks that were trained on simulations give the posterior of the expected counts, now and
    for four weeks. Each draw then goes on four weeks at a time, to its peak and its end.

    Parameters
    ----------
    generation_interval
        Its mean and standard deviation in days, or its pmf from day 0. It turns the growth rate
        into Rt, and leaves the forecast as it is.
    end_threshold
        The wave ends when fewer counts a day are expected from then on.
    edition
        Which of the bundled trainings to use.

    Examples
    --------
    >>> "Rt" in be.fit(counts, be.models.Growth(generation_interval=(5, 2)), seed=1).posterior
    True
    """

    name = "growth"
    hidden = "expected_weeks|r_squared"
    estimators = ("posterior-median",)
    engine_name = AMORTISED
    regions_apart = True
    sees_weeks_ahead = True
    meanings = _MEANINGS
    checks = _CHECKS

    generation_interval: Any = None
    end_threshold: float = 1.0
    edition: str = EDITIONS[-1]

    def __post_init__(self) -> None:
        check_known("edition", [self.edition], EDITIONS)
        if not (isinstance(self.end_threshold, Real) and 0 < self.end_threshold < np.inf):
            raise InputError(f"end_threshold is {self.end_threshold!r}, but must be above zero.")
        if self.generation_interval is not None:
            given = delays.checked("generation_interval", self.generation_interval, same_day=False)
            self._set(generation_interval=given)

    def for_disease(self, disease: Disease) -> Self:
        return self._unless_set(generation_interval=disease.generation_interval)

    def _histories(self, counts: xr.Dataset) -> dict[str, History]:
        """Return the history of each region that has enough reports to fit."""
        if period_of(counts) not in (1, 7):
            raise InputError(
                "The growth model knows daily and weekly counts, and these are "
                f"{period_of(counts).adjective}. Use --model curves."
            )
        signal = str(next(iter(counts.data_vars)))
        fittable = fittable_series(counts, signal)
        steady = steady_series(counts[signal])
        check_series(fittable, signal, NOISES["poisson"], weekday=False, gaussian=False)
        return {
            series.region: History(
                steady[series.region].series, series.total + series.unreported_count, self.edition
            )
            for series in fittable
        }

    def jobs(self, counts: xr.Dataset, seed: int, sampling: Sampling) -> list[Job[Solved]]:
        dates = counts.indexes["date"][-7 * features.WEEKS // period_of(counts) :]
        histories = self._histories(counts).values()
        return [partial(self._solve, history, dates, seed, sampling) for history in histories]

    def _solve(
        self, history: History, dates: Any, seed: int, sampling: Sampling, stop: threading.Event
    ) -> Solved:
        """Draw one region's posterior, with its key quantities and, given an interval, its Rt."""
        region = history.series.region
        shape = (sampling.chains, sampling.draws)
        posterior, normal = _posterior_draws(history, seed, *shape)
        predictor = GrowthPredictor(
            {region: history}, PosteriorDraws(posterior), self.end_threshold
        )
        posterior = with_regional(posterior, [predictor.key_quantities(region, Future(seed))])
        point = posterior_medians(posterior).assign(
            r_squared=("region", [_r_squared(predictor, region)]),
            stable=("region", [True]),
            note=("region", [""]),
        )
        if self.generation_interval:
            rt = self._rt(history, dates, normal).reshape(*shape, 1, -1)
            posterior["Rt"] = xr.DataArray(rt, {"date": dates}, (*_DIMS, "date"))
        return Solved.independent(posterior)._replace(point=point)

    def _rt(self, history: History, dates: Any, normal: Array) -> Array:
        """Return Rt = 1 / Σ g[s] exp(−r s) over (draw, date), for the generation interval g.

        r is the daily growth rate as it was known on each date, at the deviates `normal`.
        """
        days = np.minimum((dates - history.series.origin).days.to_numpy(), history.last)
        begun = days >= min(history.first + 6, history.last)
        rates = np.full((len(normal), days.size), np.nan)
        rates[:, begun] = history.inferred(days[begun])[0].at(normal[:, None])[..., 0] / 7
        pmf = delays.pmf(self.generation_interval, same_day=False)
        return np.asarray(1 / np.polynomial.polynomial.polyval(np.exp(-rates.clip(-2, 2)), pmf))

    def point_estimate(self, counts: xr.Dataset, how: Estimation) -> xr.Dataset:
        """Return the posterior medians."""
        solved = (job(threading.Event()) for job in self.jobs(counts, 0, _ESTIMATE_SAMPLING))
        return over_all_regions([one.point for one in solved if one.point is not None], counts)

    def predictor(
        self, counts: xr.Dataset, draws: PosteriorDraws, convergence: xr.Dataset | None = None
    ) -> Predictor:
        return GrowthPredictor(self._histories(counts), draws, self.end_threshold)

    def prior_predictor(
        self, counts: xr.Dataset, count: int, seed: int
    ) -> tuple[xr.Dataset, Predictor]:
        """Forecast from each region's first few reports, as the prior has no scale itself."""
        whole = self._histories(counts)
        first = {region: history.beginning() for region, history in whole.items()}
        prior = xr.concat(
            [_posterior_draws(one, seed, 1, count)[0] for one in first.values()], "region"
        )
        return prior, FromFirstDays(whole, first, PosteriorDraws(prior), self.end_threshold)

    def simulate(self, parameters: Mapping[Any, Any], dates: Any) -> xr.Dataset:
        """The expected counts of up to 28 days after the last day whose reports are mostly in.

        Parameters
        ----------
        parameters, dates
            An estimate or a posterior, and the days to give, of which the first follows the counts.
        """
        index = checked_dates(dates)
        needed = ("level", "expected_weeks")
        if missing := [k for k in needed if not isinstance(parameters.get(k), xr.DataArray)]:
            raise InputError(f"The growth model needs {listing(missing)}, as in an estimate.")
        if (days := (index - index[0]).days.to_numpy())[-1] >= 7 * WEEKS_AHEAD:
            raise InputError("The growth model has expected counts for 28 days. Use fit.forecast.")
        level = parameters["level"]
        weeks = parameters["expected_weeks"].transpose("week", *level.dims)
        new = paths.by_day(level.values, weeks.values)[days]
        return run_of(level.expand_dims(date=index).copy(data=new))

    def graph(self, counts: xr.Dataset, horizon: int = 0) -> Any:
        """Raise `InputError`, since a prior that is learnt from simulations has no density."""
        raise InputError(
            "The growth model's prior is learnt from simulations and has no density, so it has no "
            "PyMC model. Build 'renewal' or a curve instead."
        )

    @property
    def rt_basis(self) -> str:
        """A sentence on how Rt follows from growth, or "" if there is no generation interval."""
        if not self.generation_interval:
            return ""
        return (
            "Rt follows from the growth of the reports and a mean generation interval of "
            f"{delays.mean_of(self.generation_interval):.3g} days, so it lags transmission by the "
            "delay from infection to report."
        )

    def specification(self, counts: xr.Dataset) -> list[str]:
        """Describe the model, its training, generation interval and end rule, for a paper."""
        sentences = [*self.assumptions(counts), f"Its training is edition {self.edition}."]
        if self.generation_interval:
            interval = statements.delay(self.generation_interval)
            sentences.append(f"For Rt, the generation interval is {interval}.")
        return [*sentences, statements.ending(self.end_threshold)]

    def assumptions(self, counts: xr.Dataset) -> list[str]:
        """Describe the learnt prior, the noise and how draws are continued, for the report."""
        return [
            "Its prior on how growth goes on, slows and turns was learnt from simulated outbreaks, "
            "some of which had the shapes of real ones. Networks that were trained on those give "
            "each region's posterior from its last 26 weeks.",
            "A week's reports are negative binomial. Each draw goes on four weeks at a time, for "
            "up to a year, and the forecast, peak, end and final size are read from those draws.",
            LATENESS,
        ]


def _posterior_draws(
    history: History, seed: int, chains: int, draws: int
) -> tuple[xr.Dataset, Array]:
    """Draw one region's expected counts and growth rate from the networks' posterior.

    Also returns the Normal deviates behind them, over (draw, target).
    """
    normal = paths.Deviates(history, seed, "growth", chains * draws).drawn()
    now, totals, _ = history.now
    targets = now.at(normal)
    shape = (chains, draws, 1)
    means = paths.expected_counts(targets[:, 1:], totals[:, :1], history)
    variables = {
        "level": (_DIMS, means[:, 0].reshape(shape) / 7),
        "growth_rate": (_DIMS, targets[:, 0].reshape(shape) / 7),
        "expected_weeks": ((*_DIMS, "week"), means[:, 1:].reshape(*shape, -1)),
    }
    coords = {
        "chain": range(chains),
        "draw": range(draws),
        "region": np.array([history.series.region], dtype=object),
        "week": range(1, WEEKS_AHEAD + 1),
    }
    return xr.Dataset(variables, coords), normal


def _r_squared(predictor: GrowthPredictor, region: str) -> float:
    """Return the share of the reports' variance that one-step-ahead forecasts explain."""
    observed = predictor.observations(region, "").observed
    if observed.size < 2 or not observed.var():
        return np.nan
    residuals = observed - predictor.expected_reports(region, "")[:, 0]
    return float(1 - np.mean(residuals**2) / observed.var())
