"""What a report's charts show beside the counts: thresholds, and the dates of measures.

Charts and layers are as in `chart_data.py`, and days are counted from 1970.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesepi.core.effects.measures import Measures
from bayesepi.core.effects.model import ModelWithEffects
from bayesepi.output import style
from bayesepi.results.fit import Fit

# A threshold above this multiple of the highest report or median would flatten the chart.
_HIGHEST_THRESHOLD = 3
# More dates than this would hide the counts.
_MOST_MARKS = 12
_LONGEST_LABEL = 28


def threshold_layers(
    layers: Sequence[dict[str, Any]], above: Sequence[float]
) -> list[dict[str, Any]]:
    """Return a level line across a chart's `layers` for each threshold that is near their range."""
    days = sorted({day for layer in layers for day in layer["days"]})
    highest = max((max(layer["rows"][0]) for layer in layers), default=-np.inf)
    return [
        {"kind": "threshold", "days": days, "rows": [[threshold] * len(days)]}
        for threshold in above
        if threshold <= _HIGHEST_THRESHOLD * highest
    ]


def measure_marks(fit: Fit, regions: Sequence[str]) -> list[dict[str, Any]]:
    """Return a "day" and a "label" for each date on which measures begin or end, in order.

    Only the dates that all `regions` share are given, and none if there are too many to draw.
    """
    model = fit.base_model
    effects = model.effects if isinstance(model, ModelWithEffects) else ()
    tables = [effect for effect in effects if isinstance(effect, Measures)]
    if not tables:
        return []
    by_region = [
        {event for table in tables for event in _events(table, region)} for region in regions
    ]
    labels: dict[int, list[str]] = {}
    for date, label in sorted(set.intersection(*by_region)):
        labels.setdefault(int(np.datetime64(date, "D").astype(int)), []).append(label)
    if len(labels) > _MOST_MARKS:
        return []
    return [
        {"day": day, "label": style.shortened(", ".join(texts), _LONGEST_LABEL)}
        for day, texts in labels.items()
    ]


def _events(measures: Measures, region: str) -> list[tuple[str, str]]:
    """Return the date and the label of each start and each end of a measure in a region."""
    spells = measures.spells_in(region)
    starts = [(spell.first, spell.measure) for spell in spells]
    return starts + [(spell.last, f"End of {spell.measure}") for spell in spells if spell.last]
