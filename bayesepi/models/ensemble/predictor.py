"""Forecasts and predictive checks from an ensemble's fit.

Each draw has one chosen member, which is the same in every region. Members are combined in two
ways:

    mixing: each draw takes its chosen member's value.
    averaging quantiles: the members' quantiles are averaged by weight, as fourth roots, and their
        distances from the median are multiplied by the ensemble's `spread`. Each draw takes the
        quantile at the rank that it has in its chosen member.

A *model of a wave* describes one wave to its end, with a peak and a final size. An ensemble of
other models may have a *handover*: its last member, `far`, gains weight as the horizon grows.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core.fitted import Fitted
from bayesepi.core.predictor import FinalReports, Forecast, Future, Observations, Predictor
from bayesepi.core.quantities import PosteriorDraws, flat_draws
from bayesepi.counts.series import Series
from bayesepi.models.ensemble.blending import blended, picked
from bayesepi.models.ensemble.handover import far_weights, handed_over
from bayesepi.models.ensemble.replicates import MemberDraws, OfMembers, SameReports, SharedWindows
from bayesepi.models.ensemble.young_share import YoungShare
from bayesepi.seeds import stream


def member_seeds(seed: int, members: int) -> list[int]:
    """Derive a seed for each member.

    A fit and a forecast derive them alike, so that a member's final size continues its forecast.
    """
    return [
        int(member_seed) for member_seed in stream(seed, "members").integers(2**31, size=members)
    ]


class EnsemblePredictor(OfMembers):
    """Combines the predictors of an ensemble's members.

    Models of a wave are mixed. For other models, forecasts and replicates are combined by averaging
    quantiles, and expected reports and growth rates by a weighted mean. `daily` and `averted`
    always mix.

    Attributes
    ----------
    chosen
        The index of each draw's member. Shape (draw,).
    members, weights
        The predictors and weights of all members but `far`.
    far
        The predictor that takes over for the months ahead, if there is one.
    past
        The predictor of past reports, which the checks use.
    combined, conditional, observes_totals
        Flags copied from `past`: whether its reports are sums over several models' reports and so
        have no likelihood, whether each is modelled given the earlier ones, and whether they are
        running totals.
    """

    def __init__(self, fit: Fitted) -> None:
        self.fit = fit
        self.model: Any = fit.model
        self.chosen = flat_draws(fit.posterior["member"])
        # `fit.singles` lists the members' own fits.
        self.members = [single.predictor for single in fit.singles]
        # With a handover, the last member is for the months ahead. It has no weight in the next
        # step, and so none in the checks.
        self.far = self.members.pop() if vars(fit.model)["handover"] else None
        self.weights = self.model.weights[: len(self.members)]
        self.past = self._past_predictor()
        self.combined = self.past.combined
        self.conditional = self.past.conditional
        self.observes_totals = self.past.observes_totals

    def _past_predictor(self) -> Predictor:
        """Choose the predictor of past reports, by whether the members model the same ones.

        The first case that applies is taken:

            1. One model of a wave: its own predictor.
            2. Two models of a wave, of which one follows chains of transmission (`fit.of_chains`):
               the predictor of the member with the larger weight.
            3. Models of a wave with reports on the same days, of which all or none condition each
               report on the earlier ones: `SameReports`, a mixture in which each draw has its
               member's likelihood.
            4. Any others: `SharedWindows`, which sums each member's reports into windows that all
               of them cover, such as weeks, and combines the sums. It has no likelihood.
        """
        fit = self.fit
        if len(self.members) == 1 and self.model.describes_wave:
            return self.members[0]
        if len(self.members) == 2 and fit.of_chains and self.model.describes_wave:
            # A branching model conditions each report on the earlier cases, and its partner on
            # something else, so a mixture of the two has no likelihood.
            return fit.heaviest.predictor
        days = (
            [member.observations(region, fit.signal).days.tolist() for region in fit.regions]
            for member in self.members
        )
        alike = len({member.conditional for member in self.members}) == 1
        if (
            self.model.describes_wave
            and alike
            and len({str(member_days) for member_days in days}) == 1
        ):
            return SameReports(list(self._member_draws()))
        members = [one if self.model.describes_wave else one.in_weeks() for one in self.members]
        return SharedWindows(members, fit.period, self._combined_means, self._combined_counts)

    def _member_draws(self) -> Iterator[MemberDraws]:
        """Yield each member's predictor, restricted to the draws for which it was chosen."""
        for index, member in enumerate(self.fit.singles):
            if (positions := np.flatnonzero(self.chosen == index)).size:
                draws = PosteriorDraws(member.posterior, positions)
                predictor = member.model.predictor(member.counts, draws, member.convergence)
                yield MemberDraws(predictor, positions)

    def _combined_means(self, by_member: Sequence[Array]) -> Array:
        """Combine expected values: the chosen member's in a mixture, else the weighted mean."""
        if self.model.describes_wave:
            return picked(by_member, self.chosen)
        return np.asarray(np.average(by_member, axis=0, weights=self.weights))

    def _combined_counts(self, by_member: Sequence[Array], rng: np.random.Generator) -> Array:
        """Combine counts over (date, draw): mix models of a wave, and average others' quantiles."""
        if self.model.describes_wave:
            return picked(by_member, self.chosen)
        if len(by_member) == 1 and self.model.spread == 1:
            return np.round(by_member[0])
        return blended(by_member, self.chosen, self.weights, self.model.spread, rng)

    def _futures(self, future: Future) -> list[tuple[Predictor, Future]]:
        """Pair each member with a copy of `future` that has the member's own seed."""
        seeds = member_seeds(future.seed, len(self.members))
        pairs = zip(self.members, seeds, strict=True)
        return [(member, replace(future, seed=seed)) for member, seed in pairs]

    @property
    def has_likelihood(self) -> bool:
        return self.past.has_likelihood

    def observations(self, region: str, signal: str) -> Observations:
        return self.past.observations(region, signal)

    def expected_reports(self, region: str, signal: str) -> Array:
        return self.past.expected_reports(region, signal)

    def log_likelihood(self, region: str, signal: str) -> Array:
        return self.past.log_likelihood(region, signal)

    def replicated(self, region: str, signal: str, rng: np.random.Generator) -> Array:
        return self.past.replicated(region, signal, rng)

    def count_per_unit(self, region: str) -> float:
        """Return the pseudo-count that a value of 1 stands for, or 1 if the signal is a count.

        A rate or a share is fitted as pseudo-counts, by multiplying the rate, or the share's odds,
        by the region's entry in the ensemble's `sizes`.
        """
        return float(self.model.sizes[region]) if self.model.sizes else 1.0

    def in_own_unit(self, counts: Array, region: str) -> Array:
        """Convert pseudo-counts back to the signal's unit. True counts keep their values.

        With x = counts / `count_per_unit`, a rate is x. A share is x / (1 + x / ceiling), where the
        ceiling is its highest possible value: 1, or 100 for a percentage. That inverts the odds, x
        = share / (1 − share / ceiling), which keep a forecast below the ceiling.
        """
        odds = counts / self.count_per_unit(region)
        return np.asarray(odds / (1 + odds / self.model.ceiling) if self.model.ceiling else odds)

    def forecast(
        self, series: Series, signal: str, periods: int, future: Future, *, main: bool = True
    ) -> Forecast:
        """Combine the members' forecasts of the next `periods` reports, over (period, draw).

        The result also has `so_far`, the running total that the forecast continues from. `main`
        marks the fit's first signal, and only selects the random numbers.

        Models of a wave are mixed, and need no conversion since they are never fitted to
        pseudo-counts. Other models' quantiles are averaged, then averaged with those of `far` at a
        weight that grows with the horizon, and converted to the signal's unit.
        """
        each = [
            member.forecast(series, signal, periods, its_future, main=main)
            for member, its_future in self._futures(future)
        ]
        new = self._combined_counts(
            [one.new for one in each], future.noise(series.region, signal, main)
        )
        if self.model.describes_wave:
            return Forecast(picked([one.so_far for one in each], self.chosen), new)
        if self.far:
            its_future = replace(future, seed=member_seeds(future.seed, len(each) + 1)[-1])
            far = self.far.forecast(series, signal, periods, its_future, main=main).new
            days = series.ends_ahead(periods)[1:] - series.last_report
            rng = stream(future.seed, "handover", series.region)
            new = handed_over(new, far, far_weights(new, far, days, *self.model.handover), rng)
        so_far = np.array(series.total + series.unreported_count)
        return Forecast(so_far, self.in_own_unit(new, series.region))

    def growth_rate(self, region: str) -> Array | None:
        """Return draws of the daily change in log expected counts on the last date, shape (draw,).

        The members' rates can be combined only if every member has one. Otherwise the result is the
        rate of `far`, or None if that is lacking too.
        """
        each = [member.growth_rate(region) for member in self.members]
        known = [rate for rate in each if rate is not None]
        if len(known) == len(each):
            return self._combined_means(known)
        return self.far.growth_rate(region) if self.far else None

    def final_reports(self, region: str, signal: str) -> FinalReports | None:
        """Mix the members' reports as they will be once complete, for a mixture of waves.

        The first member that has such reports stands in for any that has none or whose reports end
        on other dates, and for the whole of an ensemble that is not a mixture.
        """
        each = [member.final_reports(region, signal) for member in self.members]
        first = next((final for final in each if final), None)
        if first is None or not self.model.describes_wave:
            return first
        alike = [
            final if final and np.array_equal(final.series.end, first.series.end) else first
            for final in each
        ]
        means = picked([final.means for final in alike], self.chosen)
        dispersion = picked([np.asarray(final.dispersion) for final in alike], self.chosen)
        return FinalReports(first.series, means, dispersion)

    def daily(self, region: str, signal: str, days: int, future: Future | None = None) -> Array:
        """Return the expected reports on `days` days from the series' day 0, shape (day, draw).

        Each draw is its chosen member's, under the scenario of `future` if there is one.
        """
        pairs = self._futures(future) if future else [(member, None) for member in self.members]
        each = [member.daily(region, signal, days, its_future) for member, its_future in pairs]
        return picked(each, self.chosen)

    def averted(self, until: Any, future: Future) -> dict[str, Array]:
        """Return the expected counts that the scenario of `future` prevents by the date `until`.

        The keys are the signals, and "infections", that all members give. Each array has shape
        (draw, region), and each draw is its chosen member's.
        """
        each = [member.averted(until, its_future) for member, its_future in self._futures(future)]
        shared = [name for name in each[0] if all(name in one for one in each)]
        return {name: picked([one[name].T for one in each], self.chosen).T for name in shared}


