"""Surveys in which k of n people test positive."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from bayesepi.arrays import Tensor
from bayesepi.core.settings import whole_number
from bayesepi.core.streams.level import still_present
from bayesepi.core.streams.partners import partner_of
from bayesepi.core.streams.stream import LAST, Stream
from bayesepi.counts.dataset import BESIDE
from bayesepi.counts.rates import UNIT, ceiling_of, unit_of
from bayesepi.counts.series import Series
from bayesepi.errors import InputError
from bayesepi.probability.algebra import Algebra
from bayesepi.probability.parameters import Values
from bayesepi.probability.priors import Setting

# Matches the name of a column that holds the number of people tested.
TESTED = re.compile(r"tested|tests|sampled|samples|sample_size|participants|(^|_)(n|total)$")
# Prevalence is capped, because a renewal equation's infections can exceed the population.
_HIGHEST_PREVALENCE = 0.9999


@dataclass(frozen=True, kw_only=True)
class Survey(Stream):
    """Positives among a random sample of the population: k ~ Binomial(n, q).

    With prevalence π = baseline + Σ P(stay > s) source[t − s] / population, the chance of a
    positive test is q = sensitivity π + (1 − specificity)(1 − π). The baseline is 0, and the
    sensitivity and specificity are 1, unless they are given priors. The signal may hold k or a
    share, and is fitted and forecast as a share. It takes the settings of `Stream` too.

    Parameters
    ----------
    tested
        The signal that holds n, or one number for all surveys. By default, a signal whose name
        says so, such as `sero_tested` beside `sero_positive`.
    stay
        For how long people test positive, given as a delay is. By default they stay so, as with
        antibodies. It is 0 where the source is a level already, such as a compartment.

    Examples
    --------
    >>> swabs = be.streams.Survey(tested=5000, delay=(2, 1), stay=(12, 6))
    >>> model = be.models.Renewal(streams={"swabs_positive": swabs})
    """

    name = "survey"
    kind = "share"
    aggregation = LAST
    noises = ("binomial",)
    duration = "stay"
    recent_figures = 1
    meanings: ClassVar[Mapping[str, str]] = {
        "baseline": "the share of people who were positive before the model starts",
        "sensitivity": "the share of the positive whom the test finds",
        "specificity": "the share of the others whom the test clears",
    }

    tested: Any = None
    stay: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.tested, str | None):
            whole_number("tested", self.tested, 1, 10**10)

    def default_priors(self, series: Series) -> Mapping[str, Setting]:
        return {"baseline": 0.0, "sensitivity": 1.0, "specificity": 1.0}

    def expected(self, source: Tensor, p: Values, xp: Algebra) -> Tensor:
        """Return each day's probability q that a sampled person tests positive, shape (…, day).

            π[t] = baseline + ascertainment × Σ_s P(stay > s) source[t − s] / population
            q[t] = sensitivity × π[t] + (1 − specificity)(1 − π[t])

        The prevalence π is capped at `_HIGHEST_PREVALENCE`. If `stay` is None, people stay positive
        for good. If there is a `stay` but `p` has no pmf of it, the source replaces the sum.

        Parameters
        ----------
        source
            The source after its delay, shape (…, day).
        p
            The parameters in the equations by name, with the `population` and the pmf `stay`.
        xp
            The array functions, which are NumPy's, PyTensor's or the sampler's.
        """
        if self.stay is None:
            positive = source.cumsum(axis=-1)
        else:
            positive = still_present(source, p["stay"], xp) if "stay" in p else source
        prevalence = p["baseline"] + p["ascertainment"] * positive / p["population"]
        prevalence = xp.minimum(prevalence, _HIGHEST_PREVALENCE)
        return p["sensitivity"] * prevalence + (1 - p["specificity"]) * (1 - prevalence)

    @property
    def auxiliary(self) -> tuple[str, ...]:
        return (self.tested,) if isinstance(self.tested, str) else ()

    def settled(self, counts: xr.Dataset, signal: str, noise: str) -> Self:
        """Return a copy that knows the number tested, finding its column if none was given."""
        candidates = [
            str(k) for k, column in counts.items() if TESTED.search(str(k)) and not unit_of(column)
        ]
        # Routine tests are no survey's sample, so a partner must be of the same dates.
        surveyed = counts[signal].notnull()
        candidates = [name for name in candidates if counts[name].notnull().equals(surveyed)]
        stream = self.with_defaults(tested=partner_of(signal, candidates), weekday=False)
        if stream.tested is None:
            raise InputError(
                f"{signal} is taken for a survey, which needs the number of people tested. Name "
                f"that column or give the number, as --stream '{signal}: survey tested=1000'."
            )
        return Stream.settled(stream, counts, signal, noise)

    def _tested(self, counts: xr.Dataset, signal: str) -> xr.DataArray:
        """Return the number tested, n, which is NaN where there is no survey: (region, date)."""
        tested = (
            counts[self.tested] if self.auxiliary else xr.full_like(counts[signal], self.tested)
        )
        return tested.where(counts[signal].notnull())

    def as_fitted(self, counts: xr.Dataset, signal: str) -> xr.DataArray:
        """Check the positives against the number tested, and return them as a share of it."""
        observed = super().as_fitted(counts, signal)
        tested = self._tested(counts, signal)
        is_share = np.isfinite(ceiling_of(observed))
        faults = {
            "has no number tested": observed.notnull() & tested.isnull(),
            "is above the number tested": (observed > tested) & ~is_share,
            "is not a whole number. If it is a share, say so with --kind": (observed % 1 > 0)
            & ~is_share,
        }
        for fault, is_faulty in faults.items():
            for row, column in np.argwhere(is_faulty.values):
                raise InputError(
                    f"{signal} in {observed['region'].values[row]} on "
                    f"{observed.indexes['date'][column]:%Y-%m-%d} {fault}."
                )
        if is_share:
            return observed.where(tested > 0)
        attrs = {"kind": "new", "period": observed.attrs["period"], UNIT: "share", BESIDE: 1}
        share = observed.copy(data=(observed / tested.where(tested > 0)).values)
        return share.drop_attrs(deep=False).assign_attrs(attrs)

    def known(self, counts: xr.Dataset, signal: str) -> dict[str, Any]:
        """Return the binomial's `trials`, and the share's `ceiling`, which is 1 or 100.

        The ceiling is also the `exposure`, which puts the probability q in the signal's units.
        """
        ceiling = ceiling_of(counts[signal])
        trials = self._tested(counts, signal).fillna(1).round()
        return {"trials": trials, "ceiling": ceiling, "exposure": ceiling}
