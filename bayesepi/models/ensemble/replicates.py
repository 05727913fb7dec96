"""An ensemble's expected values and replicates of past reports, for its predictive checks."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core.predictor import Future, Observations, Predictor
from bayesepi.core.quantities import Draws
from bayesepi.counts.periods import Period
from bayesepi.models.autoregression.by_steps import StepPredictor
from bayesepi.models.autoregression.predictor import AutoregressionPredictor
from bayesepi.probability.noise import Exact
from bayesepi.probability.priors import Prior

# Combines the members' arrays over (report, draw) into one.
Combine = Callable[[Sequence[Array], np.random.Generator], Array]


class MemberDraws(NamedTuple):
    """The draws that come from one model, and their places among all the draws."""

    predictor: Predictor
    positions: Array


class OfMembers(Predictor):
    """The base of predictors that combine others, and have no parameters or process themselves."""

    noise_model = Exact()

    def noise(self, region: str, signal: str) -> Draws:
        return {}

    def priors(self, region: str) -> dict[str, Prior]:
        return {}

    def predict(
        self, region: str, signal: str, periods: int, rng: np.random.Generator, future: Future
    ) -> Array:
        raise NotImplementedError("An ensemble's members each forecast with their own seed.")


class SameReports(OfMembers):
    """A mixture of members that model the same reports. Each draw has its member's likelihood."""

    def __init__(self, members: Sequence[MemberDraws]) -> None:
        self.members = members
        self.first = members[0].predictor
        self.observes_totals = self.first.observes_totals
        self.conditional = self.first.conditional
        self._order = np.argsort(np.concatenate([member.positions for member in members]))

    def _gathered(self, compute: Callable[[Predictor], Array]) -> Array:
        """Apply `compute` to each member, and put the draws (last axis) in the ensemble's order."""
        each = [compute(member.predictor) for member in self.members]
        return np.asarray(np.concatenate(each, axis=-1)[..., self._order])

    @property
    def has_likelihood(self) -> bool:
        return all(member.predictor.has_likelihood for member in self.members)

    def observations(self, region: str, signal: str) -> Observations:
        return self.first.observations(region, signal)

    def expected_reports(self, region: str, signal: str) -> Array:
        return self._gathered(lambda one: one.expected_reports(region, signal))

    def log_likelihood(self, region: str, signal: str) -> Array:
        return self._gathered(lambda one: one.log_likelihood(region, signal))

    def replicated(self, region: str, signal: str, rng: np.random.Generator) -> Array:
        return self._gathered(lambda one: one.replicated(region, signal, rng))

    def key_quantities(self, region: str, future: Future | None) -> dict[str, Array]:
        each = [member.predictor.key_quantities(region, future) for member in self.members]
        shared = [name for name in each[0] if all(name in one for one in each)]
        return {name: np.concatenate([one[name] for one in each])[self._order] for name in shared}


class SharedWindows(OfMembers):
    """Members that model different reports, compared on the longest windows that all of them model.

    Those are weeks, say, of daily counts. `means` and `counts` combine the members' expected values
    and their replicates, as the ensemble's forecast does.
    """

    combined = True

    def __init__(
        self,
        members: Sequence[Predictor],
        period: Period,
        means: Callable[[Sequence[Array]], Array],
        counts: Combine,
    ) -> None:
        self.members = members
        self.period = period
        self.means = means
        self.counts = counts
        self.observes_totals = members[0].observes_totals
        self._windows = lru_cache(maxsize=2)(self._shared)

    def _shared(self, region: str, signal: str) -> tuple[Observations, list[Array]]:
        """Return the shared windows' observations, and each member's summing matrix.

        The candidate windows are the reports of the member whose reports are longest on average.
        One is kept if every member's reports within it cover as many periods and have the same
        total. A matrix has zeros and ones over (window, the member's report).
        """
        each = [member.observations(region, signal) for member in self.members]
        days, totals, periods = max(
            each, key=lambda seen: seen.periods.sum() / (seen.days.size or 1)
        )
        shared = np.ones(days.size, dtype=bool)
        ages = (days[:, None] - seen.days for seen in each)
        sums = [(age >= 0) & (self.period.periods_in(age) < periods[:, None]) for age in ages]
        for matrix, seen in zip(sums, each, strict=True):
            # A member that has raised a late count, or filled a gap, models a different total.
            shared &= np.isclose(matrix @ seen.periods, periods)
            shared &= np.abs(matrix @ seen.observed - totals) < 1
        seen = Observations(days[shared], totals[shared], periods[shared])
        return seen, [matrix[shared].astype(float) for matrix in sums]

    def _summed(self, region: str, signal: str, reports_of: Callable[..., Array]) -> list[Array]:
        """Sum each member's `reports_of(member)` into the shared windows, over (window, draw)."""
        sums = []
        for matrix, member in zip(self._windows(region, signal)[1], self.members, strict=True):
            if isinstance(member, (AutoregressionPredictor, StepPredictor)) and matrix.size:
                # These model years of reports, of which only the latest few are shared.
                start = int(matrix.any(axis=0).argmax())
                sums.append(matrix[:, start:] @ reports_of(member, start=start))
            else:
                sums.append(matrix @ reports_of(member))
        return sums

    def observations(self, region: str, signal: str) -> Observations:
        return self._windows(region, signal)[0]

    def expected_reports(self, region: str, signal: str) -> Array:
        """Combine the members' expected counts in each shared window, shape (window, draw)."""
        each = self._summed(
            region, signal, lambda one, **part: one.expected_reports(region, signal, **part)
        )
        return self.means(each)

    def replicated(self, region: str, signal: str, rng: np.random.Generator) -> Array:
        """Combine the members' replicates of each shared window, shape (window, draw)."""
        drawn = self._summed(
            region, signal, lambda one, **part: one.replicated(region, signal, rng, **part)
        )
        return self.counts(drawn, rng) if drawn[0].size else drawn[0]