class WithYoungShare(EnsemblePredictor):
    """An ensemble's predictor in which some draws are forecast as an outbreak in its early weeks.

    The *young share* is the fraction `model.young` of the draws. Their values come from
    `YoungShare`, small networks trained on other outbreaks, in place of the members'. A fit usually
    turns `young` into a `Growth` member, and so does not use this class. It serves fits that keep
    `young`: saved ones, those with `young` = 1, and those whose members are fitted to running
    totals.
    """

    def share(self, region: str, seed: int) -> YoungShare:
        """Return the young share's simulator for a region. Its mask `taken` marks its draws."""
        return YoungShare(self.fit.steady[region].series, self.model.young, self.chosen.size, seed)

    def forecast(
        self, series: Series, signal: str, periods: int, future: Future, *, main: bool = True
    ) -> Forecast:
        """Return the members' forecast, with the young share's draws replaced by its own."""
        so_far, new = super().forecast(series, signal, periods, future, main=main)
        if (young := self.share(series.region, future.seed)).taken.any():
            new = new.copy()
            new[:, young.taken] = young.forecast(periods)
        return Forecast(so_far, new)

    def wave(self, region: str, of_members: dict[str, Array]) -> dict[str, Array]:
        """Return draws of the final size, peak and key dates by name, each of shape (draw,).

        They are copies of `of_members`, with the young share's draws replaced by its own.
        """
        series = self.fit.series[region]
        mixed = {k: draws.copy() for k, draws in of_members.items()}
        if (young := self.share(region, self.fit.seed)).taken.any():
            for name, draws in young.wave(series.total + series.unreported_count).items():
                mixed[name][young.taken] = draws
        return mixed
