"""The renewal model's default priors for one region, which are scaled to its observations.

A row is one signal's reports in that region, and the first row sets the unit of infections. An
ascertainment is the amount of a signal for each unit of its source, such as the share of infections
that is reported.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core import delays, persistence
from bayesepi.core.effects import total
from bayesepi.core.reporting import Row
from bayesepi.core.streams import priors as stream_priors
from bayesepi.core.streams.survey import Survey
from bayesepi.inference.sampling import LAPLACE
from bayesepi.models.renewal.data import Layout
from bayesepi.models.renewal.names import INITIAL_COUNTED, SUSCEPTIBLE
from bayesepi.probability.priors import Prior, Setting, median_of

if TYPE_CHECKING:
    from bayesepi.models.renewal.model import Renewal

# The sd of the log of an ascertainment, about the value that suits the observations.
_ASCERTAINMENT_LOG_SD = 1.5
# The sd of the logit of a region's infection fatality about the value given, as in Flaxman et al.
_FATALITY_LOGIT_SD = 0.1
# An outbreak is under way once it has so many counts in all.
_COUNTS_UNDER_WAY = 10
# It starts so many days before the infections behind those counts.
_HEAD_START_DAYS = 14


def of_process(model: Renewal, first_infections: float) -> dict[str, Setting]:
    """Default priors of the initial infections, Rt and its walks, the shocks and the susceptibles.

    `first_infections` is a guess at the infections a day when the process starts.
    """
    priors: dict[str, Setting] = {
        "initial_infections": Prior.around(first_infections, 3 if model.effects else 2),
        # An outbreak that imports keep going may have any Rt below 1.
        "initial_Rt": Prior.around(0.6, 1) if model.imports else Prior.around(1, 0.4),
        **total.default_priors(model.built_in_effects),
    }
    if model.first_dates and not model.imports:
        # Measures are taken against outbreaks that grow.
        priors["initial_Rt"] = Prior.around(1.5, 0.6)
    if model.walks and not model.effects:
        # A walk alone must explain every change in Rt, so its sd is kept away from zero.
        priors["Rt_sd"] = Prior.around(0.1, 0.5)
    if model.pooled:
        priors["shock_sd"] = Prior.around(0.05, 1)
    return priors | {SUSCEPTIBLE: 1.0}


def _day_under_way(row: Row, days: int) -> int:
    """The process's day by which a row has `_COUNTS_UNDER_WAY` counts, or 0 if it never has."""
    counted = stream_priors.rough_daily(row, days) * (row.report_of_day(days, totals=False) >= 0)
    return int(np.argmax(counted.cumsum() >= _COUNTS_UNDER_WAY))


def first_day(layout: Layout, rows: Sequence[Row]) -> int:
    """The process's day on which a region's outbreak starts.

    That is the day by which the first row has ten counts, less its mean delay and two weeks more.
    It is 0 without effects, where the walk can account for weeks of zeros. It is also 0 with
    imports, or if the first row does not count events.
    """
    first = rows[0]
    if not (layout.model.effects and first.stream.counts_events) or layout.model.imports:
        return 0
    delay = first.stream.delay
    mean = delays.mean_of(delay) if isinstance(delay, tuple) else median_of(delay.mean)
    return max(_day_under_way(first, layout.days) - round(mean) - _HEAD_START_DAYS, 0)


def _infections_per_observed(
    layout: Layout, rows: Sequence[Row], rough: Array, population: float
) -> float:
    """The factor from the first row's values to the infections behind them.

    `rough` is a rough daily series of that row, with shape (day,). A survey gives the true number
    of infections. Without one, the first row's own ascertainment does.
    """
    surveys = [row for row in rows if isinstance(row.stream, Survey)]
    row = next((one for one in surveys if one.series.count.size), rows[0])
    if row.stream.counts_events and row.stream.ascertainment == 1:
        return 1.0
    needed = stream_priors.matching_ascertainment(layout.observation, row, rough, population)
    return needed / median_of(row.stream.ascertainment or 1.0)


def _first_infections(first: Row, factor: float, started_late: bool) -> float:
    """A guess at the infections a day when the process starts.

    It is `factor` times the first row's daily mean over its first week of reports. `started_late`
    says that the outbreak starts after the process's day 0, when that week says nothing of it.
    """
    if started_late:
        # Ten counts so far mean about two a day, and two weeks earlier a tenth of that.
        return factor * _COUNTS_UNDER_WAY / 50
    series = first.series
    early = series.start < series.start[:1].sum() + 7
    early_days = max(series.periods[early].sum() * series.period, 1)
    in_first_week = stream_priors.daily_figures(first) * (series.end - series.start + 1)
    return float((factor * in_first_week[early].sum() + 1) / early_days)


def of_region(
    layout: Layout, rows: Sequence[Row], population: float, start: int
) -> dict[str, Setting]:
    """One region's default priors for the process, the effects, the streams and the noise.

    `start` is the process's day on which its outbreak starts.
    """
    model, observation, first = layout.model, layout.observation, rows[0]
    rough = stream_priors.rough_daily(first, layout.days)
    factor = _infections_per_observed(layout, rows, rough, population)
    priors = model.default_priors(_first_infections(first, factor, start > 0))
    priors |= stream_priors.default_priors(
        observation,
        {row.signal: row for row in rows},
        lambda signal: factor * rough,
        population,
        _ASCERTAINMENT_LOG_SD,
    )
    share = observation.ascertainment(first.signal)
    if (fatality := model.fatality_of(first.signal, first.series.region)) and share in priors:
        centre = float(np.log(fatality / (1 - fatality)))
        priors[share] = Prior("LogitNormal", mu=centre, sigma=_FATALITY_LOGIT_SD)
    if model.depletion and share in priors and "initial_infections" not in model.priors:
        # Counts identify only initial infections × ascertainment, so that product is the unknown.
        del priors["initial_infections"]
        counted = model.default_priors(_first_infections(first, 1.0, start > 0))
        priors[INITIAL_COUNTED] = counted["initial_infections"]
    reporting: dict[str, Prior] = {}
    for row in rows:
        reporting |= model.reporting_priors(row.series.count.max(initial=0), row.suffix, row.stream)
    # The weekday effects come first. The order of the priors is that of the sampler's unknowns.
    priors |= dict(sorted(reporting.items(), key=lambda item: "weekday" not in item[0]))
    if model.engine == LAPLACE:
        # The errors' AR(1) coefficient is fixed. At a mode the walks take up the errors, so its
        # estimate would be far too low.
        persisting = (f"persistence{row.suffix}" for row in rows if row.stream.persistence)
        priors |= dict.fromkeys(persisting, persistence.TYPICAL)
    return priors
