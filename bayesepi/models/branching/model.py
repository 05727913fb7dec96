"""The branching family: how the model is simulated, sampled and described."""

import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.core import delays, generation
from bayesepi.core.cautions import Check
from bayesepi.core.fitted import Fitted
from bayesepi.core.model import Estimation
from bayesepi.core.predictor import Predictor
from bayesepi.core.quantities import PosteriorDraws, run_of
from bayesepi.core.settings import checked_dates
from bayesepi.core.streams import description
from bayesepi.core.streams.simulation import on_every_day
from bayesepi.core.validation import over_all_regions
from bayesepi.core.waves import posterior_medians
from bayesepi.counts.imports import is_imported
from bayesepi.counts.series import Series
from bayesepi.errors import InputError
from bayesepi.inference.sampling import Sampling, Solved
from bayesepi.models.branching import findings, process, specification
from bayesepi.models.branching.checks import BRANCHING_CHECKS
from bayesepi.models.branching.coordinates import BranchingCoordinates
from bayesepi.models.branching.joint import INFECTIOUSNESS, BranchingJoint, branching_joints
from bayesepi.models.branching.paths import BranchingPaths
from bayesepi.models.branching.predictor import BranchingPredictor, FromIndexCases
from bayesepi.models.branching.settings import BranchingSettings
from bayesepi.seeds import stream

_MEANINGS = {
    "R": "the mean number of cases that one case causes, before any effects",
    "k": "the dispersion of those offspring: the smaller, the more superspreading",
    "Rt": "the mean number of cases that one case causes, at the date's transmission",
    "long_run_R": "the value towards which a walk of Rt is drawn",
    "Rt_sd": "the typical weekly step in the log of Rt",
    "introductions": "cases a day whose infector is outside the counts",
    "earlier_cases": "such cases a day at the start, from infectors before the first report",
    "generation_interval_mean": "the mean days from one case to the next",
    "generation_interval_sd": "the standard deviation of those days",
    "reported_share": "the share of cases that is reported",
    "probability_over": "the probability that no further case will occur or be reported",
    "over_95_date": "the day on which that reaches 95%, if no case is reported before",
    "over_99_date": "the day on which it reaches 99%",
    "probability_large": "the probability of a large outbreak: large_outbreak further cases",
    "further_cases": "the cases that are still to be reported before the outbreak ends",
    "end_date": "the day after the last case",
    INFECTIOUSNESS: "how infectious a date's cases were, as a multiple of the average case",
}
_FOR_AN_ESTIMATE = Sampling(draws=250)


