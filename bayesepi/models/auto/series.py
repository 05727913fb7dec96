"""The default ensemble of a long series: its members, and their weights."""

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
# Before any trial, the autoregression's weight grows with the weeks that all regions teach it.
_MOST_EXPECTED = 0.75
_FEW_WEEKS = 50
# Over months a weekly walk of Rt strays far, and only the autoregression knows the seasons.
_EXPECTED_MONTHLY = 0.9
# The learned model's weight with no seasons and with them. It is halved where the other
# members take a signal that it does not.
_LEARNED_WEIGHTS = (0.3, 0.75)


class Members(NamedTuple):
    """What the user has settled. With `indicators` as None, every other signal is tried."""

    of_renewal: Mapping[str, Any]
    disease: Disease | None
    learned: Learned | None
    indicators: Sequence[str] | None


def _pair(counts: xr.Dataset, given: Members) -> tuple[xr.Dataset, tuple[Model, ...]]:
    """The autoregression and the renewal model, after the signals that they use."""
    signal, period = str(next(iter(counts.data_vars))), period_of(counts)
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


def _expected_share(main: xr.DataArray) -> float:
    """The autoregression's share of the pair, before any trial."""
    if is_month(period := period_of(main)):
        return _EXPECTED_MONTHLY
    weeks = int(main.notnull().sum()) * min(period / 7, 1)
    return _MOST_EXPECTED * weeks / (weeks + _FEW_WEEKS)


def _learned_in_words(share: float, calendars: Mapping[str, float]) -> str:
    seasonal, where = 1 - calendars["none"], max(("north", "south"), key=calendars.__getitem__)
    return (
        f"A model that learnt from past epidemics takes {share:.0%} of the weight. It relies "
        f"{seasonal:.0%} on the winter seasons that it has learnt"
        + (f", mainly {where}ern ones." if seasonal > 0.5 else ".")
    )


def ensemble_of(
    table: xr.Dataset, signal: str, given: Members, horizon: int | None, why: str
) -> Ensemble:
    """The members that suit a table's signal, weighed by their past forecasts of it."""
    names = indicators.candidates(table, signal, given.indicators)
    unnamed = indicators.unnamed_in_words(table) if given.indicators is None else ""
    imports, unit = imports_beside(table, signal), rates.unit_of(table[signal])
    table = table[[signal, *names, *imports]]
    sizes = rates.sizes_of(table[signal]) if unit else None
    counts = rates.as_counts(table, sizes) if sizes else table

    learned_share, rival = 0.0, None
    if given.learned:
        calendars = given.learned.calendar_chances(counts[[signal]])
        learned_share = float(np.interp(1 - calendars["none"], (0, 1), _LEARNED_WEIGHTS))
        rival = past_medians(given.learned, counts[[signal]]) if names else None
    has_cases = "cases" in names and not unit and rates.counts_people(counts["cases"])
    choice = indicators.choose(counts, names, rival, learned_share, ["cases"] if has_cases else [])

    used, members = _pair(counts[[signal] if unit else [signal, *choice.leading, *imports]], given)
    far = months_ahead.handover_for(counts[[signal]])
    # Beside years of months, the renewal model would have a few percent and most of the time.
    is_wanted = given.of_renewal or imports or given.learned or choice.weights
    if far and far.is_full and is_month(period_of(counts)) and not is_wanted:
        members, weighed = members[:1], weighing.Weighing([1.0], 1.0, [], 0)
        said = [f"The autoregression was chosen for the next month, because {why}."]
    else:
        ahead = horizon or default_horizon(period_of(counts))
        past = trials.trial(table[list(used)], members, ahead)
        weighed = weighing.weigh(past, _expected_share(counts[signal]))
        said = [
            f"The autoregression and the renewal model were chosen, because {why}.",
            weighing.in_words(weighed),
        ]
    weights = weighed.weights

    rest = 1 - sum(choice.weights.values())
    if given.learned:
        knows_less = bool(set(used) - {signal, *choice.correcting})
        share = round(learned_share / 2 if knows_less else learned_share, 2)
        members = (*members, replace(given.learned, indicators=choice.correcting))
        weights = [*((1 - share) * weight for weight in weights), share]
        said.append(_learned_in_words(rest * share, calendars))
    said.append(indicators.in_words(choice))
    if given.learned or choice.weights:
        left = rest * sum(weights[:2])
        said.append(f"The autoregression and the renewal model share the remaining {left:.0%}.")
    members = (*members, *(Bridge(indicators=[name]) for name in choice.weights))
    weights = [*(rest * weight for weight in weights), *choice.weights.values()]
    if far:
        members, weights = (*members, far.model), [*weights, 0.0]
        said.append(far.reason)
    return Ensemble(
        members,
        weights,
        handover=(far.days, far.odds) if far else None,
        spread=weighed.spread,
        sizes=sizes,
        ceiling=rates.CEILINGS[unit] if unit and unit != "rate" else None,
        reason=" ".join(filter(None, [*said, indicators.unused_in_words(choice), unnamed])),
        notes=recent_faults(counts[[signal, *choice.of_any_kind]]),
    )
