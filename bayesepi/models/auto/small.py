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

# The settings that only this member takes, and those that it shares with others.
OWN_SETTINGS = {"longest_incubation", "large_outbreak"}
SETTINGS = {"generation_interval", "death_delay", *OWN_SETTINGS}

_RECENT_DAYS = 28
# The weight is whole up to the first number of recent cases, and gone at the second.
_FEW_CASES = (75, 200)
_MOST_REGIONS = 6
# The model is fitted to the latest days that hold so many cases, and to six weeks at least.
_MOST_CASES = 300
_FEWEST_DAYS = 42

# The weight for daily counts, and for weekly ones.
_DAILY = 0.2
_WEEKLY = 0.05
# From so many serial intervals without a case to so many, a daily outbreak passes to it alone.
_QUIET_INTERVALS = (0.5, 1.5)
# Their chains are traced and broken, and they are seldom brought in again.
_TRACED_DISEASES = ("ebola", "measles", "mpox")
_LONGEST_TRACED_DAYS = (640, 730)
OWN_PRIORS = {"R", "k", "reported_share", "introductions"}

_PRIORS = {"R": Prior.around(1.2, 0.6), "Rt_sd": Prior.around(0.4, 0.4)}
# Most diseases keep being brought in, which forecasts of real outbreaks must allow for.
_IF_UNTRACED = {"introductions": Prior.around(0.05, 1.5), "long_run_R": 0.7}
# Most outbreaks are brought below an R of 1, and tracing and isolation take them further.
_IF_TRACED = {"long_run_R": 0.5}


def _daily_cases(counts: xr.Dataset, signal: str) -> Array:
    """All regions' cases on each day, with any imported ones."""
    every = [
        one for name in (signal, *imports_beside(counts, signal)) for one in series_of(counts[name])
    ]
    days = min(series.last_day for series in every) + 1
    return np.asarray(np.nansum([series.daily()[-days:] for series in every], axis=0))


def _is_traced(cases: xr.DataArray, disease: Disease | None) -> bool:
    return bool(traced.pairs_in(cases) or (disease and disease.name in _TRACED_DISEASES))


def smallness(counts: xr.Dataset, signal: str, disease: Disease | None) -> float:
    """1 for a young outbreak with few recent cases, falling to 0 as it grows or grows old."""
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
    return float(np.interp(recent, _FEW_CASES, (1, 0))) * is_outbreak


def _member(
    counts: xr.Dataset,
    signal: str,
    settings: Mapping[str, Any],
    disease: Disease | None,
) -> Branching:
    """The default's branching model: R takes a walk, and any deaths give a case fatality."""
    is_traced = _is_traced(counts[signal], disease)
    has_deaths = signal == "cases" and "deaths" in counts and counts_people(counts["deaths"])
    has_deaths = has_deaths and not (counts["deaths"] % 1 > 0).any()
    within = int((_daily_cases(counts, signal)[::-1].cumsum() <= _MOST_CASES).sum())
    is_cut = within < counts.sizes["date"] * period_of(counts) - period_of(counts)
    model = Branching(
        transmission=WALK,
        indicators=[*["deaths"] * has_deaths, *imports_beside(counts, signal)],
        days=min(max(within, _FEWEST_DAYS), Branching.days) if is_cut else Branching.days,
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
    """The ensemble with the branching model, if counts are small. `settings` are the user's."""
    if not (small := smallness(counts, signal, disease)):
        return ensemble
    member = _member(counts, signal, settings, disease)
    fitted = member.as_fitted(counts[list(member.signals_in(counts, signal))])
    notes = (*ensemble.notes, *member.notices(counts, [signal]))
    member, most = member.settled(fitted), _WEEKLY
    if period_of(counts) == 1:
        reported = counts[signal].notnull().any("region").values
        cases = _daily_cases(counts, signal)[-reported.size :]
        quiet_days = reported[np.flatnonzero(cases).max(initial=0) + 1 :].sum()
        intervals = quiet_days / delays.mean_of(generation.fixed(member.interval))
        most = float(np.interp(intervals, _QUIET_INTERVALS, (_DAILY, 1)))
    if not (weight := round(most * small, 2)):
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
