"""Lasting changes in transmission, on dates that are known or estimated."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesepi.arrays import Array, Tensor
from bayesepi.core.effects.effect import DatedEffect, Factor, Frame
from bayesepi.core.phrases import LEVELS, day
from bayesepi.core.quantities import quantiles
from bayesepi.counts.dataset import as_date
from bayesepi.errors import InputError
from bayesepi.probability.algebra import Algebra
from bayesepi.probability.parameters import Values
from bayesepi.probability.priors import Prior, Setting

# A jump has no gradient by its date, so an estimated change is a logistic ramp with this scale.
# The ramp takes about four times as many days.
_RAMP_DAYS = 0.75
_FACTOR_PRIOR = Prior.around(1, 0.75)


def name_of_change(date: str) -> str:
    """Return the name that reports and `--without` use for a change, such as "change DATE"."""
    return f"change {date}"


def _checked_date_or_range(given: Any) -> str:
    """Return a change's date as YYYY-MM-DD, or its range as YYYY-MM-DD..YYYY-MM-DD."""
    ends = given.split("..") if isinstance(given, str) else given
    ends = ends if isinstance(ends, list | tuple) else [ends]
    dates = [
        as_date(end.strip() if isinstance(end, str) else end, "a change's date") for end in ends
    ]
    if len(dates) not in (1, 2) or None in dates or (len(dates) == 2 and dates[0] >= dates[1]):
        raise InputError(
            f"{given!r} is no date of a change. Give one date, or the first and the last on which "
            "it may be, as 2020-03-10..2020-03-24."
        )
    return "..".join(f"{date:%Y-%m-%d}" for date in dates)


@dataclass(frozen=True)
class ChangePoints(DatedEffect):
    """From each date on, transmission in all regions is multiplied by a further factor.

    Parameters
    ----------
    dates
        Each is a date, or a range in which it is estimated, as "2020-03-10..2020-03-24". The
        changes are numbered in order of date. The earliest has the parameter `change_1_factor`
        and, for a range, `change_1_day`, which counts days from the start of the range.

    Examples
    --------
    >>> list(be.effects.ChangePoints(["2020-03-10..2020-03-24"]).default_priors())
    ['change_1_factor', 'change_1_day']
    """

    kind = "change-points"

    dates: Any
    # By name, the days by which a placebo moves a change.
    _shifts: Any = field(default=None, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        given = self.dates.split(",") if isinstance(self.dates, str) else self.dates
        given = given if isinstance(given, list | tuple | pd.Index) else [given]
        self._set(dates=tuple(sorted(set(map(_checked_date_or_range, given)))), _shifts={})

    def to_dict(self) -> dict[str, Any]:
        return {"kind": self.kind, "dates": list(self.dates)}

    @property
    def _changes(self) -> dict[str, tuple[str, Any, int]]:
        """Each change's (parameter prefix, first date, days in its range), by name.

        The range has 0 days if the date is known.
        """
        changes = {}
        for number, text in enumerate(self.dates, 1):
            name = name_of_change(text)
            ends = pd.DatetimeIndex(text.split(".."))
            first = ends[0] + pd.Timedelta(days=self._shifts.get(name, 0))
            changes[name] = f"change_{number}", first, (ends[-1] - ends[0]).days
        return changes

    @property
    def first_dates(self) -> dict[str, Any]:
        return {name: first for name, (_, first, _) in self._changes.items()}

    def default_priors(self) -> dict[str, Setting]:
        """Return the prior of each change's factor, and a uniform one of any unknown day."""
        priors: dict[str, Setting] = {}
        for prefix, _, span in self._changes.values():
            priors[f"{prefix}_factor"] = _FACTOR_PRIOR
            if span:
                priors[f"{prefix}_day"] = Prior("Uniform", lower=0, upper=span)
        return priors

    def in_force(self, name: str, frame: Frame) -> Array | None:
        _, first, span = self._changes[name]
        return None if span else frame.days_since(first)[None] >= 0

    def part(self, name: str, p: Values, frame: Frame, xp: Algebra) -> Tensor:
        """Return log(factor) × a step from 0 to 1, which is logistic if the date is estimated."""
        prefix, first, span = self._changes[name]
        days = frame.days_since(first)
        if span:
            share = xp.expit((days + 0.5 - p[f"{prefix}_day"]) / _RAMP_DAYS)
        else:
            share = 1.0 * (days >= 0)
        return xp.log(p[f"{prefix}_factor"]) * share

    def shifted(self, name: str, days: int) -> Self:
        """Return a copy with one change moved. A range is first moved clear of its own dates."""
        span = self._changes[name][2]
        moved = replace(self)
        moved._set(_shifts={name: days + (span if days > 0 else -span)})
        return moved

    def known_on(self, date: Any) -> Self:
        """Return a copy without the changes after `date`. A range that has begun is kept whole."""
        return replace(self, dates=[text for text in self.dates if pd.Timestamp(text[:10]) <= date])

    def factors(self, p: Values, frame: Frame) -> list[Factor]:
        """Return draws of each change's log factor on transmission, which all regions share.

        Parameters
        ----------
        p, frame
            The posterior's draws, each over (draw, region, entry), and the fitted days.
        """
        return [
            Factor(name, np.log(p[f"{prefix}_factor"][:, 0, 0]))
            for name, (prefix, _, _) in self._changes.items()
        ]

    def remarks(self, p: Values, frame: Frame) -> list[str]:
        """Return a sentence for each estimated date of change, with its median and 95% interval."""
        sentences = []
        for name, (prefix, first, span) in self._changes.items():
            if span:
                days = quantiles(p[f"{prefix}_day"][:, 0, 0], LEVELS).round()
                median, low, high = (day(first + pd.Timedelta(days=offset)) for offset in days)
                sentences.append(f"The {name} came on about {median} ({low} to {high}).")
        return sentences

    @property
    def multimodal(self) -> tuple[str, ...]:
        return tuple(name for name in self.default_priors() if name.endswith("_day"))

    @property
    def meanings(self) -> dict[str, str]:
        """A short description of each change's factor and day, by parameter name."""
        meanings = {}
        for name, (prefix, first, _) in self._changes.items():
            meanings[f"{prefix}_factor"] = f"the factor on transmission of the {name}"
            meanings[f"{prefix}_day"] = f"the days from {day(first)} to that change"
        return meanings

    def assumptions(self, last_date: Any) -> list[str]:
        dates = ", ".join(" to ".join(map(day, text.split(".."))) for text in self.dates)
        return [f"Transmission changes for good, in all regions at once, on: {dates}."]

    def specification(self, last_date: Any) -> list[str]:
        return self.assumptions(last_date)
