"""A backtest of an indicator: recent forecasts of the counts, with it and without it.

The backtest covers at most the last 54 steps, whatever their length. That is about a year of weeks.

An indicator can help in two ways. A *bridge regression* forecasts the indicator, and then the
counts from that forecast. Or the forecast of another model, the *rival*, is corrected by the
indicator's *excess* (how far it has lately risen above the counts).

Forecasts are of changes in *level*, ((count + 0.5) / scale)^POWER, where POWER is ¼ and each region
has its own scale. A `Pair` holds the levels of the counts and of one indicator. `Equations`, called
`rows` here, holds a pair's regression data: `rows.changes` are the observed changes over (step,
region, ahead).

Each forecast uses coefficients that were fitted before its date. The loss is the absolute error of
the median, in fourth roots of counts, and older errors are discounted.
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

_BACKTEST_STEPS = 54
_REFITTED_EVERY = 6
_HALF_LIFE_STEPS = 26
# The steps that both signals need before the first forecast, and the forecasts for a verdict.
_MIN_TRAINING_STEPS = 8
_MIN_BACKTEST_STEPS = 6
_WEIGHT_GRID = np.linspace(0, 1, 21)


class Gain(NamedTuple):
    """The share by which an error was cut, and that share's standard error."""

    share: float
    se: float


class Evidence(NamedTuple):
    """What past forecasts say of an indicator.

    Attributes
    ----------
    bridge
        The gain of the bridge regression with the indicator, over the better of two baselines: the
        bridge with no indicator, and the bridge with a constant one.
    correction
        The gain from correcting the rival by the indicator's excess, over the rival already
        corrected by a constant indicator's. It is zero if there is no rival.
    best_weight
        The weight at which the bridge, averaged with the rest of the ensemble, had the least error.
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
    """Collect out-of-sample forecasts from step `first` on, refitting every few steps.

    `expected(until)` gives the changes at all steps, from a fit to the data up to `until`. The
    result is over (step, region, ahead), and NaN before `first`.
    """
    blocks = [
        expected(start)[start : start + _REFITTED_EVERY]
        for start in range(first, steps, _REFITTED_EVERY)
    ]
    return np.concatenate([np.full((first, *blocks[0].shape[1:]), np.nan), *blocks])


def _past_bridges(rows: Equations, first: int) -> Array:
    """Return the bridge's out-of-sample changes in level, over (step, region, ahead)."""
    return _past_forecasts(lambda until: rows.solve(until).expected, first, len(rows.changes))


def _past_corrections(rows: Equations, rivals: Array, first: int, pairs: list[Pair]) -> Array:
    """Correct the rival's forecast changes by a regression of its errors on each pair's excess.

        corrected[t, region, h] = rival[t, region, h] + β[h] · excess terms[t, region]

    The terms of all `pairs` enter one regression, so an indicator can be tested beside a constant
    one. `rivals` and the result, which is out of sample, are over (step, region, ahead).
    """
    terms = np.concatenate([excess(pair) for pair in pairs], axis=-1)
    # Convert from fourth roots of counts to levels, and use the same terms at every horizon.
    terms = (terms / rows.pair.scale[:, None] ** POWER)[:, :, None].repeat(AHEAD.size, axis=2)
    prior_sd = list(EXCESS_TERMS.values()) * len(pairs)

    def expected(until: int) -> Array:
        """Return the corrected changes at all steps, with β fitted to the data up to `until`."""
        residuals = rows.changes - rivals
        # The counts' current level sets the variance of the regression's noise.
        now = rows.recent[..., -1]
        # Regress the residuals on the terms, once for each horizon. `changes_by` then multiplies
        # the terms by the coefficients' posterior means.
        solutions = rows.regressed(terms, residuals, now, prior_sd, until)
        return np.asarray(
            rivals + changes_by(terms, np.array([solution.mean for solution in solutions]))
        )

    return _past_forecasts(expected, first, len(rows.changes))


