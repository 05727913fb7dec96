"""The learned model: its settings, and how it is fitted and described."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from scipy import special

from bayesepi.arrays import Array
from bayesepi.core import statements
from bayesepi.core.diseases import Disease
from bayesepi.core.long_series import LATENESS, SERIES_CHECKS, STEADIED_CHECKS
from bayesepi.core.model import Estimation
from bayesepi.core.predictor import Predictor
from bayesepi.core.quantities import PosteriorDraws, run_of
from bayesepi.core.settings import checked_dates
from bayesepi.counts.dataset import choose_signal, fingerprint, period_of
from bayesepi.counts.datasets import open_source
from bayesepi.counts.options import ReadOptions
from bayesepi.counts.read import announce
from bayesepi.errors import InputError, about, check_known, listing
from bayesepi.inference.sampling import LAPLACE, Sampling, Solved
from bayesepi.inference.threads import Job
from bayesepi.models.any_indicator import TakesAnyIndicator
from bayesepi.models.autoregression.panel import Panel, panels
from bayesepi.models.bridge.excess import EXCESS_TERMS, excess
from bayesepi.models.bridge.indicator import with_indicators
from bayesepi.models.bridge.pair import pair_of, recent_faults
from bayesepi.models.learned import updating
from bayesepi.models.learned.experience import AHEAD, EDITIONS
from bayesepi.models.learned.features import CALENDARS, LearnedState, to_count
from bayesepi.models.learned.predictor import LearnedPredictor, run
from bayesepi.models.learned.updating import TERMS, LikelihoodStatistics
from bayesepi.seeds import stream

# The most days that are used: three years of the counts, and twenty of a related history.
_DAYS = 1100
_HISTORY_DAYS = 7300
# The power on a related series' likelihood, relative to that of the counts themselves.
_HISTORY_WEIGHT = 0.5
# A less probable calendar is dropped, which saves running the networks for it.
_MIN_CALENDAR_PROBABILITY = 0.01
_SEASONS = {
    "none": "no seasons",
    "north": "northern winters and holidays",
    "south": "southern winters",
}
_MEANINGS = {
    "coefficient": "how far the counts correct what was learnt, by week ahead and term",
    "indicator_coefficient": "how far an indicator's excess moves the forecast, by week ahead",
    "noise_factor": "the noise, as a multiple of what was learnt",
    "calendar_chance": "the probability of each calendar",
}


class _Update(NamedTuple):
    """The result of updating the networks' forecasts with the counts and any history.

    `lessons` holds the likelihood's statistics, `calendar_pmf` each calendar's posterior
    probability, and `excess` the indicators' covariates over (week, region, term).
    """

    panel: Panel
    lessons: LikelihoodStatistics
    calendar_pmf: Array
    excess: Array


# The last update, which the choice of a model, its fit and its forecast all ask for.
_LATEST: dict[tuple[str, str], _Update] = {}


def _panel(counts: xr.Dataset, days: int = _DAYS) -> Panel:
    """Return the first signal's weekly panel, and refuse counts that are not daily or weekly."""
    if period_of(counts) not in (1, 7):
        raise InputError(
            "The learned model knows daily and weekly counts, and these are "
            f"{period_of(counts).adjective}. Use --model autoregression."
        )
    return panels(counts, days, None)[0]


def _excess(counts: xr.Dataset, panel: Panel) -> Array:
    """Return each indicator's recent rise above the counts, over (week, region, term)."""
    main, *others = counts.data_vars
    labels = {"date": panel.dates, "region": list(panel.steady)}
    each = [excess(pair_of(counts[[main, name]])).reindex(labels, fill_value=0) for name in others]
    return np.concatenate([np.zeros((*panel.counts.T.shape, 0)), *each], axis=-1)


