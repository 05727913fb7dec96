"""A change to a model from a date: to its transmission, its parameters or its measures."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, Self

import numpy as np

from bayesepi.arrays import Array, Tensor
from bayesepi.core.effects.effect import Effect, Frame
from bayesepi.counts.dataset import as_date
from bayesepi.counts.groups import place_and_group
from bayesepi.errors import InputError, unknown_name
from bayesepi.frozen import Frozen
from bayesepi.probability.algebra import Algebra
from bayesepi.probability.parameters import Values

TRANSMISSION = "transmission"
# What `without` takes for every measure and change.
ALL = "all"
# Longer text is refused before the patterns below see it, as they may backtrack.
_LONGEST_TEXT = 1000
# [NAME:] without MEASURES [from DATE] [until DATE]
_WITHOUT = re.compile(
    r"\s*(?:(?P<name>[^:]+):\s*)?without\s+(?P<measures>.+?)"
    r"(?:\s+from\s+(?P<start>\d\S+))?(?:\s+until\s+(?P<end>\d\S+))?\s*"
)
# [NAME:] CHANGES from DATE [until DATE]
_WITH_CHANGES = re.compile(
    r"(?:(?P<name>.+):)?(?P<changes>[^:]+?)\sfrom\s+(?P<start>\S+)(?:\s+until\s+(?P<end>\S+))?\s*"
)
# One change: PARAMETER or PARAMETER[REGION], then * or =, then a number.
_CHANGE = re.compile(
    r"\s*(\w+(?:\[[^\[\]]+\])?)\s*([*=])\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*"
)


def parameter_of(target: str) -> str:
    """The parameter in a scenario's "parameter" or "parameter[region]"."""
    return target.partition("[")[0]


def _names_in(text: str, known: Sequence[str]) -> list[str]:
    """Return the `known` measures and changes that some text lists, in any letter case.

    The list is separated by commas, but a name may itself hold a comma.
    """

    def key(name: str) -> str:
        return re.sub(r"\s*,\s*", ",", name.strip().casefold())

    names_of_key = {ALL: list(known)} | {
        key(name).removeprefix("change "): [name] for name in known
    }
    names_of_key |= {key(name): [name] for name in known}
    parts = text.split(",")
    names: list[str] = []
    while parts:
        # Take the longest run of comma-separated parts that spells a known name.
        sizes = range(len(parts), 0, -1)
        if not (size := next((n for n in sizes if key(",".join(parts[:n])) in names_of_key), 0)):
            raise unknown_name("measure", parts[0].strip(), [*known, ALL])
        names += names_of_key[key(",".join(parts[:size]))]
        parts = parts[size:]
    return names