def _gain(without: Array, with_it: Array) -> Gain:
    """Return 1 − Σ with_it / Σ without, from each date's loss, with a blocked standard error."""
    saved = without - with_it
    total = max(without.sum(), 1e-12)
    share = saved.sum() / total
    # Forecasts from neighbouring dates share most of their outcomes, so they are taken in fours.
    blocks = np.add.reduceat(saved - share * without, np.arange(0, saved.size, AHEAD.size))
    se = np.sqrt((blocks**2).sum() * blocks.size / (blocks.size - 1)) / total
    return Gain(float(share), float(se))


def evidence(counts: xr.Dataset, rival: xr.DataArray | None, rival_share: float) -> Evidence:
    """Backtest a table's second signal as an indicator of its first.

    `rival` holds another model's past medians over (date, region, ahead). The bridge's best weight
    is found against a blend that stands for the rest of the ensemble: the corrected rival at the
    weight `rival_share`, and the bridge without the indicator at the remainder. The rival is
    corrected by a constant indicator, and by the real one too if that lowers its loss. With no
    rival, the blend is the bridge without the indicator.
    """
    pair = pair_of(counts)
    rows = Equations(pair)
    steps = pair.counts.shape[1]
    shared = np.flatnonzero((pair.counts_known.T & rows.has_indicator).any(axis=1))
    first = max(steps - _BACKTEST_STEPS, int(shared[:_MIN_TRAINING_STEPS].max(initial=0)))
    with_it, without = (_past_bridges(one, first) for one in (rows, Equations(pair.alone())))
    # A region without the indicator is scored too, since the weight will be the same in all.
    scored = ~np.isnan(rows.changes + with_it) & (rows.has_indicator.sum(axis=1) > 0)[:, None, None]
    tried = scored.any(axis=(1, 2))
    if tried.sum() < _MIN_BACKTEST_STEPS:
        main, name = counts.data_vars
        raise InputError(f"{name} shares too few dates with {main} to be tried as an indicator.")

    recency = 0.5 ** (np.arange(steps)[::-1] / _HALF_LIFE_STEPS)
    to_fourth_roots = pair.scale[:, None] ** POWER

    def loss(forecast: Array) -> Array:
        """Return each tested date's discounted absolute error, summed over regions and horizons."""
        absolute = np.abs(forecast - rows.changes) * to_fourth_roots
        return np.asarray((recency * np.sum(absolute, axis=(1, 2), where=scored))[tried])

    # Even a constant indicator damps the counts' trend, for which a real one deserves no credit.
    constant = pair._replace(indicator=np.ones(pair.indicator.shape))
    baseline = min(loss(without), loss(_past_bridges(Equations(constant), first)), key=np.sum)

    rest_of_ensemble = without
    correction = Gain(0.0, 0.0)
    if rival is not None:
        medians = rival.reindex(date=pair.dates, region=list(pair.panel.steady)).values
        rivals = to_level(medians, pair.scale) - rows.recent[..., -1:]
        # Correct the rival twice, with equally many terms: by the constant indicator alone, and by
        # the constant and the real one. The first result replaces `rivals` as the baseline. Where
        # the rival has no forecast, the bridge without the indicator stands in.
        each = (_past_corrections(rows, rivals, first, [constant, x]) for x in (constant, pair))
        rivals, corrected = (np.where(np.isnan(one), without, one) for one in each)
        correction = _gain(loss(rivals), loss(corrected))
        best_rival = corrected if correction.share > 0 else rivals
        rest_of_ensemble = without + rival_share * (best_rival - without)

    def blended_loss(weight: float) -> float:
        return float(loss(rest_of_ensemble + weight * (with_it - rest_of_ensemble)).sum())

    extra_history = (
        pair.counts_known.any(axis=0).argmax() - pair.indicator_known.any(axis=0).argmax()
    )
    return Evidence(
        bridge=_gain(baseline, loss(with_it)),
        correction=correction,
        best_weight=float(min(_WEIGHT_GRID, key=blended_loss)),
        steps=int(tried.sum()),
        adds_dates=bool(pair.lead > 0 or extra_history >= pair.steps_in_year),
    )
