"""The branching model's joint distribution of parameters and counts.

One joint covers one region, or all the regions if they share effects. The expected cases are

    Λ[t] = introductions[t] + R[t] Σ_s g[s] (infectiousness + hidden Λ)[t − s]

where g is the serial interval's pmf and hidden[t] the share of day t's cases that spreads
unreported. The reported cases' infectiousness is an unknown for each date that has any. Given
those, the days' counts are independent, so with daily counts and full reporting the likelihood is
exact.

In the methods, `p` holds the parameters by name, `xp` is NumPy's or PyTensor's algebra, and `days`
is a number of the process's days, which may run past the counts. `at` chooses some of the regions,
and `p` then holds the parameters of those alone.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bayesepi.arrays import Array, Tensor
from bayesepi.core import delays, generation, severity, uncertain_delays
from bayesepi.core.effects.total import EffectSum
from bayesepi.core.joint import Joint
from bayesepi.core.streams import priors as stream_priors
from bayesepi.core.uncertain_delays import EstimatedGamma
from bayesepi.models.branching import process
from bayesepi.models.branching.data import Layout, Outbreak
from bayesepi.models.branching.names import INFECTIOUSNESS, LONG_RUN_R, REPORTED_SHARE
from bayesepi.probability.algebra import NUMPY, Algebra, joined
from bayesepi.probability.parameters import Labelled, Parameters, Values
from bayesepi.probability.priors import Prior, Setting
from bayesepi.seeds import stream
from bayesepi.solvers import branching

if TYPE_CHECKING:
    from bayesepi.models.branching.model import Branching

# Each region has its own value of these, even where the regions are fitted together.
_REGIONAL = ("R", "introductions", "earlier_cases")
# The sd of the log of an ascertainment, about the value that suits the counts.
_ASCERTAINMENT_LOG_SD = 1.5
# Added to the cases a day that further signals follow, so that a stray death or sample is possible.
_STRAY_CASES = 1e-3


class BranchingJoint(Joint["Branching"]):
    """The priors and the expected reports of the branching process, for one or more regions.

    k is the dispersion of a case's negative binomial number of offspring: the smaller it is, the
    more superspreading. Regions that are fitted together share k, the serial interval, their
    effects and their noise. The priors of shared parameters are those of the first region.

    Attributes
    ----------
    layout, observation
        The days and dates of the fit, and its streams, which say how each signal (such as deaths)
        follows the cases.
    outbreaks
        Each region's data. Its `rows` hold the reports of each signal, and its arrays are by day:
        `local` and `imported` are the reported cases, and `cases` is their sum; `share_in` is the
        share of the day's eventual report that has arrived; `report_start` and `report_end` bound
        that report; and `first_report` marks the first report with cases, the index cases.
    settings
        For each region, the prior or fixed value of each scalar parameter.
    effects
        The terms that sum to the log of the factor on R, including any random walk.
    interval
        The serial interval, which is fixed, or a gamma with priors.
    """

    def __init__(self, layout: Layout, outbreaks: Sequence[Outbreak]) -> None:
        self.layout = layout
        self.observation = layout.observation
        self.outbreaks = outbreaks
        model = layout.model
        rows = [row for outbreak in outbreaks for row in outbreak.rows]
        super().__init__(model, rows, layout.days)
        self.settings = [model.with_own_priors(self._default_priors(one)) for one in outbreaks]
        shared = {k: v for k, v in self.settings[0].items() if not self._is_regional(k)}
        self.settings = [{**regional, **shared} for regional in self.settings]
        self.effects = EffectSum(
            model.all_effects, self.regions, layout.dates[-1], layout.walk, self.settings[0]
        )
        self.interval = model.interval

    @property
    def delay(self) -> None:
        """No reporting delay is applied, since the process dates its cases as the counts do."""

    # Parameters and priors.

    def _default_priors(self, outbreak: Outbreak) -> dict[str, Setting]:
        """One region's default priors for the process, the effects, the streams and the noise.

        The first week's cases a day scale the prior of `earlier_cases`. A signal's ascertainment is
        centred on the value that matches it to the cases. Its largest report scales the prior of
        any Gaussian noise.
        """
        first_week = outbreak.cases[np.argmax(outbreak.cases > 0) :][:7]
        priors = self.model.default_priors(max(first_week.sum(), 1) / 7)
        priors |= stream_priors.default_priors(
            self.observation,
            {row.signal: row for row in outbreak.rows},
            # Every signal follows the cases, and the process has no population (NaN).
            lambda signal: outbreak.cases,
            math.nan,
            _ASCERTAINMENT_LOG_SD,
        )
        for row in outbreak.rows:
            typical = row.series.count.max(initial=0)
            priors |= self.model.reporting_priors(typical, row.suffix, row.stream)
        return priors

    def _is_regional(self, name: str) -> bool:
        """Whether a scalar parameter has a value for each region, and not one that all share."""
        is_always_regional = name in _REGIONAL or name in self.observation.scalars
        return is_always_regional or not self.model.regions_joined

    @cached_property
    def cases_by_date(self) -> Array:
        """The number of cases behind each entry of the infectiousness. Shape (region, case date).

        A date on which only other regions have cases counts as one, and its entry has no effect.
        """
        totals = [np.bincount(one.report_end, one.cases, self.days) for one in self.outbreaks]
        on_dates = np.array(totals)[:, self.layout.case_days]
        return np.asarray(np.where(on_dates > 0, on_dates, 1))

    def declare(self, parameters: Parameters) -> None:
        """Add the unknowns of the process, the effects and the streams, with their priors."""
        parameters.coords |= {
            "step": range(self.layout.walk.steps),
            "date": self.layout.dates,
            "case_date": self.layout.case_dates,
        }
        for name in (k for k in self.settings[0] if k not in self.observation.scalars):
            if self._is_regional(name):
                parameters.add(name, [regional[name] for regional in self.settings], ("region",))
            else:
                parameters.add(name, self.settings[0][name])
        self.effects.declare(parameters)
        self.observation.declare(parameters, self.settings)
        if "k" in self.settings[0]:
            # The mean infectiousness of n cases is Gamma(k n, k n).
            parameters.add(
                INFECTIOUSNESS,
                # This prior gives only the family. The function below supplies its α and β.
                Prior("Gamma", alpha=1, beta=1),
                ("region", "case_date"),
                lambda p, xp: (parameters.with_trailing_axes(p, "k", 2) * self.cases_by_date,) * 2,
            )

    def shaped(self, p: Values) -> dict[str, Tensor]:
        """Reshape the parameters to (…, region or 1, entry), so that they broadcast over days."""
        dims = self.parameters.dims
        reshaped_dims = {"region", "step", "case_date"}
        return self.effects.shaped(
            p, {k: its_dims for k, its_dims in dims.items() if {*its_dims} <= reshaped_dims}
        )

    # Expected values. They have shape (…, region, day), unless a docstring says otherwise.

    def by_day(self, name: str, days: int, at: slice) -> Array:
        """Stack the array `name` of each `Outbreak`, and pad it with zeros. Shape (region, day)."""
        fitted = np.array([getattr(one, name) for one in self.outbreaks[at]], dtype=float)
        return np.pad(fitted, ((0, 0), (0, days - self.days)))

    def pmf(self, p: Values, xp: Algebra) -> Tensor:
        """The serial interval's pmf g on 0, 1, 2… days, with g[0] = 0. Shape (…, lag)."""
        if isinstance(self.interval, EstimatedGamma):
            return generation.pmf(self.interval, p, xp)
        return delays.pmf(self.interval, same_day=False)

    def log_transmission(self, p: Values, log_factor: Tensor, xp: Algebra) -> Tensor:
        """Log Rt by the day of infection: log R + `log_factor`, which is the sum of the effects.

        With a random walk, `long_run_R` takes the place of R, which only sets the walk's start.
        """
        return log_factor + xp.log(p[LONG_RUN_R if self.model.walks else "R"])

    def with_first_rt(self, p: Values) -> dict[str, Tensor]:
        """The parameters, with `initial_Rt` = R / `long_run_R`, from which any walk starts."""
        return {**p, "initial_Rt": p["R"] / p.get(LONG_RUN_R, 1.0)}

    def reproduction(self, log_transmission: Tensor, xp: Algebra) -> Tensor:
        """R[t] by the offspring's own date, from log Rt by the day of infection.

        With effects, Rt is convolved with the reporting delay, since they act on infections.
        """
        rt = xp.exp(log_transmission)
        if self.model.effects and self.model.reporting_delay:
            return xp.convolve(rt, delays.pmf(self.model.reporting_delay))
        return rt

    def infectiousness(self, p: Values, days: int, at: slice = slice(None)) -> Tensor:
        """The total infectiousness of each day's reported cases, in units of an average case.

        It is the cases times the mean infectiousness of the report that holds them.
        """
        cases = self.by_day("cases", days, at)
        if INFECTIOUSNESS not in p:
            return cases
        case_days = self.layout.case_days
        report_end = self.by_day("report_end", days, at)
        entry = case_days.searchsorted(report_end).clip(0, case_days.size - 1)
        return cases * p[INFECTIOUSNESS][..., np.arange(len(cases))[:, None], entry]

    def reported_share(self, p: Values, days: int, at: slice = slice(None)) -> Tensor:
        """The share of each day's cases that is in the counts so far.

        It is the parameter `reported_share`, the share that is ever reported (1 if absent), times
        the share of the day's eventual report that has arrived, which is 0 if no report covers it.
        """
        return p.get(REPORTED_SHARE, 1.0) * self.by_day("share_in", days, at)

    def introductions(self, p: Values, days: int, xp: Algebra, at: slice = slice(None)) -> Tensor:
        """The expected cases a day whose infector is outside the counts.

        They are `introductions` + `earlier_cases` × S(days since the first report), where S is the
        serial interval's survival function. The first term is a steady rate, and the second stands
        for the offspring of unseen cases before the first report.
        """
        first_report_day = np.array([one.first_case for one in self.outbreaks[at]])[:, None]
        days_since = np.arange(days) - first_report_day
        pmf = self.pmf(p, xp)
        lags = self.lags
        survival = uncertain_delays.survival(pmf) + np.zeros((len(first_report_day), 1))
        fading = survival[
            ..., np.arange(len(first_report_day))[:, None], days_since.clip(0, lags - 2)
        ]
        is_fading = 1.0 * ((days_since > 0) & (days_since < lags - 1))
        return p["introductions"] + p["earlier_cases"] * fading * is_fading

    def with_index_cases(self, p: Values, days: int, xp: Algebra, at: slice) -> Tensor:
        """The expected introductions by day, replaced by the index cases in the first report.

        The index cases are the local (not imported) cases of the first report that has any cases,
        divided by the share of that report that has arrived.
        """
        is_first, share_in = (self.by_day(name, days, at) for name in ("first_report", "share_in"))
        index_cases = is_first * self.by_day("local", days, at) / np.maximum(share_in, 1e-3)
        return self.introductions(p, days, xp, at) * (1 - is_first) + index_cases

    @cached_property
    def lags(self) -> int:
        """The length of the serial interval's pmf."""
        return int(self.pmf(dict.fromkeys(generation.NAMES, np.ones(1)), NUMPY).size)

    def expected_cases(
        self, p: Values, reproduction: Tensor, days: int, xp: Algebra, at: slice = slice(None)
    ) -> Tensor:
        """Λ[t], each day's expected cases, reported or not, given the reports before it.

        `reproduction` is R[t]. The index cases are given, so no offspring fall on their days.

        Reported imports infect others as local cases do, and expected imports are added after the
        counts. A report of several days must not explain itself, so where days t − s and t lie in
        one report, Λ[t − s] + imported[t − s] replaces the bracket of the module's equation.
        """
        day = np.arange(days)
        # After the counts, each day is a report of its own.
        starts = np.where(day < self.days, self.by_day("report_start", days, at), day)
        return process.expected_cases(
            self.infectiousness(p, days, at) + self.imports_ahead(days, at),
            reproduction * (1 - self.by_day("first_report", days, at)),
            self.with_index_cases(p, days, xp, at),
            self._hidden_share(p, reproduction, days, xp, at),
            self.pmf(p, xp),
            branching.packed(starts, self.by_day("imported", days, at)),
            xp,
        )

    def _hidden_share(
        self, p: Values, reproduction: Tensor, days: int, xp: Algebra, at: slice
    ) -> Tensor:
        """The share of each day's expected cases that spreads unreported.

        It is 1 − the reported share. Where some cases are never reported, it is lowered on the days
        since the last reported case, whose silence is evidence against unreported chains.

        On those days it is multiplied by (1 − (1 + x / k)⁻ᵏ) / x, where x is a case's expected
        offspring who are reported or have a reported descendant. That is the probability of having
        any such offspring over their expected number, so it gives the silence its right
        probability.
        """
        share = self.reported_share(p, days, at)
        if REPORTED_SHARE not in p:
            return 1 - share
        day = np.arange(days)
        last_cases = [[outbreak.last_case] for outbreak in self.outbreaks[at]]
        is_quiet = 1.0 * ((day > last_cases) & (day < self.days))
        pmf = self.pmf(p, xp)
        return (1 - share) * process.quiet_factor(
            share, reproduction, pmf, p.get("k"), is_quiet, xp
        )

    def imports_ahead(self, days: int, at: slice = slice(None)) -> Array:
        """The expected imported cases of the days after the fitted ones, and zero before."""
        rates = np.array([one.import_rate for one in self.outbreaks[at]])
        return np.asarray(rates[:, None] * (np.arange(days) >= self.days))

    def imports(self, days: int, at: slice = slice(None)) -> Array:
        """The imported cases: as reported on the fitted days, and as expected after them."""
        return self.by_day("imported", days, at) + self.imports_ahead(days, at)

    def all_cases(self, p: Values, expected: Tensor, days: int, at: slice = slice(None)) -> Tensor:
        """All cases: the reported ones + future imports + (1 − reported share) × Λ (`expected`)."""
        hidden = (1 - self.reported_share(p, days, at)) * expected
        return self.by_day("cases", days, at) + self.imports_ahead(days, at) + hidden

    def expected_reports(
        self, p: Values, expected: Tensor, days: int, at: slice = slice(None)
    ) -> Tensor:
        """The cases that are expected ever to be reported, p["reported_share"] × Λ (`expected`).

        The factor is the parameter alone. Unlike the method `reported_share`, it makes no allowance
        for reports that have yet to arrive.

        The index cases keep the whole of Λ. They were noticed because they were first, so they
        imply no multiple of unreported ones.
        """
        is_first = self.by_day("first_report", days, at)
        return expected * (is_first + (1 - is_first) * p.get(REPORTED_SHARE, 1.0))

    def expected_signals(self, expected: Tensor, p: Values, days: int, xp: Algebra) -> Tensor:
        """The daily mean of every signal, given Λ as `expected`. Shape (…, row, day).

        A row is one signal of one region, and a region's rows are adjacent.
        """
        cases = self.all_cases(p, expected, days)
        others = self.means_of_streams(cases, p, days, xp)
        _, *signals = self.observation.streams
        by_region = joined([self.expected_reports(p, expected, days), *map(others, signals)], xp)
        return by_region.reshape((*tuple(by_region.shape)[:-2], len(self.rows), days))

    def means_of_streams(
        self, cases: Tensor, p: Values, days: int, xp: Algebra
    ) -> Callable[[str], Tensor]:
        """A function from a further signal's name to its daily means, given all `cases`."""
        return self.observation.expected(lambda signal: cases + _STRAY_CASES, p, days, xp)

    def events(self, p: Values, xp: Algebra) -> Tensor:
        """The daily mean of every signal on the fitted days. Shape (…, row, day)."""
        p = self.shaped(p)
        log_factor = self.effects.log_factor(self.with_first_rt(p), xp)
        reproduction = self.reproduction(self.log_transmission(p, log_factor, xp), xp)
        return self.expected_signals(
            self.expected_cases(p, reproduction, self.days, xp), p, self.days, xp
        )

    # Quantities derived from the draws.

    def implied(self, unknowns: Mapping[str, Array], seed: int | None) -> Labelled:
        """Rt on the table's dates, and any severity ratios such as the case fatality.

        `unknowns` have shape (chain, draw, …). Each result is a pair of its further dimensions and
        its values.
        """
        shape = next(iter(unknowns.values())).shape[:2]
        p = self.shaped({**self.parameters.fixed, **unknowns})
        log_factor = self.effects.on_days(self.with_first_rt(p), self.days)
        rt = np.exp(self.log_transmission(p, log_factor, NUMPY))[..., self.layout.day_of_date]
        rt = np.broadcast_to(rt, (*shape, len(self.regions), self.layout.dates.size))
        ratios = [
            severity.of_followers(
                self.observation,
                {k: v[..., [at], :] if v.shape[-2] > 1 else v for k, v in p.items()},
                outbreak.from_index_cases(self.layout.main),
                days=self.layout.fitted,
                priors=self.model.priors,
                draws=math.prod(shape),
                rng=None if seed is None else stream(seed, "severity", self.regions[at]),
            )
            for at, outbreak in enumerate(self.outbreaks)
        ]
        derived: Labelled = {"Rt": (("region", "date"), rt.astype("float32"))}
        for name in ratios[0]:
            derived[name] = (
                ("region",),
                np.stack([one[name] for one in ratios], -1).reshape(*shape, -1),
            )
        return derived


def branching_joints(model: Branching, counts: xr.Dataset) -> list[BranchingJoint]:
    """Build a joint for each region with enough reports, or one for all if they share effects.

    The cases are the first signal of `counts`.
    """
    layout = Layout(model, counts)
    groups = [layout.outbreaks] if model.regions_joined else [[one] for one in layout.outbreaks]
    joints = [BranchingJoint(layout, group) for group in groups]
    model.refuse_unused_priors(layout.observation, joints[0].settings[0])
    return joints
