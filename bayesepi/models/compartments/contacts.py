"""Contact matrices: read, regrouped to the counts' bands of age, and made reciprocal.

Entry [a, b] is the mean number of contacts a day that one person in band a has with people in
band b. A setting is a place of contact, such as school. A band is a `range` of years of age.
"""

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

# The setting that holds every contact, and the name for what the named settings leave of it.
ALL = "all"
OTHER = "other"
# The name by which a user asks for the German matrices, which are downloaded.
_GERMANY = "germany"
# A matrix without labels has bands of five years if its number of rows is in this range.
_FIVE_YEAR_SIZES = range(15, 22)
# It has single years if the number is in this one.
_SINGLE_YEAR_SIZES = range(70, OLDEST + 1)
MOST_GROUPS = 20
# The people of an open band, such as 80+, are spread over its first years.
_YEARS_OF_OPEN_BAND = 10
# Added to the people of each age, so that an empty band does not divide by zero.
_TINY_POPULATION = 1e-9
# The named settings may exceed "all" by this many contacts a day, as tables are rounded.
_ROUNDING_TOLERANCE = 1e-3


def bands_of(regions: Sequence[str]) -> list[range]:
    """The band of age of each region. The regions must all be bands of one place."""
    places, groups = zip(*map(place_and_group, regions), strict=True)
    if len(set(places)) > 1 or len(regions) > MOST_GROUPS:
        raise InputError(
            f"Contacts join up to {MOST_GROUPS} bands of age in one place, and there are "
            f"{listing(regions, 4)}. Choose a place with --region."
        )
    return age_bands(groups, "With contacts, the counts' groups")


def _membership(bands: Sequence[range]) -> Array:
    """1 where a band holds a year of age, and 0 elsewhere. Shape (band, year of age)."""
    return np.array([np.isin(np.arange(OLDEST), band) for band in bands], dtype=float)


def _only_numbering(labels: Any) -> bool:
    """Whether labels only number the rows or columns: 0, 1, 2 or V1, V2, V3."""
    numbers = [re.sub(r"^[VX]", "", str(label)) for label in labels]
    return any(numbers == [str(first + at) for at in range(len(numbers))] for first in (0, 1))


def _read_matrix(given: Any) -> tuple[tuple[str, ...], Array]:
    """One contact matrix from a file or table: its bands' labels, if it has any, and its values."""
    if isinstance(given, str | os.PathLike):
        cells = read_cells(given)
        # A header has a band that is no number, and so has a column of labels.
        is_text = cells.apply(pd.to_numeric, errors="coerce").isna()
        header_rows = int(is_text.iloc[0, 1:].any())
        label_columns = int(is_text.iloc[1:, 0].any())
        # Single years, or the numbers that pandas gives rows and columns, are bands too. Such a
        # header shows as an empty corner, or as one row more than there are columns.
        has_empty_corner = cells.iloc[0, 0] == ""
        if not header_rows and cells.shape[0] > cells.shape[1] - has_empty_corner:
            header_rows = 1
            label_columns = int(label_columns or has_empty_corner)
        index = cells.iloc[header_rows:, 0] if label_columns else None
        columns = cells.iloc[0, label_columns:] if header_rows else None
        body = cells.to_numpy()[header_rows:, label_columns:]
        with about(given):
            return _read_matrix(pd.DataFrame(body, index, columns))
    table = pd.DataFrame(given)
    if table.shape[0] != table.shape[1] or table.empty:
        raise InputError(
            f"A contact matrix must be square, with a row and a column for each band of age, but "
            f"this is {table.shape[0]} by {table.shape[1]}."
        )
    named = [tuple(map(str, axis)) for axis in table.axes if not _only_numbering(axis)]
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


def _people_by_year(ages: Any) -> tuple[float, ...]:
    """The people at each year of age, from a file or table by band. Each band is spread evenly."""
    if isinstance(ages, str | os.PathLike):
        by_band = read_ages(ages)
        with about(ages):
            return _people_by_year(by_band)
    people = pd.to_numeric(pd.Series(ages), errors="coerce")
    if not (people >= 0).all():
        raise InputError("The table of ages needs a band and its number of people in each row.")
    bands = age_bands(list(map(str, people.index)), "The table's ages")
    covered = np.flatnonzero(_membership(bands).any(axis=0))
    if covered.size <= np.ptp(covered):
        raise InputError("The table's ages leave gaps. Write a band with both its ends, as 5-9.")
    years = _membership(
        [band[:_YEARS_OF_OPEN_BAND] if band.stop == OLDEST else band for band in bands]
    )
    return tuple((people.to_numpy() / years.sum(axis=1) @ years).tolist())


