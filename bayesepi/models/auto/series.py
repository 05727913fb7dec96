"""The default ensemble of a long series: its members, and their weights.

The autoregression and the renewal model are weighed against each other by a backtest. The learned
model and any bridge regressions then take their shares, and the seasonal model may take over for
the months ahead.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesepi.core.diseases import Disease
from bayesepi.core.model import Model
from bayesepi.counts import rates
from bayesepi.counts.dataset import period_of
from bayesepi.counts.imports import imports_beside
from bayesepi.counts.limits import default_horizon
from bayesepi.counts.periods import is_month
from bayesepi.inference.sampling import LAPLACE
from bayesepi.models.auto import indicators, months_ahead, trials, weighing
from bayesepi.models.auto.shape import days_with_reports
from bayesepi.models.autoregression.model import Autoregression
from bayesepi.models.bridge.model import Bridge
from bayesepi.models.bridge.pair import recent_faults
from bayesepi.models.ensemble.model import Ensemble
from bayesepi.models.learned.model import Learned, past_medians
from bayesepi.models.renewal.model import Renewal

# The renewal model needs only enough of the past to learn its noise from.
_RENEWAL_DAYS = 112
_RENEWAL_PERIODS = 12
# Ten years of months have fewer changes to learn from than three years of weeks.
_MONTHLY_DAYS = 3660
# Growth that is carried on for weeks overshoots each peak, so it fades faster than by default.
_DAMPING = 0.6
# Before the backtest, the autoregression's share grows with the weeks of counts in all regions.
_MAX_PRIOR_SHARE = 0.75
_WEEKS_FOR_HALF_SHARE = 50
# Over months a weekly walk of Rt strays far, and only the autoregression knows the seasons.
_PRIOR_SHARE_IF_MONTHLY = 0.9
# The learned model's weight with no seasons and with them. It is halved where the other
# members take a signal that it does not.
_LEARNED_WEIGHTS = (0.3, 0.75)


class MemberSettings(NamedTuple):
    """The user's choices that bear on the members.

    `of_renewal` holds the renewal model's settings, and `learned` is None if that model is not to
    join. With `indicators` as None, every other signal is tried.
    """

    of_renewal: Mapping[str, Any]
    disease: Disease | None
    learned: Learned | None
    indicators: Sequence[str] | None


def _autoregression_and_renewal(
    counts: xr.Dataset, given: MemberSettings
) -> tuple[xr.Dataset, tuple[Model, ...]]:
    """Return the counts that the autoregression and the renewal model use, and both models."""
    signal = str(next(iter(counts.data_vars)))
    period = period_of(counts)
    days = days_with_reports(counts[signal], max(_RENEWAL_DAYS, _RENEWAL_PERIODS * period))
    usual: dict[str, Any] = {"engine": LAPLACE, "days": days, "damping": _DAMPING}
    if imports_beside(counts, signal):
        del usual["damping"]
    renewal = Renewal(**usual | dict(given.of_renewal))
    pair = Ensemble(
        [
            Autoregression(days=_MONTHLY_DAYS) if is_month(period) else Autoregression(),
            renewal.for_disease(given.disease) if given.disease else renewal,
        ]
    )
    counts = counts[list(pair.signals_in(counts, signal))]
    return counts, pair.settled(counts).members


def _prior_share(main: xr.DataArray) -> float:
    """Return the autoregression's share of its weight with the renewal model, before a backtest."""
    if is_month(period := period_of(main)):
        return _PRIOR_SHARE_IF_MONTHLY
    weeks = int(main.notnull().sum()) * min(period / 7, 1)
    return _MAX_PRIOR_SHARE * weeks / (weeks + _WEEKS_FOR_HALF_SHARE)


def _learned_in_words(share: float, calendars: Mapping[str, float]) -> str:
    """Describe the learned model's share, and how far it relies on seasons.

    `calendars` holds the probabilities of "north" and "south" winter seasons, and of "none".
    """
    seasonal = 1 - calendars["none"]
    where = max(("north", "south"), key=calendars.__getitem__)
    return (
        f"A model that learnt from past epidemics takes {share:.0%} of the weight. It relies "
        f"{seasonal:.0%} on the winter seasons that it has learnt"
        + (f", mainly {where}ern ones." if seasonal > 0.5 else ".")
    )


