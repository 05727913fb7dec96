"""The local correction, which adjusts the automaton's expected cases to a region's reports.

Regions stray from the automaton for weeks on end. With `local`, the mean of a report is the
automaton's mean times

    factor = (local_weight + reported) / (local_weight + expected)

where `reported` and `expected` are sums over the region's earlier reports, each discounted by
exp(−age / local_memory). No region needs a parameter, and a forecast's noise persists.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesepi.arrays import Array, Tensor
from bayesepi.probability.algebra import Algebra
from bayesepi.probability.noise import Noise
from bayesepi.probability.parameters import Values

# In days. With less, the sums of the longest fit overflow.
_SHORTEST_MEMORY = 0.3
# exp(x) overflows just above 709, and this leaves room to multiply by a count.
_LARGEST_EXPONENT = 650


def _factor(reported: Tensor, expected: Tensor, p: Values) -> Tensor:
    """Return the correction, given the discounted sums of reported and of expected cases."""
    return (p["local_weight"] + reported) / (p["local_weight"] + expected)


def local_factors(means: Tensor, reports: Mapping[str, Tensor], p: Values, xp: Algebra) -> Tensor:
    """Return the factor on each report's mean, given the earlier reports. Shape (…, report).

    `means` are the uncorrected means. `reports` has the observed counts under "observed", and the
    first day and the day after the last under "starts" and "ends". The discount exp((end − start) /
    memory) is split in two, so that the sums become cumulative sums.
    """
    # Padding comes last, so it affects no real report.
    shortest = max(_SHORTEST_MEMORY, reports["ends"].max(initial=0) / _LARGEST_EXPONENT)
    memory = xp.maximum(p["local_memory"], shortest)
    grown, faded = xp.exp(reports["ends"] / memory), xp.exp(-reports["starts"] / memory)

    def discounted_sum(values: Tensor) -> Tensor:
        terms = grown * values
        earlier = xp.concatenate([0 * terms[..., :1], terms[..., :-1]], axis=-1)
        return faded * earlier.cumsum(axis=-1)

    reported, expected = discounted_sum(reports["observed"]), discounted_sum(means)
    return _factor(reported, expected, p)


def corrected_means(means: Tensor, reports: Mapping[str, Tensor], p: Values, xp: Algebra) -> Tensor:
    """Return the means, shape (…, report), times their local factors if the model has any."""
    return means * local_factors(means, reports, p, xp) if "local_memory" in p else means


class Reporter:
    """Draws reports one after another, each with the mean that `corrected_means` would give it.

    `reported` and `expected` are the discounted sums of the reports so far, as of `day`. A
    `raw_mean` is the automaton's mean before correction.
    """

    def __init__(self, noise: Noise, p: Mapping[str, Any], rng: np.random.Generator) -> None:
        self.noise = noise
        self.p = p
        self.rng = rng
        self.reported: Any = 0.0
        self.expected: Any = 0.0
        self.day = 0

    def _fade(self, day: int) -> None:
        """Discount both sums forward to a day."""
        memory = np.maximum(self.p.get("local_memory", np.inf), _SHORTEST_MEMORY)
        discount = np.exp((self.day - day) / memory)
        self.reported = self.reported * discount
        self.expected = self.expected * discount
        self.day = day

    def note(self, count: Any, raw_mean: Array, end: int) -> None:
        """Add a report, whose last day is `end` − 1, to the sums."""
        self._fade(end)
        self.reported = self.reported + count
        self.expected = self.expected + raw_mean

    def mean(self, raw_mean: Array, start: int) -> Array:
        """Return the corrected mean of a report whose first day is `start`."""
        self._fade(start)
        if "local_memory" not in self.p:
            return np.asarray(raw_mean)
        return np.asarray(raw_mean * _factor(self.reported, self.expected, self.p))

    def draw(self, raw_mean: Array, start: int, end: int, periods: float = 1) -> Array:
        """Draw the report of the days from `start` to `end` − 1, and add it to the sums."""
        count = self.noise.draw(self.rng, self.mean(raw_mean, start), periods, self.p)
        self.note(count, raw_mean, end)
        return count
