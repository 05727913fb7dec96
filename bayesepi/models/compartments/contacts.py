"""Contact matrices: read, regrouped to the counts' bands of age, and made reciprocal."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.counts.downloads import downloads, fetch
from bayesepi.counts.geography import read_ages, read_cells
from bayesepi.counts.groups import OLDEST, age_bands, place_and_group
from bayesepi.errors import InputError, about, listing
from bayesepi.frozen import Frozen

ALL, OTHER, _GERMANY = "all", "other", "germany"
# A matrix with no labels and so many rows has bands of five years.
_IN_FIVES = range(15, 22)
# With so many, it has single years.
_IN_YEARS = range(70, OLDEST + 1)
MOST_GROUPS = 20


def bands_of(regions: Sequence[str]) -> list[range]:
    """Those of one place's series."""
    places, groups = zip(*map(place_and_group, regions), strict=True)
    if len(set(places)) > 1 or len(regions) > MOST_GROUPS:
        raise InputError(
            f"Contacts join up to {MOST_GROUPS} bands of age in one place, and there are "
            f"{listing(regions, 4)}. Choose a place with --region."
        )
    return age_bands(groups, "With contacts, the counts' groups")


def _years(bands: Sequence[range]) -> Array:
    """Over (band, year of age): whether one holds the other."""
    return np.array([np.isin(np.arange(OLDEST), band) for band in bands], dtype=float)


def _only_counts(labels: Any) -> bool:
    """Whether labels only number the rows or columns: 0, 1, 2 or V1, V2, V3."""
    numbers = [re.sub(r"^[VX]", "", str(label)) for label in labels]
    return any(numbers == [str(first + at) for at in range(len(numbers))] for first in (0, 1))


def _matrix(given: Any) -> tuple[tuple[str, ...], Array]:
    """Its labels, if it has any, and its numbers."""
    if isinstance(given, str | os.PathLike):
        cells = read_cells(given)
        # A header has a band that is no number, and so has a column of labels.
        is_text = cells.apply(pd.to_numeric, errors="coerce").isna()
        top, left = int(is_text.iloc[0, 1:].any()), int(is_text.iloc[1:, 0].any())
        # Single years, or the numbers that pandas gives rows and columns, are bands too.
        if not top and cells.shape[0] > cells.shape[1] - (cells.iloc[0, 0] == ""):
            top, left = 1, int(left or cells.iloc[0, 0] == "")
        labels = (cells.iloc[top:, 0] if left else None, cells.iloc[0, left:] if top else None)
        with about(given):
            return _matrix(pd.DataFrame(cells.to_numpy()[top:, left:], *labels))
    table = pd.DataFrame(given)
    if table.shape[0] != table.shape[1] or table.empty:
        raise InputError(
            f"A contact matrix must be square, with a row and a column for each band of age, but "
            f"this is {table.shape[0]} by {table.shape[1]}."
        )
    named = [tuple(map(str, axis)) for axis in table.axes if not _only_counts(axis)]
    if len({tuple(age_bands(labels, "The contact matrix's bands")) for labels in named}) > 1:
        raise InputError(
            "The contact matrix must have the same bands down and across, in one order."
        )
    values = table.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
    for row, column in np.argwhere(~(np.isfinite(values) & (values >= 0))):
        raise InputError(
            f"Row {row + 1}, column {column + 1} of the contact matrix is missing or negative."
        )
    return named[0] if named else (), values


def _by_year(ages: Any) -> tuple[float, ...]:
    """People at each year of age. An open band's are spread over ten years."""
    if isinstance(ages, str | os.PathLike):
        by_band = read_ages(ages)
        with about(ages):
            return _by_year(by_band)
    people = pd.to_numeric(pd.Series(ages), errors="coerce")
    if not (people >= 0).all():
        raise InputError("The table of ages needs a band and its number of people in each row.")
    bands = age_bands(list(map(str, people.index)), "The table's ages")
    if (covered := np.flatnonzero(_years(bands).any(axis=0))).size <= np.ptp(covered):
        raise InputError("The table's ages leave gaps. Write a band with both its ends, as 5-9.")
    years = _years([band[:10] if band.stop == OLDEST else band for band in bands])
    return tuple((people.to_numpy() / years.sum(axis=1) @ years).tolist())