def ensemble_of(
    table: xr.Dataset, signal: str, given: MemberSettings, horizon: int | None, why: str
) -> Ensemble:
    """Choose the members that suit a table's signal, and weigh them by their past forecasts of it.

    The bridges take their weights first, and the learned model takes its share of the rest. The
    autoregression and the renewal model split what is left. Any seasonal model comes last with a
    weight of 0, since the ensemble's `handover` sets its weight by the horizon.

    `horizon` is in periods, and `why` completes the sentence that gives the reason for the choice.
    """
    names = indicators.candidates(table, signal, given.indicators)
    unnamed = indicators.unnamed_in_words(table) if given.indicators is None else ""
    imports = imports_beside(table, signal)
    unit = rates.unit_of(table[signal])
    table = table[[signal, *names, *imports]]
    sizes = rates.sizes_of(table[signal]) if unit else None
    counts = rates.as_counts(table, sizes) if sizes else table

    learned_share = 0.0
    rival = None
    if given.learned:
        calendars = given.learned.calendar_chances(counts[[signal]])
        learned_share = float(np.interp(1 - calendars["none"], (0, 1), _LEARNED_WEIGHTS))
        rival = past_medians(given.learned, counts[[signal]]) if names else None
    has_cases = "cases" in names and not unit and rates.counts_people(counts["cases"])
    choice = indicators.choose(counts, names, rival, learned_share, ["cases"] if has_cases else [])

    used, members = _autoregression_and_renewal(
        counts[[signal] if unit else [signal, *choice.leading, *imports]], given
    )
    far = months_ahead.handover_for(counts[[signal]])
    # With years of monthly counts, the renewal model would get a few percent of the weight, yet
    # take most of the running time.
    keeps_renewal = given.of_renewal or imports or given.learned or choice.weights
    if far and far.is_full and is_month(period_of(counts)) and not keeps_renewal:
        members = members[:1]
        weighed = weighing.Weighing([1.0], 1.0, [], 0)
        sentences = [f"The autoregression was chosen for the next month, because {why}."]
    else:
        ahead = horizon or default_horizon(period_of(counts))
        backtest = trials.trial(table[list(used)], members, ahead)
        weighed = weighing.weigh(backtest, _prior_share(counts[signal]))
        sentences = [
            f"The autoregression and the renewal model were chosen, because {why}.",
            weighing.in_words(weighed),
        ]
    weights = weighed.weights

    rest = 1 - sum(choice.weights.values())
    if given.learned:
        learned_lacks_a_signal = bool(set(used) - {signal, *choice.correcting})
        share = round(learned_share / 2 if learned_lacks_a_signal else learned_share, 2)
        members = (*members, replace(given.learned, indicators=choice.correcting))
        weights = [*((1 - share) * weight for weight in weights), share]
        sentences.append(_learned_in_words(rest * share, calendars))
    sentences.append(indicators.in_words(choice))
    if given.learned or choice.weights:
        left = rest * sum(weights[:2])
        sentences.append(
            f"The autoregression and the renewal model share the remaining {left:.0%}."
        )
    members = (*members, *(Bridge(indicators=[name]) for name in choice.weights))
    weights = [*(rest * weight for weight in weights), *choice.weights.values()]
    if far:
        members = (*members, far.model)
        weights = [*weights, 0.0]
        sentences.append(far.reason)
    return Ensemble(
        members,
        weights,
        handover=(far.days, far.odds) if far else None,
        spread=weighed.spread,
        sizes=sizes,
        ceiling=rates.CEILINGS[unit] if unit and unit != "rate" else None,
        reason=" ".join(filter(None, [*sentences, indicators.unused_in_words(choice), unnamed])),
        notes=recent_faults(counts[[signal, *choice.of_any_kind]]),
    )