@dataclass(frozen=True, repr=False)
class Contacts:
    """The contact matrices of a model, as they were given.

    Attributes
    ----------
    labels
        The matrices' bands of age, or nothing if they came without labels.
    settings
        By setting, the contacts a day of a person in each row's band with each column's. The
        settings add up to all contacts.
    people
        The population at each year of age, or nothing if it is not known.
    """

    labels: tuple[str, ...]
    settings: Mapping[str, tuple[tuple[float, ...], ...]]
    people: tuple[float, ...]

    @classmethod
    def of(cls, given: Any, ages: Any) -> "Contacts":
        """The contacts from a model's arguments `contacts` and `ages`, or from `to_dict`'s form.

        `given` is a matrix or its file, a mapping of those by setting, or "germany". `ages` is a
        table or file of people by band of age, or None.
        """
        if isinstance(given, Contacts):
            given = given.to_dict()
        if isinstance(given, str) and given == _GERMANY and not Path(given).exists():
            files = {k: v for k, v in downloads().items() if k.startswith("germany/")}
            given = {k: fetch(files[f"germany/contacts_{k}.csv"]) for k in (ALL, "school")}
            ages = fetch(files["germany/age_distribution.csv"]) if ages is None else ages
        if isinstance(given, Mapping) and set(given) == {"labels", "settings", "people"}:
            labels, matrices, people = given["labels"], given["settings"], given["people"]
        else:
            labels, matrices = _read_settings(given if isinstance(given, Mapping) else {ALL: given})
            people = ()
        rows = {name: tuple(map(tuple, np.asarray(m).tolist())) for name, m in matrices.items()}
        return cls(
            tuple(labels), Frozen(rows), tuple(people) if ages is None else _people_by_year(ages)
        )

    def sizes(self, regions: Sequence[str]) -> dict[str, float]:
        """The population of each region's band of age. It is empty if `people` is."""
        sizes = _membership(bands_of(regions)) @ self.people if self.people else ()
        for index in np.flatnonzero(np.equal(sizes, 0)).tolist():
            raise InputError(f"The table of ages has nobody in {regions[index]}. Give finer bands.")
        return dict(zip(regions, sizes, strict=False))

    def _matrix_bands(self, wanted: list[range]) -> list[range]:
        """The matrices' bands of age: by their labels, or else as their size suggests.

        A matrix without labels that has a row for each of the `wanted` bands is taken to have
        those, youngest first.
        """
        size = len(next(iter(self.settings.values())))
        if self.labels:
            return age_bands(self.labels, "The contact matrix's bands")
        if size == len(wanted):
            return sorted(wanted, key=lambda band: band.start)
        if size not in (*_FIVE_YEAR_SIZES, *_SINGLE_YEAR_SIZES):
            raise InputError(
                f"The contact matrix is {size} by {size}, but the counts have {len(wanted)} "
                "groups. Give it a header with its bands of age, such as 0-4."
            )
        width = 5 if size in _FIVE_YEAR_SIZES else 1
        starts = [width * row for row in range(size)]
        return list(map(range, starts, [*starts[1:], OLDEST]))

    def among(self, regions: Sequence[str], sizes: Array) -> dict[str, Array]:
        """Each setting's matrix for the regions' bands of age, shape (band, band).

        A matrix is regrouped by averaging its rows over people, and summing its columns. It is
        then made reciprocal, so that two bands have as many contacts with each other either way:
        C'[a, b] = (N[a] C[a, b] + N[b] C[b, a]) / (2 N[a]), for the populations N in `sizes`.
        """
        wanted = bands_of(regions)
        bands = self._matrix_bands(wanted)
        new = _membership(wanted)
        old = _membership(bands)
        if not self.people and set(wanted) != set(bands):
            raise InputError(
                "The contact matrix has other bands than the counts. To regroup it, give --ages "
                "FILE, with the number of people of each age."
            )
        people = np.add(self.people, _TINY_POPULATION) if self.people else np.ones(OLDEST)
        # The people who are in both bands, shape (new band, old band).
        overlap = (new * people) @ old.T
        for index in np.flatnonzero(overlap.sum(axis=1) == 0).tolist():
            raise InputError(f"The contact matrix has no band for {regions[index]}.")
        row_weights = overlap / overlap.sum(axis=1, keepdims=True)
        column_weights = overlap / (old @ people)
        matrices = {}
        for name, matrix in self.settings.items():
            total_contacts = sizes[:, None] * (row_weights @ matrix @ column_weights.T)
            matrices[name] = (total_contacts + total_contacts.T) / 2 / sizes[:, None]
        return matrices

    def to_dict(self) -> dict[str, Any]:
        """The contacts as JSON-ready data."""
        settings = {name: list(map(list, rows)) for name, rows in self.settings.items()}
        return {"labels": list(self.labels), "settings": settings, "people": list(self.people)}

    def __repr__(self) -> str:
        return f"<Contacts: {listing(self.settings)}>"


def _read_settings(given: Mapping[str, Any]) -> tuple[tuple[str, ...], dict[str, Array]]:
    """Read a matrix for each setting. Returns the bands' labels, and the matrices by setting.

    If "all" comes with named settings, the contacts that it has beyond them become "other".
    """
    if invalid := [name for name in given if not re.fullmatch(r"[a-z]\w{0,30}", str(name))]:
        raise InputError(
            f"{invalid[0]!r} cannot name a setting of contacts. Use one word, as school."
        )
    read = {name: _read_matrix(matrix) for name, matrix in given.items()}
    matrices = {name: matrix for name, (_, matrix) in read.items()}
    labels = {bands for bands, _ in read.values() if bands}
    if len({matrix.shape for matrix in matrices.values()}) != 1 or len(labels) > 1:
        raise InputError(
            f"The contact matrices of {listing(read)} must have the same bands, in one order."
        )
    if ALL in matrices and len(matrices) > 1:
        rest = matrices.pop(ALL) - sum(matrices.values())
        if rest.min() < -_ROUNDING_TOLERANCE:
            raise InputError("The settings have more contacts than 'all', of which they are parts.")
        matrices[OTHER] = matrices.get(OTHER, 0) + rest.clip(0)
    if not any(matrix.any() for matrix in matrices.values()):
        raise InputError("The contact matrix is all zeros.")
    return labels.pop() if labels else (), matrices
