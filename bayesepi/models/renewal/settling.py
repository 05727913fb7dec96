"""The renewal model's settings that depend on the counts.

To settle a model is to fill in, from the counts, the choices that the user left open.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

import xarray as xr

from bayesepi.core.effects.measures import SPARSE
from bayesepi.core.streams.new_counts import PLAIN_COUNTS
from bayesepi.core.streams.survey import Survey
from bayesepi.counts.dataset import is_count, period_of
from bayesepi.counts.limits import SPAN_DAYS
from bayesepi.counts.rates import ceiling_of, counts_people
from bayesepi.counts.series import origin_of, series_of
from bayesepi.errors import InputError
from bayesepi.inference.sampling import LAPLACE, NUTS

if TYPE_CHECKING:
    from bayesepi.models.renewal.model import Renewal

# A subclass of the model stays that subclass.
AnyRenewal = TypeVar("AnyRenewal", bound="Renewal")

# NUTS would take hours for more regions together than this.
MOST_SAMPLED_REGIONS = 20
# More regions together than this have fewer days and fewer draws, to save time and memory.
MANY_REGIONS = 60
# Half of the usual 182 days.
_DAYS_OF_MANY_REGIONS = 91
# The days that are fitted before the first measure, if the counts have them.
_BEFORE_MEASURES = 42
# With no counts and no survey, infections have no unit. They are scaled to about this at most,
# which is far from the solver's floor and its ceiling.
_ARBITRARY_PEAK = 1e4


def for_effects_and_regions(given: AnyRenewal, counts: xr.Dataset) -> AnyRenewal:
    """Return the model with the settings that follow from its effects and its number of regions.

    Those are the pooling, the engine, the damping, the days to fit, and depletion.
    """
    model = given.with_settled_effects(counts)
    if model.pooled and counts.sizes["region"] == 1:
        model = replace(model, pooled=False)
    is_large = model.regions_joined and counts.sizes["region"] > MOST_SAMPLED_REGIONS
    if is_large and model.engine == NUTS:
        model = replace(model, engine=LAPLACE)
    if model.first_dates:
        # With measures, a walk has no reason to return to an Rt of 1, so it is not damped.
        span = (counts.indexes["date"][-1] - min(model.first_dates.values())).days
        days = min(max(span + _BEFORE_MEASURES, given.days), SPAN_DAYS)
        model = model._unless_set(damping=1.0, days=days)
    elif model.regions_joined and counts.sizes["region"] > MANY_REGIONS and period_of(counts) == 1:
        model = model._unless_set(days=_DAYS_OF_MANY_REGIONS)
    if model.engine == LAPLACE and any(getattr(x, "prior", "") == SPARSE for x in given.effects):
        raise InputError(
            "The sparse prior is too far from Gaussian for the Laplace approximation. Use the "
            f"neutral prior, or NUTS with at most {MOST_SAMPLED_REGIONS} regions."
        )
    if model.depletion is None:
        model = replace(model, depletion=bool(model.first_dates) and _can_deplete(model, counts))
    return model


def _can_deplete(model: Renewal, counts: xr.Dataset) -> bool:
    """Whether the main signal counts people, and fewer than half of each known population.

    Imports rule it out, as they would not be scaled up to true infections as local cases are.
    """
    main, people = next(iter(counts.values())), model.populations(counts)
    if model.imports or not (is_count(main) and counts_people(main)):
        return False
    return all(2 * one.total < people.get(one.region, 0) for one in series_of(main))


def with_streams(model: AnyRenewal, counts: xr.Dataset, signals: Sequence[str]) -> AnyRenewal:
    """Return the model with a stream for each signal.

    Where no signal gives infections a unit, as with wastewater alone, the first stream's
    ascertainment is a power of ten that puts their peak near `_ARBITRARY_PEAK`.
    """
    streams = model.streams_for(counts, signals)
    first, first_stream = next(iter(streams.items()))
    surveys = [stream for stream in streams.values() if isinstance(stream, Survey)]
    if model.depletion and not (surveys or first_stream.counts_events):
        raise InputError(
            f"Depletion needs the number of infections, which {first} does not give. Fit new "
            "counts or a survey too, or leave out --depletion."
        )
    if not (surveys or first_stream.counts_events or first_stream.kind == "level"):
        ceiling = ceiling_of(counts[first])
        highest = float(counts[first].max()) / (ceiling if math.isfinite(ceiling) else 1)
        unit = 10.0 ** round(math.log10(highest or 1.0)) / _ARBITRARY_PEAK
        given = model._given(counts).get(first, PLAIN_COUNTS).ascertainment
        streams[first] = replace(first_stream, ascertainment=given or unit)
    settled = model.with_settled_streams(streams, signals)
    if any(survey.stay is None for survey in surveys):
        # Antibodies count every infection, so none may be left out.
        span = counts.indexes["date"][-1] - min(map(origin_of, counts.values()))
        return settled._unless_set(days=max(span.days + 1, model.days))
    return settled
