"""The autoregression: its settings and priors, and how it is simulated, fitted and described."""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.core.cautions import Check
from bayesepi.core.fitted import Fitted
from bayesepi.core.long_series import LATENESS, STEADIED_CHECKS, check_days
from bayesepi.core.model import Estimation, Model
from bayesepi.core.predictor import Predictor
from bayesepi.core.quantities import PosteriorDraws, run_of
from bayesepi.core.settings import checked_dates, checked_priors
from bayesepi.counts.dataset import choose_signal
from bayesepi.errors import InputError, check_known, counted, listing
from bayesepi.inference import pymc_sampler
from bayesepi.inference.sampling import LAPLACE, PYMC, Sampling, Solved
from bayesepi.inference.threads import Job
from bayesepi.models.autoregression import laplace, terms
from bayesepi.models.autoregression.panel import angle, panels
from bayesepi.models.autoregression.predictor import AutoregressionPredictor
from bayesepi.models.autoregression.regression import Regression
from bayesepi.probability.priors import Prior
from bayesepi.seeds import stream

DEFAULT_PRIORS = {
    "constant_noise": Prior.around(0.02, 1),
    "relative_noise": Prior.around(0.03, 1),
    "counting_noise": Prior.around(1, 0.5),
}
POOLED_PRIORS = {"shock_sd": Prior.around(0.02, 1), "region_sd": Prior.around(0.4, 0.5)}
_MEANINGS = {
    "coefficient": "how far a term moves the next change in level",
    "constant_noise": "the part of a change's noise that is the same at any level",
    "relative_noise": "the part that grows with the level",
    "counting_noise": "the part from counting, as a multiple of Poisson noise",
    "shock_sd": "the shock that all regions share, as a share of their levels",
    "region_scale": "the region's noise, as a multiple of the usual",
    "region_sd": "how far regions differ in that, on the log scale",
}
# With fewer changes than this, over all regions, the fit gets the warning `short-history`.
_MIN_CHANGES = 20
# What `simulate` needs of each signal.
STATE = ("coefficient", "recent", "mean_count", "mean_level")


def _short_history(fit: Fitted, region: str) -> str | None:
    """Return the number of past changes in words if it is too few to learn from, or else None."""
    if not isinstance(fit.heaviest.model, Autoregression):
        return None
    steps = fit.heaviest.predictor.observations(region, fit.signal).days.size
    return counted(steps, "change") if steps * len(fit.regions) < _MIN_CHANGES else None


def _in_pymc(
    regression: Regression, seed: int, sampling: Sampling, stop: threading.Event
) -> Solved:
    """Sample the exact posterior with PyMC, from chains that start near the Laplace mode."""
    point = laplace.estimate(regression)
    start = {str(name): values.values for name, values in point.items()}
    solved = pymc_sampler.sample(regression.graph(), sampling, stream(seed, PYMC), start)
    drawn = {str(name): draws.values for name, draws in solved.posterior.items()}
    return solved._replace(posterior=regression.labelled(drawn), point=point).by_region()


