"""The branching model's part in the default: its settings, and its weight."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core import delays, generation
from bayesepi.core.diseases import Disease
from bayesepi.core.effects.transmission import WALK
from bayesepi.counts.dataset import period_of
from bayesepi.counts.imports import imports_beside
from bayesepi.counts.rates import counts_people
from bayesepi.counts.series import series_of
from bayesepi.models.auto.shape import youth
from bayesepi.models.branching import traced
from bayesepi.models.branching.model import Branching
from bayesepi.models.ensemble.model import Ensemble
from bayesepi.probability.priors import Prior

# The settings that only the branching model takes, and then all that it takes.
OWN_SETTINGS = {"longest_incubation", "large_outbreak"}
SETTINGS = {"generation_interval", "death_delay", *OWN_SETTINGS}

_RECENT_DAYS = 28
# The weight is full up to the first number of recent cases, and falls linearly to 0 at the second.
_RECENT_CASES_RANGE = (75, 200)
_MOST_REGIONS = 6
# The model is fitted to the latest days that hold so many cases, and to six weeks at least.
_MOST_CASES = 300
_FEWEST_DAYS = 42

# The branching model's full weight.
_WEIGHT_IF_DAILY = 0.2
_WEIGHT_IF_WEEKLY = 0.05
# With daily counts, the weight rises to 1 as the time since the last case, in mean serial
# intervals, crosses this range.
_QUIET_INTERVALS = (0.5, 1.5)
# The chains of these diseases are traced and broken, and they are seldom brought in again.
_TRACED_DISEASES = ("ebola", "measles", "mpox")
# A traced outbreak's weight falls to 0 as the table's length in days crosses this range.
_LONGEST_TRACED_DAYS = (640, 730)
# The parameters that only the branching model has.
OWN_PRIORS = {"R", "k", "reported_share", "introductions"}

_PRIORS = {"R": Prior.around(1.2, 0.6), "Rt_sd": Prior.around(0.4, 0.4)}
# Most diseases keep being brought in, which forecasts of real outbreaks must allow for.
_IF_UNTRACED = {"introductions": Prior.around(0.05, 1.5), "long_run_R": 0.7}
# Most outbreaks are brought below an R of 1, and tracing and isolation take them further.
_IF_TRACED = {"long_run_R": 0.5}


def _daily_cases(counts: xr.Dataset, signal: str) -> Array:
    """Return each day's cases summed over regions, with any imported ones. Shape (day,)."""
    names = (signal, *imports_beside(counts, signal))
    every = [series for name in names for series in series_of(counts[name])]
    days = min(series.last_day for series in every) + 1
    return np.asarray(np.nansum([series.daily()[-days:] for series in every], axis=0))


def _is_traced(cases: xr.DataArray, disease: Disease | None) -> bool:
    """Whether the cases come with traced pairs, or are of a disease that is usually traced."""
    return bool(traced.pairs_in(cases) or (disease and disease.name in _TRACED_DISEASES))


def smallness(counts: xr.Dataset, signal: str, disease: Disease | None) -> float:
    """Return 1 for a young outbreak with few recent cases, falling to 0 as it grows or ages.

    It multiplies the branching model's weight, and is 0 for counts which that model does not suit.
    """
    cases = counts[signal]
    if not counts_people(cases) or period_of(counts) not in (1, 7) or (cases % 1 > 0).any():
        return 0.0
    if counts.sizes["region"] > _MOST_REGIONS or (disease and disease.seasonal > 0.5):
        return 0.0
    recent = _daily_cases(counts, signal)[-_RECENT_DAYS:].sum()
    # A traced outbreak has an end to declare even after a year. Years of counts are of many.
    days = counts.sizes["date"] * period_of(counts)
    within_years = float(np.interp(days, _LONGEST_TRACED_DAYS, (1, 0)))
    is_outbreak = max(youth(cases), within_years * _is_traced(cases, disease))
    return float(np.interp(recent, _RECENT_CASES_RANGE, (1, 0))) * is_outbreak


def _member(
    counts: xr.Dataset,
    signal: str,
    settings: Mapping[str, Any],
    disease: Disease | None,
) -> Branching:
    """Build the default's branching model: R takes a walk, and any deaths give a case fatality."""
    is_traced = _is_traced(counts[signal], disease)
    has_deaths = signal == "cases" and "deaths" in counts and counts_people(counts["deaths"])
    has_deaths = has_deaths and not (counts["deaths"] % 1 > 0).any()
    days_within_limit = int((_daily_cases(counts, signal)[::-1].cumsum() <= _MOST_CASES).sum())
    is_cut = days_within_limit < counts.sizes["date"] * period_of(counts) - period_of(counts)
    model = Branching(
        transmission=WALK,
        indicators=[*(["deaths"] if has_deaths else []), *imports_beside(counts, signal)],
        days=min(max(days_within_limit, _FEWEST_DAYS), Branching.days)
        if is_cut
        else Branching.days,
        priors={**_PRIORS, **(_IF_TRACED if is_traced else _IF_UNTRACED)},
        **{name: value for name, value in settings.items() if name in SETTINGS},
    )
    return model.for_disease(disease) if disease else model


def with_branching(
    ensemble: Ensemble,
    counts: xr.Dataset,
    signal: str,
    settings: Mapping[str, Any],
    disease: Disease | None,
) -> Ensemble:
    """Add the branching model to an ensemble if the counts are small. `settings` are the user's.

    Its weight is `smallness` times a full weight. For daily counts the full weight rises to 1 with
    the time since the last case, and at a weight of 1 the model replaces the ensemble's members.
    """
    if not (small := smallness(counts, signal, disease)):
        return ensemble
    member = _member(counts, signal, settings, disease)
    fitted = member.as_fitted(counts[list(member.signals_in(counts, signal))])
    notes = (*ensemble.notes, *member.notices(counts, [signal]))
    member = member.settled(fitted)
    full_weight = _WEIGHT_IF_WEEKLY
    if period_of(counts) == 1:
        reported = counts[signal].notnull().any("region").values
        cases = _daily_cases(counts, signal)[-reported.size :]
        quiet_days = reported[np.flatnonzero(cases).max(initial=0) + 1 :].sum()
        intervals = quiet_days / delays.mean_of(generation.fixed(member.interval))
        full_weight = float(np.interp(intervals, _QUIET_INTERVALS, (_WEIGHT_IF_DAILY, 1)))
    if not (weight := round(full_weight * small, 2)):
        return ensemble
    if weight == 1:
        reason = (
            "The branching model was chosen, because the outbreak has had no case for some time."
        )
        return Ensemble([member], reason=reason, notes=notes)
    reason = (
        f"{ensemble.reason} The latest counts are small, so the branching model, in which chance "
        f"decides, then takes {weight:.0%} of the whole."
    )
    return replace(ensemble.with_member(member, weight), reason=reason, notes=notes)
