"""CSV and its relatives."""

import csv
import io
import itertools
import re
from collections import Counter

import pandas as pd

from bayesepi.counts.reading.grid import Grid, check_size, grid_of
from bayesepi.counts.reading.record import Record
from bayesepi.errors import InputError

# Commas come last because they also stand inside numbers and names.
_DELIMITERS = ("\t", ";", "|", ",")
_FIGURE = re.compile(r"[-+\d.,/: ]+")
_SAMPLE_ROWS = 300
_SAMPLE_CHARACTERS = 2_000_000


def delimited_grid(text: str, delimiter: str | None, record: Record) -> Grid:
    """The cells of delimited text, untouched by any guess at their types."""
    if "\r" in text:
        text = re.sub(r"\r+\n?", "\n", text) if "\r\r\n" in text else text.replace("\r\n", "\n")
        text = text.replace("\r", "\n")
    if declared := re.match(r'"?sep=(.)"?[^\n]*', text):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    if text.lstrip()[:1] in ("<", "{", "[") and re.match(r'\s*(<[?!a-zA-Z]|\[?\s*\{\s*")', text):
        raise InputError("this is HTML, XML or JSON, not a table. Save it as CSV or xlsx.")
    delimiter = {"tab": "\t", "\\t": "\t"}.get(delimiter or "", delimiter) or _delimiter(text)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\n\r':
        raise InputError(f"{delimiter!r} cannot part cells. Give --delimiter one character.")
    record.facts["Format"] = f"text, with {delimiter!r} between cells"
    ends = [len(row) for row in _sample_rows(text, delimiter)]
    last_lines = text[-5000:].split("\n")[1:] if len(ends) >= _SAMPLE_ROWS else []
    width = max([1, *ends, *(line.count(delimiter) + 1 for line in last_lines)])
    check_size(text.count("\n") + 1, width)
    try:
        frame = pd.read_csv(
            # The first line fixes the width: pandas would take a longer row's extra for an index.
            io.BytesIO((delimiter * (width - 1) + "-\n" + text).encode(errors="replace")),
            sep=delimiter,
            header=None,
            dtype="str",
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=delimiter != "\t",
        ).iloc[1:]
    except pd.errors.ParserError as error:
        raise InputError(_explain(str(error))) from None
    columns = [pd.factorize(values) for _, values in frame.items()]
    for codes, texts in columns:
        _refuse_swallowed_rows(codes, texts, delimiter, width)
    return grid_of(columns, delimiter)


def _sample_rows(text: str, delimiter: str) -> list[list[str]]:
    sample = text[:_SAMPLE_CHARACTERS]
    rows = csv.reader(io.StringIO(sample), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    try:
        return list(itertools.islice(filter(None, rows), _SAMPLE_ROWS))
    except csv.Error:
        return [line.split(delimiter) for line in sample.split("\n", _SAMPLE_ROWS)[:-1]]


def _delimiter(text: str) -> str:
    """Of the delimiters that split most rows evenly, the one giving most numbers and dates."""
    shares, figures = {}, {}
    for candidate in _DELIMITERS:
        rows = _sample_rows(text, candidate)
        split = Counter(len(row) for row in rows if len(row) > 1)
        shares[candidate] = max(split.values(), default=0) / max(len(rows), 1)
        cells = (cell for row in rows if len(row) > 1 for cell in row[:50])
        figures[candidate] = sum(bool(_FIGURE.fullmatch(cell)) for cell in cells)
    best = max(shares.values())
    even = [candidate for candidate in _DELIMITERS if shares[candidate] >= 0.6 * best]
    return max(even, key=figures.__getitem__) if best >= 0.3 else ","


def _explain(message: str) -> str:
    if found := re.search(r"Expected (\d+) fields in line (\d+), saw (\d+)", message):
        return (
            f"row {int(found[2]) - 1} has {found[3]} cells, more than the rows above it. Put "
            "quotes round any cell that holds the delimiter, or give the right --delimiter."
        )
    if found := re.search(r"EOF inside string starting at row (\d+)", message):
        return f"row {found[1]} opens a quotation mark that is never closed. Close or remove it."
    return f"the text cannot be split into cells ({message.strip()}). Save it again as CSV."


def _refuse_swallowed_rows(
    codes: "pd.Series", texts: "pd.Index", delimiter: str, width: int
) -> None:
    """Two stray quotation marks turn the rows between them into one cell."""
    for index in texts.str.contains("\n", regex=False).nonzero()[0]:
        cell = texts[index]
        if (
            width > 1
            and cell.count(delimiter) >= width - 1
            and re.search(r"\d[-/.]\d+[-/.]\d", cell)
        ):
            raise InputError(
                f"row {(codes == index).argmax() + 1} opens a quotation mark that runs on into "
                "the next rows. Close or remove it."
            )
