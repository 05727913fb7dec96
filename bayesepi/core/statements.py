"""A model's settings in words that are exact enough for a paper's methods."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from bayesepi.core import delays, phrases
from bayesepi.core.settings import plain
from bayesepi.core.uncertain_delays import EstimatedGamma
from bayesepi.errors import listing
from bayesepi.probability.priors import Prior, Setting

# Values for more regions than this are given as a range.
_MOST_LISTED = 6


def number(value: float) -> str:
    """Format a setting to six significant figures, or as a whole number from a million up."""
    return f"{value:,.0f}" if abs(value) >= 1e6 else f"{value:,.6g}"


def setting(given: Setting) -> str:
    """Describe a fixed number, or the central 95% and family of a prior."""
    if isinstance(given, Prior):
        return f"{phrases.prior_range(given)} a priori ({given.family}, central 95%)"
    return number(given)


def delay(given: Any) -> str:
    """Describe a delay's distribution, in a phrase that can follow "is" or "after"."""
    if isinstance(given, EstimatedGamma):
        names = {"mean": "mean", "sd": "standard deviation", "cv": "coefficient of variation"}
        parts = (f"a {names[part]} of {setting(value)}" for part, value in given.settings.items())
        return f"a gamma-distributed number of days, with {' and '.join(parts)}"
    if given is None or len(given) == 1:
        return "0 days"
    if len(given) == 2:
        mean, sd = map(number, given)
        return f"a gamma-distributed number of days, with mean {mean} and standard deviation {sd}"
    pmf = ", ".join(f"{probability:.3g}" for probability in delays.pmf(given))
    return f"0, 1, 2… days with the probabilities {pmf}"


def checksum(table: Any) -> str:
    """Return a short SHA-256 that identifies a table too long to print."""
    text = json.dumps(plain(table), sort_keys=True, default=str)
    return f"SHA-256 {hashlib.sha256(text.encode()).hexdigest()[:8]}"


def by_region(values: Any) -> str:
    """Describe a number or date that may differ by region. Many values are given as a range."""

    def written(value: Any) -> str:
        return phrases.day(value) if isinstance(value, str) else number(value)

    if not isinstance(values, Mapping):
        return written(values)
    if len(set(values.values())) == 1:
        shared = written(next(iter(values.values())))
        return f"{shared} in each region" if len(values) > 1 else shared
    if len(values) <= _MOST_LISTED:
        return listing([f"{written(one)} in {name}" for name, one in values.items()], _MOST_LISTED)
    least, most = written(min(values.values())), written(max(values.values()))
    return f"{least} to {most} by region ({checksum(dict(values))})"


def further_settings(described: Any, known: type) -> list[str]:
    """Return a sentence on the fields that `described` adds to its base class `known`, if any."""
    usual = {field.name for field in fields(known)}
    added = [field.name for field in fields(described) if field.init and field.name not in usual]
    listed = "; ".join(f"{name} = {plain(getattr(described, name))}" for name in added)
    return [f"Its own settings are {listed}."] if added else []


def ending(threshold: float) -> str:
    """The sentence that defines a wave's end."""
    return f"The wave ends when expected counts stay under {number(threshold)} a day."