@dataclass(frozen=True, repr=False)
class Contacts:
    """By setting, the contacts a day of a person in each row's band with each column's.

    The settings add up to all contacts. `people` is by year of age, and may be empty.
    """

    labels: tuple[str, ...]
    settings: Mapping[str, tuple[tuple[float, ...], ...]]
    people: tuple[float, ...]

    @classmethod
    def of(cls, given: Any, ages: Any) -> "Contacts":
        """From what `Compartmental` takes as `contacts` and `ages`, or from `to_dict`'s form."""
        if isinstance(given, Contacts):
            given = given.to_dict()
        if isinstance(given, str) and given == _GERMANY and not Path(given).exists():
            files = {k: v for k, v in downloads().items() if k.startswith("germany/")}
            given = {k: fetch(files[f"germany/contacts_{k}.csv"]) for k in (ALL, "school")}
            ages = fetch(files["germany/age_distribution.csv"]) if ages is None else ages
        if isinstance(given, Mapping) and set(given) == {"labels", "settings", "people"}:
            labels, matrices, people = given["labels"], given["settings"], given["people"]
        else:
            labels, matrices = _settings(given if isinstance(given, Mapping) else {ALL: given})
            people = ()
        rows = {name: tuple(map(tuple, np.asarray(m).tolist())) for name, m in matrices.items()}
        return cls(tuple(labels), Frozen(rows), tuple(people) if ages is None else _by_year(ages))

    def sizes(self, regions: Sequence[str]) -> dict[str, float]:
        """Each group's, if the people's ages are known."""
        sizes = _years(bands_of(regions)) @ self.people if self.people else ()
        for at in np.flatnonzero(np.equal(sizes, 0)).tolist():
            raise InputError(f"The table of ages has nobody in {regions[at]}. Give finer bands.")
        return dict(zip(regions, sizes, strict=False))

    def _bands(self, wanted: list[range]) -> list[range]:
        size = len(next(iter(self.settings.values())))
        if self.labels:
            return age_bands(self.labels, "The contact matrix's bands")
        if size == len(wanted):
            return sorted(wanted, key=lambda band: band.start)
        if size not in (*_IN_FIVES, *_IN_YEARS):
            raise InputError(
                f"The contact matrix is {size} by {size}, but the counts have {len(wanted)} "
                "groups. Give it a header with its bands of age, such as 0-4."
            )
        width = 5 if size in _IN_FIVES else 1
        starts = [width * at for at in range(size)]
        return list(map(range, starts, [*starts[1:], OLDEST]))

    def among(self, regions: Sequence[str], sizes: Array) -> dict[str, Array]:
        """Each setting's matrix for these groups. Two groups meet each other equally often."""
        wanted = bands_of(regions)
        new, old = _years(wanted), _years(bands := self._bands(wanted))
        if not self.people and set(wanted) != set(bands):
            raise InputError(
                "The contact matrix has other bands than the counts. To regroup it, give --ages "
                "FILE, with the number of people of each age."
            )
        # Over (new band, old band): the people who are in both.
        both = (new * (np.add(self.people, 1e-9) if self.people else 1)) @ old.T
        for at in np.flatnonzero(both.sum(axis=1) == 0).tolist():
            raise InputError(f"The contact matrix has no band for {regions[at]}.")
        rows = both / both.sum(axis=1, keepdims=True)
        columns = both / (old @ (np.add(self.people, 1e-9) if self.people else np.ones(OLDEST)))
        found = {}
        for name, matrix in self.settings.items():
            meetings = sizes[:, None] * (rows @ matrix @ columns.T)
            found[name] = (meetings + meetings.T) / 2 / sizes[:, None]
        return found

    def to_dict(self) -> dict[str, Any]:
        """As JSON-ready data."""
        settings = {name: list(map(list, rows)) for name, rows in self.settings.items()}
        return {"labels": list(self.labels), "settings": settings, "people": list(self.people)}

    def __repr__(self) -> str:
        return f"<Contacts: {listing(self.settings)}>"


def _settings(given: Mapping[str, Any]) -> tuple[tuple[str, ...], dict[str, Array]]:
    """What "all" has beyond the named settings becomes "other"."""
    if odd := [name for name in given if not re.fullmatch(r"[a-z]\w{0,30}", str(name))]:
        raise InputError(f"{odd[0]!r} cannot name a setting of contacts. Use one word, as school.")
    read = {name: _matrix(matrix) for name, matrix in given.items()}
    matrices, labels = {k: v[1] for k, v in read.items()}, {v[0] for v in read.values() if v[0]}
    if len({matrix.shape for matrix in matrices.values()}) != 1 or len(labels) > 1:
        raise InputError(
            f"The contact matrices of {listing(read)} must have the same bands, in one order."
        )
    if ALL in matrices and len(matrices) > 1:
        rest = matrices.pop(ALL) - sum(matrices.values())
        if rest.min() < -1e-3:
            raise InputError("The settings have more contacts than 'all', of which they are parts.")
        matrices[OTHER] = matrices.get(OTHER, 0) + rest.clip(0)
    if not any(matrix.any() for matrix in matrices.values()):
        raise InputError("The contact matrix is all zeros.")
    return labels.pop() if labels else (), matrices
