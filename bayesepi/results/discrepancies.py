"""Statistics in which reports may differ from a model's replicates. Arrays are (report, draw)."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from bayesepi.arrays import Array
from bayesepi.core.predictor import Observations

# Half the spread of a Poisson count's root, so that days of certain zeros weigh little.
_LEAST_SPREAD = 0.25
_FEWEST_FOR_WEEKDAYS = 14


class Comparison(NamedTuple):
    """A statistic of the reports, the middle 95% of the replicates', and a p-value."""

    observed: float = np.nan
    low: float = np.nan
    median: float = np.nan
    high: float = np.nan
    p_value: float = np.nan


def _compared(observed: Array, replicated: Array, *, two_sided: bool = True) -> Comparison:
    """Ties count for both tails, so a statistic that cannot vary never fails."""
    above, below = np.mean(replicated >= observed), np.mean(replicated <= observed)
    p_value = min(2 * min(above, below), 1) if two_sided else above
    low, median, high = np.quantile(replicated, [0.025, 0.5, 0.975], method="inverted_cdf")
    return Comparison(float(np.median(observed)), low, median, high, float(p_value))


def randomised_pit(figures: Array, replicated: Array, rng: np.random.Generator) -> Array:
    """Each report's place among its replicates, with ties broken at random. It is uniform."""
    below, tied = ((test(replicated, figures[:, None])).sum(axis=1) for test in (np.less, np.equal))
    return np.asarray((below + rng.random(figures.size) * (tied + 1)) / (replicated.shape[1] + 1))


def of_pit(pit: Array) -> dict[str, Comparison]:
    """Coverage and uniformity. A fit has seen its reports, so only too little coverage fails."""
    found, levels = {}, [0.025, 0.5, 0.975]
    for share in (0.5, 0.95):
        inside, chance = int(np.sum(np.abs(pit - 0.5) <= share / 2)), stats.binom(pit.size, share)
        shares = np.r_[inside, chance.ppf(levels)] / pit.size
        found[f"coverage_{100 * share:.0f}"] = Comparison._make([*shares, chance.cdf(inside)])
    test = stats.kstest(pit, "uniform", method="asymp")
    usual = stats.kstwobign.ppf(levels) / np.sqrt(pit.size)
    return found | {"pit_distance": Comparison._make([test.statistic, *usual, test.pvalue])}


def of_counts(seen: Observations, replicated: Array, *, totals: bool) -> dict[str, Comparison]:
    """The size and timing of the outbreak, and its zeros."""
    days, periods = seen.days, seen.periods[:, None]
    both = [seen.figures[:, None], replicated]
    total = [own[-1] if totals else own.sum(axis=0) for own in both]
    if totals:
        both, days, periods = (
            [np.diff(own, axis=0) for own in both],
            days[1:],
            np.diff(days)[:, None],
        )
    rates = [own / periods for own in both]
    found = {
        "total": _compared(*total),
        "peak_height": _compared(*(own.max(axis=0) for own in rates)),
        "peak_date": _compared(*(days[own.argmax(axis=0)] for own in rates)),
    }
    if not seen.figures.any():
        del found["peak_date"]
    if (replicated == np.round(replicated)).all():
        found["zeros"] = _compared(*((own == 0).sum(axis=0) for own in both))
    return found


def of_residuals(
    seen: Observations, replicated: Array, expected: Array, *, totals: bool, daily: bool
) -> dict[str, Comparison]:
    """Patterns in each draw's own errors: their size, their runs, and their weekdays."""

    def root(values: Array) -> Array:
        return values if totals else np.sign(values) * np.sqrt(np.abs(values))

    both = [root(own) - root(expected) for own in (seen.figures[:, None], replicated)]
    # A root is biased low, and by more where counts are small.
    middle, spread = both[1].mean(1, keepdims=True), both[1].std(1, keepdims=True)
    both = [(own - middle) / np.maximum(spread, _LEAST_SPREAD) for own in both]
    squares = [np.maximum((own**2).sum(axis=0), 1e-12) for own in both]
    lagged = [(own[1:] * own[:-1]).sum(axis=0) for own in both]
    found = {
        "dispersion": _compared(*(own / seen.days.size for own in squares)),
        "autocorrelation": _compared(*np.divide(lagged, squares), two_sided=False),
    }
    single = seen.periods == 1
    if daily and not totals and single.sum() >= _FEWEST_FOR_WEEKDAYS:
        member = ((seen.days % 7 == np.arange(7)[:, None]) & single).astype(float)
        sizes = np.maximum(member.sum(axis=1), 1)[:, None]
        between = [((member @ (own - own.mean(axis=0))) ** 2 / sizes).sum(axis=0) for own in both]
        found["weekday"] = _compared(*np.divide(between, squares), two_sided=False)
    return found