@dataclass(frozen=True, kw_only=True)
class Learned(TakesAnyIndicator):
    """The next four weeks as past epidemics went on from a like state, updated by the counts.

    Parameters
    ----------
    seasonal
        The prior probability that the disease comes in winter waves, as influenza does.
    regular
        How far each year's wave is expected to keep the last one's timing, from 0 to 1.
    calendar
        "north", "south" or "none", if you know which seasons the place has. By default the counts
        decide.
    history
        Related series to learn from, as `read_counts` takes them. Only what they teach is kept.
    edition
        Which of the bundled trainings to use.
    indicators
        Signals of any kind that give a second opinion on the latest counts.

    Examples
    --------
    >>> be.models.Learned(calendar="south").describes_wave
    False
    """

    name = "learned"
    hidden = "calendar_chance|(indicator_)?coefficient|roots|record|age|fresh|excess"
    describes_wave = False
    engine_name = LAPLACE
    meanings = _MEANINGS
    checks = SERIES_CHECKS | {"set-aside": STEADIED_CHECKS["set-aside"]}

    seasonal: float = 0.3
    regular: float = 0.3
    calendar: str | None = None
    history: Any = None
    edition: str = EDITIONS[-1]
    indicators: Sequence[str] = ()

    def __post_init__(self) -> None:
        names = [self.indicators] if isinstance(self.indicators, str) else self.indicators
        self._set(indicators=tuple(names))
        for name, value in (("seasonal", self.seasonal), ("regular", self.regular)):
            if not (isinstance(value, Real) and 0 <= value <= 1):
                raise InputError(f"{name} is {value!r}, but must be from 0 to 1.")
        check_known("--calendar value", [self.calendar] if self.calendar else [], CALENDARS)
        check_known("edition", [self.edition], EDITIONS)
        # A mapping is a history that has already been reduced to its statistics. A Dataset is a
        # mapping too, but holds counts.
        is_reduced = isinstance(self.history, Mapping) and not isinstance(self.history, xr.Dataset)
        if self.history is not None and not is_reduced:
            counts = announce(*open_source(self.history, ReadOptions()))
            with about("--history"):
                panel = _panel(counts[[choose_signal(counts)]], _HISTORY_DAYS)
            statistics = updating.lessons(panel, self._source, self._log_prior)
            saved = {name: part.tolist() for name, part in statistics._asdict().items()}
            self._set(history=saved | {"until": f"{panel.dates[-1]:%Y-%m-%d}"})

    @property
    def learnt_until(self) -> str:
        return str(self.history["until"]) if self.history else ""

    @property
    def takes_indicators(self) -> bool:
        return bool(self.indicators)

    @property
    def leading(self) -> tuple[str, ...]:
        return tuple(self.indicators)

    def signals_in(self, counts: xr.Dataset, signal: str | None = None) -> tuple[str, ...]:
        return with_indicators(counts, signal, self.leading)

    def settled(self, counts: xr.Dataset) -> Self:
        names = tuple(map(str, counts.data_vars))[1:]
        return replace(self, indicators=names) if self.indicators else self

    def notices(self, counts: xr.Dataset, signals: Sequence[str]) -> list[str]:
        return recent_faults(self.as_fitted(counts[list(signals)])) if self.indicators else []

    @property
    def _source(self) -> updating.NetworkSettings:
        return updating.NetworkSettings(self.edition, self.regular)

    @property
    def _log_prior(self) -> Array:
        """The log prior probability of each of `CALENDARS`."""
        calendar_pmf = [1 - self.seasonal, self.seasonal / 2, self.seasonal / 2]
        with np.errstate(divide="ignore"):
            return np.log(
                np.equal(CALENDARS, self.calendar) * 1.0 if self.calendar else calendar_pmf
            )

    def _updated(self, counts: xr.Dataset) -> _Update:
        """Return the update for these counts, from the cache if it is the latest one."""
        key = fingerprint(counts), self.to_json()
        if (update := _LATEST.get(key)) is None:
            update = self._compute_update(counts)
            _LATEST.clear()
            _LATEST[key] = update
        return update

    def _compute_update(self, counts: xr.Dataset) -> _Update:
        """Weigh the calendars, and sum the likelihood's statistics of the counts and history."""
        panel = _panel(counts[list(counts.data_vars)[:1]])
        of_indicators = _excess(counts, panel)
        past = (
            LikelihoodStatistics(*(np.array(self.history[k]) for k in LikelihoodStatistics._fields))
            if self.history
            else None
        )
        log_prior = self._log_prior + (_HISTORY_WEIGHT * past.calendars if past else 0)
        statistics = updating.lessons(panel, self._source, log_prior, of_indicators)
        calendar_pmf = special.softmax(log_prior + statistics.calendars)
        calendar_pmf[calendar_pmf < _MIN_CALENDAR_PROBABILITY] = 0
        return _Update(
            panel,
            statistics.plus(past, _HISTORY_WEIGHT),
            calendar_pmf / calendar_pmf.sum(),
            of_indicators,
        )

    def for_disease(self, disease: Disease) -> Self:
        return self._unless_set(seasonal=disease.seasonal, regular=disease.regular)

    def fitted_from(self, counts: xr.Dataset) -> Any:
        dates = counts.indexes["date"]
        return max(dates[0], dates[-1] - np.timedelta64(_DAYS - 1, "D"))

    def calendar_chances(self, counts: xr.Dataset) -> dict[str, float]:
        """The posterior probability of each calendar.

        Parameters
        ----------
        counts
            Those of one signal.
        """
        return dict(zip(CALENDARS, self._updated(counts).calendar_pmf.tolist(), strict=True))

    def assumptions(self, counts: xr.Dataset) -> list[str]:
        """Describe what the model learnt from, any indicators and the seasons, for the report."""
        each = (
            f"{_SEASONS[name]} {p:.0%}" for name, p in self.calendar_chances(counts).items() if p
        )
        learnt = (
            "The learned model forecasts the next four weeks as past epidemics went on from a like "
            "state: influenza in US states, COVID-19 in 2020, and simulations. That is then "
            f"adjusted to these counts' own past{' and the history' if self.history else ''}."
        )
        if self.indicators:
            learnt += (
                f" It is also moved towards {listing(self.indicators)}, where that has lately "
                "risen or fallen by more than the counts."
            )
        return [
            learnt,
            f"The chances of each kind of season here are: {listing(each)}. --calendar sets them.",
            LATENESS,
        ]

    def specification(self, counts: xr.Dataset) -> list[str]:
        """Describe the model, its training, its calendar and any history, for a paper's methods."""
        learnt, seasons, lateness = self.assumptions(counts)
        place = f"The calendar is set to “{self.calendar}”." if self.calendar else ""
        history = f"The history ends on {self.learnt_until} ({statements.checksum(self.history)})."
        sentences = [
            learnt,
            f"Its training is edition {self.edition}. A priori, winter waves have a probability of "
            f"{self.seasonal:g}, and keep their timing to a degree of {self.regular:g}.",
            place or seasons.removesuffix(" --calendar sets them."),
        ]
        return [*sentences, *([history] if self.history else []), lateness]

    def simulate(self, parameters: Mapping[Any, Any], dates: Any) -> xr.Dataset:
        """The median counts of the next weeks, one a date.

        Parameters
        ----------
        parameters, dates
            An estimate, and the last date of each week.
        """
        index = checked_dates(dates)
        needed = ["coefficient", "calendar_chance", *LearnedState._fields]
        needed += ("indicator_coefficient", "excess") if self.indicators else ()
        if missing := [k for k in needed if not isinstance(parameters.get(k), xr.DataArray)]:
            raise InputError(f"The learned model needs {listing(missing)}, as in an estimate.")
        p = {name: parameters[name].values[None] for name in needed}
        state = LearnedState(*(p[name] for name in LearnedState._fields))
        last = index[0] - np.timedelta64(7, "D")
        latest = p.get("excess", np.zeros((1, 0)))[0]
        roots = run(state, last, index.size, p, self._source, None, latest)
        coords = {"region": parameters["roots"]["region"].values, "date": index}
        return run_of(xr.DataArray(to_count(roots[0]), coords))

    def graph(self, counts: xr.Dataset, horizon: int = 0) -> Any:
        """Raise `InputError`, since the learned model has no single likelihood to build."""
        raise InputError(
            "The learned model is updated by overlapping forecasts, and not by one likelihood, so "
            "it has no PyMC model. Build 'autoregression' instead."
        )

    def point_estimate(self, counts: xr.Dataset, how: Estimation) -> xr.Dataset:
        """Return the posterior mode, with each region's latest state."""
        panel, statistics, calendar_pmf, of_indicators = self._updated(counts)
        state = updating.states(panel)
        noise = np.exp(statistics.log_noise()[0])
        point = self._labelled(panel, (), statistics.correction()[0], noise, calendar_pmf)
        if self.indicators:
            point["excess"] = ("region", "indicator_term"), of_indicators[-1]
        latest = {k: (("region", "week")[: v.ndim - 1], v[-1]) for k, v in state._asdict().items()}
        regions = len(panel.steady)
        return point.assign(latest).assign(
            stable=("region", [True] * regions), note=("region", [""] * regions)
        )

    def jobs(self, counts: xr.Dataset, seed: int, sampling: Sampling) -> list[Job[Solved]]:
        """Return a single job, because the regions are pooled."""

        def solve(stop: object) -> Solved:
            rng = stream(seed, self.name)
            shape = (sampling.chains, sampling.draws)
            panel, statistics, calendar_pmf, _ = self._updated(counts)
            mean, cholesky = statistics.correction()
            # The weeks ahead share their deviates, so that a draw's path is smooth.
            deviates = rng.standard_normal((*shape, mean.shape[1]))
            coefficients = mean + np.einsum("hij,cdj->cdhi", cholesky, deviates)
            noise = rng.lognormal(*statistics.log_noise(), shape)
            calendar_pmf = np.tile(calendar_pmf, (*shape, 1))
            return Solved.independent(
                self._labelled(panel, ("chain", "draw"), coefficients, noise, calendar_pmf)
            )

        return [solve]

    def predictor(
        self, counts: xr.Dataset, draws: PosteriorDraws, convergence: xr.Dataset | None = None
    ) -> Predictor:
        update = self._updated(counts)
        return LearnedPredictor(update.panel, draws.whole(), self._source, update.excess)

    def _labelled(
        self,
        panel: Panel,
        dims: tuple[str, ...],
        coefficients: Array,
        noise: Array,
        calendar_pmf: Array,
    ) -> xr.Dataset:
        """Label the parameters, whose leading axes are `dims`, as a Dataset."""
        of_counts, of_indicators = np.split(coefficients, [len(TERMS)], axis=-1)
        variables = {
            "coefficient": ((*dims, "ahead", "term"), of_counts),
            "noise_factor": (dims, noise),
            "calendar_chance": ((*dims, "calendar"), calendar_pmf),
        }
        coords = {
            "ahead": AHEAD,
            "term": list(TERMS),
            "calendar": list(CALENDARS),
            "region": np.array(list(panel.steady), object),
        }
        if self.indicators:
            variables["indicator_coefficient"] = (*dims, "ahead", "indicator_term"), of_indicators
            coords["indicator_term"] = [
                f"{term} of {name}" for name in self.indicators for term in EXCESS_TERMS
            ]
        sizes = zip(dims, np.shape(noise), strict=True)
        return xr.Dataset(variables, coords | {dim: range(size) for dim, size in sizes})


def past_medians(model: Learned, counts: xr.Dataset) -> xr.DataArray:
    """Return the median counts forecast from each past week, over (date, region, ahead).

    They leave out the linear correction, which has been fitted to their outcomes.
    """
    panel, _, calendar_pmf, _ = model._updated(counts)
    state = updating.states(panel)
    each = updating.by_calendar(state, panel.dates, model._source, calendar_pmf)
    changes = state.record[..., None] * updating.averaged(each, calendar_pmf).median
    coords = {"date": panel.dates, "region": list(panel.steady), "ahead": AHEAD}
    return xr.DataArray(to_count(state.roots[..., -1:] + changes), coords)