@dataclass(frozen=True, kw_only=True)
class Autoregression(Model):
    """Each week's change in the fourth root of the counts, regressed on the weeks before.

    Regions share the coefficients. Three or more also share a weekly shock, and each then has its
    own scale of heavy-tailed noise. Counts of periods longer than a day are modelled by period.

    Parameters
    ----------
    indicators
        Other signals that run ahead of the one forecast. By default `cases`, if it is another.
    seasonal
        Whether to have yearly harmonics. By default, if there are 18 months of counts.
    days
        The latest days to fit.
    priors
        A `Prior`, a 95% range or a fixed number, by name: `constant_noise`, `relative_noise`,
        `counting_noise`, and with three regions or more, `shock_sd` and `region_sd`.
    engine
        "laplace", an approximation; or "pymc", for `pymc.sample` on `build`, which is far slower.

    Examples
    --------
    >>> model = be.models.Autoregression(seasonal=False, priors={"counting_noise": 1})
    >>> model.describes_wave
    False
    """

    name = "autoregression"
    hidden = r"indicator\d+_.*|recent"
    title = "autoregression"
    describes_wave = False
    takes_indicators = True
    meanings = _MEANINGS
    checks = STEADIED_CHECKS | {
        "short-history": Check(
            _short_history,
            "The autoregression has too few past changes to learn from, so it leans on its priors",
            "Give a longer series or more regions, or use --model renewal.",
        )
    }

    indicators: Sequence[str] | None = None
    seasonal: bool | None = None
    days: int = 1100
    priors: Mapping[str, Any] = field(default_factory=dict)
    engine: str = LAPLACE

    def __post_init__(self) -> None:
        check_known(f"engine of the {self.title}", [self.engine], (LAPLACE, PYMC))
        if self.indicators is not None:
            names = [self.indicators] if isinstance(self.indicators, str) else self.indicators
            self._set(indicators=tuple(dict.fromkeys(names)))
        check_days(self.days)
        known = DEFAULT_PRIORS | POOLED_PRIORS
        self._set(priors=checked_priors(self.priors, known, self.title, positive=DEFAULT_PRIORS))

    @property
    def engine_name(self) -> str:
        return self.engine

    @property
    def leading(self) -> tuple[str, ...]:
        return tuple(self.indicators or ())

    def signals_in(self, counts: xr.Dataset, signal: str | None = None) -> tuple[str, ...]:
        """Return the main signal, followed by the indicators that help to forecast it.

        If no indicators are set, `cases` is one, provided the table has it and it is not the main
        signal. A signal cannot be its own indicator.
        """
        others = [name for name in counts.data_vars if name not in self.leading]
        if signal in self.leading:
            raise InputError(f"{signal} cannot lead itself. Take it out of --indicators.")
        if self.leading and not others:
            raise InputError(
                f"{listing(self.leading)} cannot lead itself. Give another signal too."
            )
        main = choose_signal(counts[others], signal)
        if self.indicators is None:
            return (main, "cases") if "cases" in counts and main != "cases" else (main,)
        return (main, *(choose_signal(counts, name) for name in self.indicators))

    def settled(self, counts: xr.Dataset) -> Self:
        """Return the model with every signal of `counts` after the first as its indicators."""
        return replace(self, indicators=list(map(str, counts.data_vars))[1:])

    def fitted_from(self, counts: xr.Dataset) -> Any:
        dates = counts.indexes["date"]
        return max(dates[0], dates[-1] - pd.Timedelta(days=self.days - 1))

    def assumptions(self, counts: xr.Dataset) -> list[str]:
        """Describe the regression's terms for these counts, and its noise, for the report."""
        main = self._regression(counts).panels[0]
        used = ["its last three changes", "its distance from its mean"]
        used += ["the median growth and level of all regions"] if main.pooled else []
        used += ["the time of year"] if main.seasonal else []
        used += [f"recent {name}" for name in self.leading]
        return [
            f"An autoregression predicts each {main.step.adjective} change in the fourth root of "
            f"{main.name} from {', '.join(used[:-1])} and {used[-1]}. Its noise is Student-t with "
            f"{terms.NU} degrees of freedom, and larger for small counts.",
            *(["Regions share the coefficients and a shock at each step."] if main.pooled else []),
            LATENESS,
        ]

    def specification(self, counts: xr.Dataset) -> list[str]:
        return [*self.assumptions(counts), "Its coefficients have Normal priors about zero."]

    def simulate(self, parameters: Mapping[Any, Any], dates: Any) -> xr.Dataset:
        """The counts of the next steps, one a date, with no noise.

        Parameters
        ----------
        parameters, dates
            An estimate, which holds each term's `coefficient` and each region's `recent` counts,
            `mean_count` and `mean_level`; and the last date of each step.
        """
        index = checked_dates(dates)
        walkers = []
        indicators = self.leading or (["cases"] if "indicator1_recent" in parameters else [])
        for at, name in enumerate(("", *indicators)):
            keys = [terms.prefix(at) + key for key in STATE]
            if missing := [k for k in keys if not isinstance(parameters.get(k), xr.DataArray)]:
                raise InputError(f"The autoregression needs {listing(missing)}, as in an estimate.")
            coefficients, recent, *scale = (parameters[key].values for key in keys)
            levels = terms.to_level(np.atleast_2d(recent), np.atleast_1d(scale[0]))[None]
            p = {"coefficient": coefficients[None]}
            walkers.append(terms.Walker(name, levels, terms.Scale(*np.atleast_1d(*scale)), p))
        seasonal = "sine 1" in parameters["coefficient"].indexes["term"]
        pooled = "common level" in parameters["coefficient"].indexes["term"]
        if pooled != (walkers[0].scale.mean.size >= terms.MIN_POOLED_REGIONS):
            raise InputError("The terms are of several regions. Give the whole estimate.")
        seasons = list(angle(index)) if seasonal else [None] * index.size
        levels = terms.walk(walkers, seasons, None)
        regions = np.atleast_1d(parameters["recent"]["region"].values)
        counts = terms.to_count(levels[0], walkers[0].scale.mean)
        return run_of(xr.DataArray(counts, {"region": regions, "date": index}))

    def _regression(self, counts: xr.Dataset) -> Regression:
        """Set up the regression of `counts`: the main signal, and then its indicators."""
        by_signal = panels(counts, self.days, self.seasonal)
        defaults = DEFAULT_PRIORS | POOLED_PRIORS if by_signal[0].pooled else DEFAULT_PRIORS
        return Regression(by_signal, {k: self.priors.get(k, v) for k, v in defaults.items()})

    def graph(self, counts: xr.Dataset, horizon: int = 0) -> Any:
        return self._regression(counts).graph()

    def prior_draws(self, counts: xr.Dataset, count: int, rng: np.random.Generator) -> xr.Dataset:
        return self._regression(counts).prior_draws(count, rng)

    def point_estimate(self, counts: xr.Dataset, how: Estimation) -> xr.Dataset:
        return laplace.estimate(self._regression(counts))

    def jobs(self, counts: xr.Dataset, seed: int, sampling: Sampling) -> list[Job[Solved]]:
        """Return a single job, because the regions are pooled."""
        solve = _in_pymc if self.engine == PYMC else laplace.solve
        return [partial(solve, self._regression(counts), seed, sampling)]

    def predictor(
        self, counts: xr.Dataset, draws: PosteriorDraws, convergence: xr.Dataset | None = None
    ) -> Predictor:
        return AutoregressionPredictor(self._regression(counts), draws.whole())
