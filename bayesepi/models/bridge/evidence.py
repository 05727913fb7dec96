"""Whether an indicator would have helped: the last year's forecasts, with it and without it.

Each forecast uses coefficients that were fitted before its date. Errors are of the median, in
fourth roots of counts, and older ones count for less.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.errors import InputError
from bayesepi.models.autoregression.terms import POWER, to_level
from bayesepi.models.bridge.equations import Equations, changes_by
from bayesepi.models.bridge.excess import EXCESS_TERMS, excess
from bayesepi.models.bridge.pair import AHEAD, Pair, pair_of

_TRIED_STEPS = 54
_REFITTED_EVERY = 6
_HALF_LIFE_STEPS = 26
# The steps that both signals need before the first forecast, and the forecasts for a verdict.
_FEWEST_FITTED = 8
_FEWEST_TRIED = 6
_WEIGHTS = np.linspace(0, 1, 21)


class Gain(NamedTuple):
    """The share by which an error was cut, and that share's standard error."""

    share: float
    se: float


class Evidence(NamedTuple):
    """What past forecasts say of an indicator.

    Attributes
    ----------
    bridge
        The gain to the bridge regression.
    correction
        The gain to the rival, from being corrected by the indicator's excess.
    best_weight
        The weight at which the bridge, averaged with its rival, had the least error.
    steps
        The number of dates that were forecast.
    adds_dates
        Whether the indicator is fresher than the counts, or has a year's more history.
    """

    bridge: Gain
    correction: Gain
    best_weight: float
    steps: int
    adds_dates: bool


def _past_forecasts(expected: Callable[[int], Array], first: int, steps: int) -> Array:
    """Over (step, region, ahead): from step `first` on, what was `expected` at the last refit."""
    blocks = [
        expected(start)[start : start + _REFITTED_EVERY]
        for start in range(first, steps, _REFITTED_EVERY)
    ]
    return np.concatenate([np.full((first, *blocks[0].shape[1:]), np.nan), *blocks])


def _past_bridges(rows: Equations, first: int) -> Array:
    return _past_forecasts(lambda until: rows.solve(until).expected, first, len(rows.changes))


def _past_corrections(rows: Equations, rivals: Array, first: int, pairs: list[Pair]) -> Array:
    """The rival's changes, corrected by a regression of its errors on each pair's excess."""
    terms = np.concatenate([excess(pair) for pair in pairs], axis=-1)
    terms = (terms / rows.pair.scale[:, None] ** POWER)[:, :, None].repeat(AHEAD.size, axis=2)
    prior_sd = list(EXCESS_TERMS.values()) * len(pairs)

    def expected(until: int) -> Array:
        errors, now = rows.changes - rivals, rows.recent[..., -1]
        solutions = rows.regressed(terms, errors, now, prior_sd, until)
        return np.asarray(rivals + changes_by(terms, np.array([one.mean for one in solutions])))

    return _past_forecasts(expected, first, len(rows.changes))


def _gain(without: Array, with_it: Array) -> Gain:
    """An indicator's gain, from each date's error without it and with it."""
    saved, total = without - with_it, max(without.sum(), 1e-12)
    share = saved.sum() / total
    # Forecasts from neighbouring dates share most of their outcomes, so they are taken in fours.
    blocks = np.add.reduceat(saved - share * without, np.arange(0, saved.size, AHEAD.size))
    se = np.sqrt((blocks**2).sum() * blocks.size / (blocks.size - 1)) / total
    return Gain(float(share), float(se))


def evidence(counts: xr.Dataset, rival: xr.DataArray | None, rival_share: float) -> Evidence:
    """The evidence for a table's second signal as an indicator of its first.

    The `rival` holds another model's past medians over (date, region, ahead). The bridge is weighed
    against that model with `rival_share`, and its own forecast without the indicator with the rest.
    """
    pair = pair_of(counts)
    rows, steps = Equations(pair), pair.counts.shape[1]
    shared = np.flatnonzero((pair.counts_known.T & rows.has_indicator).any(axis=1))
    first = max(steps - _TRIED_STEPS, int(shared[:_FEWEST_FITTED].max(initial=0)))
    with_it, without = (_past_bridges(one, first) for one in (rows, Equations(pair.alone())))
    # A region without the indicator is scored too, since the weight will be the same in all.
    scored = ~np.isnan(rows.changes + with_it) & (rows.has_indicator.sum(axis=1) > 0)[:, None, None]
    tried = scored.any(axis=(1, 2))
    if tried.sum() < _FEWEST_TRIED:
        main, name = counts.data_vars
        raise InputError(f"{name} shares too few dates with {main} to be tried as an indicator.")

    recency = 0.5 ** (np.arange(steps)[::-1] / _HALF_LIFE_STEPS)
    to_roots = pair.scale[:, None] ** POWER

    def errors(forecast: Array) -> Array:
        """Each date's weighted sum."""
        absolute = np.abs(forecast - rows.changes) * to_roots
        return np.asarray((recency * np.sum(absolute, axis=(1, 2), where=scored))[tried])

    # Even a constant indicator damps the counts' trend, for which a real one deserves no credit.
    constant = pair._replace(indicator=np.ones(pair.indicator.shape))
    baseline = min(errors(without), errors(_past_bridges(Equations(constant), first)), key=np.sum)

    other, correction = without, Gain(0.0, 0.0)
    if rival is not None:
        medians = rival.reindex(date=pair.dates, region=list(pair.panel.steady)).values
        rivals = to_level(medians, pair.scale) - rows.recent[..., -1:]
        each = (_past_corrections(rows, rivals, first, [constant, x]) for x in (constant, pair))
        rivals, corrected = (np.where(np.isnan(one), without, one) for one in each)
        correction = _gain(errors(rivals), errors(corrected))
        other = without + rival_share * ((corrected if correction.share > 0 else rivals) - without)

    earlier = pair.counts_known.any(axis=0).argmax() - pair.indicator_known.any(axis=0).argmax()
    return Evidence(
        bridge=_gain(baseline, errors(with_it)),
        correction=correction,
        best_weight=float(min(_WEIGHTS, key=lambda w: errors(other + w * (with_it - other)).sum())),
        steps=int(tried.sum()),
        adds_dates=bool(pair.lead > 0 or earlier >= pair.steps_in_year),
    )