@dataclass(frozen=True)
class Scenario(Effect):
    """What if some parameters were different from a date, or some measures were not in force?

    Parameters
    ----------
    start, end
        The first and last days of the change. The start may lie in the past. Without an end, the
        change lasts. With `without`, the start may be None, for the measures' own.
    scale, set
        Factors to multiply by, and values to put in place, by the name of a parameter or of a
        definition. "transmission" scales transmission in any model. In a compartmental or
        a renewal model, "vaccination[65+]" or "transmission[Kent]" changes one region alone.
    without
        Measures or changes of the fit to undo, or "all". What such a scenario "averts" is what
        they did.
    name
        What reports call it. By default, a description of the change.

    Examples
    --------
    >>> be.Scenario("2020-03-20", scale={"transmission": 0.7}).name
    'transmission*0.7 from 2020-03-20'
    """

    kind = "scenario"

    start: Any
    scale: Mapping[str, float] = field(default_factory=dict, kw_only=True)
    set: Mapping[str, float] = field(default_factory=dict, kw_only=True)
    end: Any = field(default=None, kw_only=True)
    name: str = field(default="", kw_only=True)
    without: Sequence[str] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        start, end = (as_date(date, "a scenario's dates") for date in (self.start, self.end))
        without = (self.without,) if isinstance(self.without, str) else tuple(self.without)
        if (start is None and not without) or (None not in (start, end) and end < start):
            raise InputError("A scenario needs a start date, and cannot end before it.")
        if without and (self.scale or self.set):
            raise InputError("A scenario either undoes measures or changes parameters. Give two.")
        if not (self.scale or self.set or without):
            raise InputError("A scenario must change something, as scale={'transmission': 0.7}.")
        for name, value in (*self.scale.items(), *self.set.items()):
            lowest = 0 if name in self.scale else -math.inf
            if not (isinstance(value, Real) and math.isfinite(value) and float(value) >= lowest):
                raise InputError(
                    f"The scenario gives {value!r} for {name}. Give a number, and no factor "
                    "below zero."
                )
            if name in self.scale and name in self.set:
                raise InputError(f"The scenario both scales and sets {name}. Choose one.")
        self._set(start=start, end=end, without=without)
        self._set(scale=Frozen(self.scale), set=Frozen(self.set))
        self._set(name=str(self.name).strip() or self.description)

    def among(self, first_dates: Mapping[str, Any], fitted_from: Any) -> Self:
        """Return the scenario with `without` resolved to a fit's own names, and a start date.

        `first_dates` has the first date of each of the fit's measures and changes. The default
        start is the earliest of those undone, but not before `fitted_from`.
        """
        if not self.without:
            return self
        if not first_dates:
            raise InputError(
                f"The fit has no measures to undo for {self.name!r}. Give --measures FILE."
            )
        names = [name for text in self.without for name in _names_in(text, list(first_dates))]
        start = self.start or max(min(map(first_dates.__getitem__, names)), fitted_from)
        return replace(self, start=start, without=tuple(dict.fromkeys(names)))

    def during(self, frame: Frame) -> Array:
        """Return whether the scenario is in force on each of a frame's days, shape (day,)."""
        ended = frame.days_since(self.end) > 0 if self.end else False
        return np.asarray((frame.days_since(self.start) >= 0) & ~np.asarray(ended))

    def log_factor(self, p: Values, frame: Frame, xp: Algebra) -> Tensor:
        """The log of the scenario's factor on transmission, over (region or 1, day)."""
        total = np.zeros((1, frame.days))
        for where, factor, _ in self.changes(TRANSMISSION, frame.regions):
            holds = self.during(frame) if where.all() else where[:, None] & self.during(frame)
            total = total + holds * np.log(max(factor, 1e-100))
        return total

    @property
    def parameters(self) -> list[str]:
        """The names of the parameters that the scenario changes, in any region."""
        return list(dict.fromkeys(map(parameter_of, (*self.scale, *self.set))))

    def changes(
        self, parameter: str, regions: Sequence[str]
    ) -> Iterator[tuple[Array, float, bool]]:
        """Yield each change to a parameter, as (mask of regions, number, is a factor).

        The number multiplies the parameter if it is a factor, and otherwise replaces it.
        """
        for target, number in (*self.scale.items(), *self.set.items()):
            if parameter_of(target) == parameter:
                place = target.partition("[")[2][:-1]
                named = [place in ("", name, *place_and_group(name)) for name in regions]
                yield np.array(named), number, target in self.scale

    @property
    def description(self) -> str:
        """The change, as `parse` reads it."""
        changes = [f"{name}*{factor:g}" for name, factor in self.scale.items()]
        changes += [f"{name}={value:g}" for name, value in self.set.items()]
        until = "" if self.end is None else f" until {self.end:%Y-%m-%d}"
        since = "" if self.start is None else f" from {self.start:%Y-%m-%d}"
        prefix = "without " if self.without else ""
        return f"{prefix}{', '.join(changes or self.without)}{since}{until}"

    @classmethod
    def of(cls, given: "Scenario | str") -> "Scenario":
        """A scenario, or the one that some text describes."""
        if not isinstance(given, Scenario | str):
            raise InputError(f"{given!r} is not a scenario. Give a bayesepi.Scenario, or its text.")
        return cls.parse(given) if isinstance(given, str) else given

    @classmethod
    def parse(cls, text: str) -> "Scenario":
        """The scenario that the command's `--scenario` would give.

        Parameters
        ----------
        text
            "[NAME:] PARAMETER*FACTOR, PARAMETER=VALUE from DATE [until DATE]", or
            `[NAME:] without MEASURE, MEASURE [from DATE] [until DATE]`.
        """
        undoes = _WITHOUT.fullmatch(text) if len(text) < _LONGEST_TEXT else None
        if undoes and not _CHANGE.search(text):
            name, measures = undoes["name"] or "", undoes["measures"]
            return cls(undoes["start"], without=measures, end=undoes["end"], name=name)
        whole = _WITH_CHANGES.fullmatch(text) if len(text) < _LONGEST_TEXT else None
        # Split at commas, except those inside a region's square brackets.
        parts = re.split(r",(?![^\[]*\])", whole["changes"]) if whole else []
        changes = [found.groups() for part in parts if (found := _CHANGE.fullmatch(part))]
        if not whole or len({name for name, _, _ in changes}) < len(parts):
            raise InputError(
                f"The scenario {text!r} cannot be read. Write it as 'transmission*0.7 from "
                "2020-03-20' or 'Closure: R0=0.9, fatality*0.5 from 2020-03-20 until 2020-04-30'."
            )
        scaled = {name: float(number) for name, operator, number in changes if operator == "*"}
        fixed = {name: float(number) for name, operator, number in changes if operator == "="}
        return cls(
            whole["start"], scale=scaled, set=fixed, end=whole["end"], name=whole["name"] or ""
        )