@dataclass(frozen=True, kw_only=True)
class Branching(BranchingSettings):
    """A small outbreak, in which each case causes a negative binomial number of further cases.

    It gives R, the dispersion k, forecasts in whole cases, the final size, and the probabilities
    that the outbreak is over and that it becomes large. Nobody becomes immune in it.

    Parameters
    ----------
    generation_interval
        From one case's date to the next's: a gamma's (mean, standard deviation) in days, each
        perhaps a 95% range; the chances of 0, 1, 2… days; or what `fit_delay` returns. By default
        it is the disease's, or that of a line list's infectors, or else (8, 6).
    offspring
        "negative-binomial", or "poisson" for no superspreading.
    transmission, damping
        "constant", "random-walk", or the dates on which it changes. A walk starts from R, and
        each week keeps the share `damping` of its log distance from `long_run_R`, which is 1.
    measures, covariates, effects, reporting_delay
        What acts on transmission, and the delay from an infection to the date of its case.
    signals, indicators, streams, death_delay
        As for `Renewal`. The first signal is the cases, and the others follow them.
    longest_incubation
        In days, for the rule of two maximum incubation periods.
    large_outbreak
        The further cases that make an outbreak large.
    noise, weekday
        "negative-binomial" lets days differ for reasons of reporting, and "poisson" does not.
    days, engine
        The latest days to fit, and "nuts" or "pymc".
    priors
        A `Prior`, a 95% range or a fixed number, by name: `R`, `k`, `reported_share` (which is 1 by
        default), `introductions`, `earlier_cases`, `Rt_sd`, `long_run_R`, `dispersion`,
        `case_fatality`, and those of the streams and the effects.

    Examples
    --------
    >>> dates = pd.date_range("2024-03-01", periods=40)
    >>> cases = pd.DataFrame({"date": dates, "cases": [1, 0, 0, 0, 2, 1, 0, 0, 1] + [0] * 31})
    >>> ended = be.fit(cases, be.models.Branching(generation_interval=(5, 2)), seed=1)
    >>> round(float(ended.posterior["probability_over"].mean()), 2)
    1.0
    """

    predictor_of = BranchingPredictor
    paths_of = BranchingPaths
    reparameterisation = BranchingCoordinates
    estimators = ("posterior-median",)
    jobs_estimate = True
    sees_weeks_ahead = True
    starts_at_first_case = False
    hidden = f"{INFECTIOUSNESS}|r_squared"
    nuisance = "introductions|earlier_cases|generation_interval_.*|Rt_sd"

    def joints(self, counts: xr.Dataset, *, together: bool = False) -> list[BranchingJoint]:
        return branching_joints(self, counts)

    def usual_draws(self, counts: xr.Dataset) -> int:
        return Sampling.draws // 2

    def completed(self, joint: Any, posterior: xr.Dataset, seed: int | None) -> xr.Dataset:
        unknowns = {str(name): draws.values for name, draws in posterior.items()}
        implied = joint.parameters.labelled(joint.implied(unknowns, seed))
        return super().completed(joint, posterior.assign(implied), seed)

    def solve(self, joint: Any, seed: int, sampling: Sampling, stop: threading.Event) -> Solved:
        solved = super().solve(joint, seed, sampling, stop)
        regions = xr.ones_like(solved.posterior["region"], dtype=bool)
        point = posterior_medians(solved.posterior.drop_dims("case_date", errors="ignore"))
        # Each day's mean is of the reports before it, so no R² would be comparable with a curve's.
        notes = regions.astype(str).copy(data=[""] * regions.size)
        return solved._replace(
            point=point.assign(r_squared=regions * np.nan, stable=regions, note=notes)
        )

    def point_estimate(self, counts: xr.Dataset, how: Estimation) -> xr.Dataset:
        """The posterior medians."""
        solved = (job(threading.Event()) for job in self.jobs(counts, 0, _FOR_AN_ESTIMATE))
        return over_all_regions([one.point for one in solved if one.point is not None], counts)

    def prior_predictor(
        self, counts: xr.Dataset, count: int, seed: int
    ) -> tuple[xr.Dataset, Predictor]:
        prior = self.prior_draws(counts, count, stream(seed, "prior"))
        return prior, FromIndexCases(self.joints(counts), PosteriorDraws(prior))

    def simulate(self, parameters: Mapping[Any, Any], dates: Any) -> xr.Dataset:
        """The expected cases a day, with no chance in them and no effects.

        Parameters
        ----------
        parameters, dates
            `R` is a number, or one for each date. `index_cases` fall on the first date, and are 1
            by default. The serial interval is the model's, at the medians of any priors.
        """
        index = checked_dates(dates)
        if "R" not in parameters:
            raise InputError("The branching model needs R.")
        r, first = xr.broadcast(
            on_every_day(parameters["R"], index), xr.DataArray(parameters.get("index_cases", 1.0))
        )
        r, first = r.transpose("date", ...), first.transpose("date", ...)
        fixed = generation.fixed(self.interval)
        by_day = r.values.reshape(len(r), -1)
        pmf = np.tile(delays.chances(fixed, same_day=False)[:, None], by_day.shape[1])
        none, past = np.zeros(len(r)), first.values[:1].reshape(1, -1)
        new = process.mean_run(process.Offspring(by_day, pmf, none), past, none, none)
        new[:1] = past
        return run_of(r.copy(data=new.reshape(r.shape))).sel(date=index)

    def estimated_counts(self, fit: Fitted, series: Series, signal: str, until: Any) -> None:
        """None, since no one curve stands for a course that chance decides."""

    # What results say of it.

    @property
    def meanings(self) -> Mapping[str, str]:
        of_streams = self.stream_names(self.streams).meanings(self.streams)
        return of_streams | _MEANINGS | self.effect_meanings

    @property
    def checks(self) -> Mapping[str, Check]:
        return BRANCHING_CHECKS

    @property
    def tables(self) -> Mapping[str, Callable[..., pd.DataFrame]]:
        return {"over": findings.over_table}

    def outbreak_answers(self, fit: Fitted, region: str) -> list[str]:
        return findings.opening(fit, self, region)

    def remarks(self, fit: Fitted, region: str) -> list[str]:
        return description.remarks(fit, self, region)

    def notices(self, counts: xr.Dataset, signals: Sequence[str]) -> list[str]:
        said = description.notices(self, counts, signals)
        for name in (
            one for one in counts if is_imported(one) and one not in (*signals, *self.leading)
        ):
            said.append(
                f"{name} is not used, as {signals[0]} may include those cases. If it does not, "
                "head it 'local', so that they count."
            )
        return (
            said + specification.on_tracing(self, counts[signals[0]]) + self.effect_notices(counts)
        )

    @property
    def rt_basis(self) -> str:
        return f"R and Rt assume {specification.interval_in_words(self)}."

    def assumptions(self, counts: xr.Dataset) -> list[str]:
        return specification.assumptions(self, counts)

    def specification(self, counts: xr.Dataset) -> list[str]:
        return specification.in_full(self, counts)

    @property
    def references(self) -> tuple[str, ...]:
        return ("lloydsmith2005superspreading", *super().references)
