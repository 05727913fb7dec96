"""Forecasts of sums of regions: of all together, and of each place or group.

Regions' forecast errors are correlated, so a sum of independent draws would be far too narrow.
Unless a model fits its regions jointly, each region's paths are therefore reordered by a Gaussian
copula, whose correlation is estimated from past changes. That leaves every region's marginal
forecast as it is.
"""

from collections.abc import Mapping

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core.fitted import Fitted
from bayesepi.core.quantities import fourth_root
from bayesepi.counts.aggregates import known_aggregates
from bayesepi.counts.groups import margins, without_overlaps
from bayesepi.counts.rates import adds_over_regions
from bayesepi.seeds import stream

TOTAL = "all regions"
# The correlation is shrunk towards this value, which counts as this many observed changes.
_PRIOR_CORRELATION = 0.5
_PRIOR_CHANGES = 8
# Changes are taken over this many steps. A step is a week, or the period if that is longer.
_LAG_STEPS = 3
# Only the latest steps are used: three years of weeks.
_MOST_STEPS = 156


def sums_of(fit: Fitted) -> dict[str, list[str]]:
    """Return the regions in each sum: the total first, then each place and group.

    Nobody is counted twice. A row that is itself a total, such as a nation's, stands for its parts.
    Rates have no sums.
    """
    if len(fit.regions) < 2 or not adds_over_regions(fit.counts[fit.signal]):
        return {}
    known = known_aggregates(fit.counts[[fit.signal]])
    aggregates = {name: set(parts) for name, parts in known.items() if name in fit.regions}
    parts = [name for name in fit.regions if name not in aggregates]
    total = []
    covered: set[str] = set()
    for aggregate in sorted(aggregates, key=lambda aggregate: -len(aggregates[aggregate])):
        if covered.isdisjoint(aggregates[aggregate]):
            covered |= aggregates[aggregate]
            total.append(aggregate)
    sums = {TOTAL: total + [name for name in parts if name not in covered], **margins(parts)}
    sums = {
        name: without_overlaps(regions) for name, regions in sums.items() if name not in fit.regions
    }
    return {name: regions for name, regions in sums.items() if regions} if sums.get(TOTAL) else {}


def correlation(fit: Fitted, signal: str) -> float:
    """Estimate the typical correlation between two regions' changes over three steps.

    Let x_i be the changes in region i's fourth-root counts, times the square root of its total, so
    that larger regions count for more. The estimate is

        Σ_{i≠j} x_i · x_j / Σ_{i≠j} |x_i| |x_j|,

    shrunk towards `_PRIOR_CORRELATION` and kept within [0, 1].
    """
    step = max(int(fit.period), 7)
    daily = np.array([fit.series_by_signal[signal][region].daily() for region in fit.regions])
    totals = daily[:, daily.shape[1] % step :].reshape(len(daily), -1, step).sum(axis=2)
    totals = totals[:, -_MOST_STEPS:]
    changes = np.nan_to_num(
        fourth_root(totals[:, _LAG_STEPS:]) - fourth_root(totals[:, :-_LAG_STEPS])
    )
    changes *= np.sqrt(np.nansum(totals, axis=1, keepdims=True))
    squares = (changes**2).sum()
    norms = np.linalg.norm(changes, axis=1)
    cross_products = (changes.sum(axis=0) ** 2).sum() - squares
    observed = cross_products / max(norms.sum() ** 2 - squares, 1e-9)
    weight = changes.shape[1] / (changes.shape[1] + _PRIOR_CHANGES)
    return float(np.clip(_PRIOR_CORRELATION + weight * (observed - _PRIOR_CORRELATION), 0, 1))


class Totals:
    """Running sums of regions' forecast draws, to which one region is added at a time.

    Attributes
    ----------
    parts
        The regions in each sum.
    draws
        By sum and then by kind (such as "new"), the draws so far. Shape (date, draw).
    correlation
        The copula's correlation, or None if there is no sum or the draws are already joint.
    """

    def __init__(self, fit: Fitted, signal: str, seed: int) -> None:
        self.parts = sums_of(fit)
        self.seed = seed
        self.draws: dict[str, dict[str, Array]] = {name: {} for name in self.parts}
        apart = self.parts and not fit.model.regions_joined
        self.correlation = correlation(fit, signal) if apart else None

    def add(self, region: str, drawn: Mapping[str, Array]) -> None:
        """Add a region's forecast, by kind and over (date, draw), to the sums that hold it."""
        draw_count = drawn["new"].shape[1]
        order = np.arange(draw_count)
        if (rho := self.correlation) is not None:
            # Give the region's paths, sorted by size, the ranks of equicorrelated Normal draws.
            common = stream(self.seed, "total").standard_normal(draw_count)
            regional = stream(self.seed, "total", region).standard_normal(draw_count)
            ranks = (rho**0.5 * common + (1 - rho) ** 0.5 * regional).argsort().argsort()
            order = fourth_root(drawn["new"]).sum(axis=0).argsort()[ranks]
        for name in (name for name, parts in self.parts.items() if region in parts):
            so_far = self.draws[name]
            self.draws[name] = {k: so_far.get(k, 0) + v[:, order] for k, v in drawn.items()}
