"""Parsing cells as numbers, with any decimal mark, grouping of digits or mark for no value."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesepi.arrays import Array
from bayesepi.counts import limits
from bayesepi.counts.options import ReadOptions
from bayesepi.counts.questions import Question, choice
from bayesepi.counts.reading.grid import Grid
from bayesepi.errors import InputError

# Cells that say there is no value, in lower case. The empty cell is one.
MISSING = (
    r"|na|n/a|n\.a\.?|nan|<na>|null|none|nd|n/d|nr|#n/a|#div/0!|#nv|\\n|missing|unknown|no data"
    r"|not reported|not available|\.+|…|\?+|:"
)
_DASH = "[-–—]+"
# Counts that are withheld for privacy: "<5", "1-4" or "*".
_SUPPRESSED = (
    r"(?:<|<=|≤|>|>=|≥|less than|fewer than) ?\d+|\d+ ?(?:-|–|to) ?\d+|\*+|suppressed|x|\[[cx]\]"
)
# How laboratories write that a concentration was too low to measure.
UNDETECTED = (
    r"(?:<|<=|≤|below|under) ?(?:[lm]?dl|lo[dq]|limit|detection(?: limit)?|[\d.,]+(?:e[-+]?\d+)?)"
    r"|nd|n\.d\.?|bld|bdl|blod|lo[dq]|not detected|non-? ?detect(?:ed|able)?"
    r"|undetect(?:ed|able)|negative"
)
# A number as Python writes it.
_PLAIN = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
# Anything that some convention reads as a number.
NUMBER_LIKE = r"[-+−]?[\d.,]*\d[\d.,'’ ]*(?:[eE][-+]?\d+)?"
_OTHER_MARK = {".": ",", ",": "."}


@dataclass(frozen=True)
class Numbers:
    """Parsed cells. Each array has one entry for each cell.

    `values` is NaN for a cell that is missing, suppressed or a dash. `suppressed` and `dashed` mark
    the last two.
    """

    values: Array
    suppressed: Array
    dashed: Array
    # Whether most numbers have a percent sign.
    percent: bool
    # The cells of a concentration that say it was not detected, and the highest limit they name.
    undetected: Array
    limit: float | None


def _grouped_digits(mark: str) -> str:
    """Return a pattern for digits grouped by `mark`: 1,234,567, or India's 12,34,567."""
    return rf"[-+]?[1-9](?:\d{{0,2}}(?:[{mark}]\d{{3}})+|\d?(?:[{mark}]\d{{2}})+[{mark}]\d{{3}})"


def parse_numbers(
    grid: Grid,
    codes: Array,
    options: ReadOptions,
    place: Callable[[int], str],
    *,
    whole: bool = True,
    largest: float = limits.COUNT,
    censored: bool = False,
) -> Numbers:
    """Parse cells that share one way of writing numbers. `place` describes a cell by its index.

    Unless `whole` numbers are expected, 1.234 is read with the file's usual decimal mark. Where
    values may be `censored` at a limit of detection, one such as <50 or ND is 0. A value beyond
    ±`largest` is refused.
    """
    written, index = grid.distinct(codes)

    def describe_first(among: Any) -> str:
        position = int(np.argmax(np.asarray(among)))
        return f"{place(int(np.argmax(index == position)))} holds {written[position]!r}"

    texts = written.str.lower().str.replace("−", "-").replace("nil", "0")
    percent = texts.str.endswith("%").sum() > texts.str.contains("[0-9]").sum() / 2
    texts = texts.str.rstrip(" %") if percent or not whole else texts
    if texts.str.contains("[０-９]").any():
        texts = texts.str.normalize("NFKC")
    undetected = np.zeros(len(texts), dtype=bool)
    if censored:
        says_undetected = texts.str.fullmatch(UNDETECTED) & ~written.isin(options.missing)
        undetected = says_undetected.to_numpy(bool)
        # The limit is read as the other cells are, and only then set to 0.
        limits_named = texts.str.extract(r"(\d[\d.,e+-]*)$", expand=False).fillna("0")
        texts = texts.mask(undetected, limits_named)
    missing = texts.str.fullmatch(MISSING) | written.isin(options.missing)
    dashed = texts.str.fullmatch(_DASH) & ~missing
    suppressed = texts.str.fullmatch(_SUPPRESSED) & ~missing
    texts = texts.mask(missing | dashed | suppressed)
    spaced = texts.str.fullmatch(_grouped_digits(" '’") + r"(?:[.,]\d+)?", na=False)
    texts = texts.mask(spaced, texts.str.replace("[ '’]", "", regex=True))

    decimal = options.decimal or _decimal_mark(texts, grid.delimiter, describe_first, whole)
    thousands = _OTHER_MARK[decimal]
    grouped = texts.str.fullmatch(_grouped_digits(thousands) + rf"(?:[{decimal}]\d*)?", na=False)
    texts = texts.mask(grouped, texts.str.replace(thousands, ""))
    exponent = texts.str.contains("e", na=False)
    stray = texts.str.contains(thousands, regex=False, na=False) & ~exponent
    texts = texts.str.replace(",", ".")
    if (unreadable := (~texts.str.fullmatch(_PLAIN, na=True)) | stray).any():
        words = list(written[unreadable])
        choices = [choice("those cells are missing", missing=words)] if len(words) <= 5 else []
        raise Question(f"{describe_first(unreadable)}, which is not a number. Correct it.", choices)
    values = texts.astype(float).to_numpy()
    if (huge := np.abs(values) > largest).any():
        raise InputError(f"{describe_first(huge)}, past the limit of {largest:,}. Correct it.")
    return Numbers(
        values=np.where(undetected, 0.0, values)[index],
        suppressed=suppressed.to_numpy()[index],
        dashed=dashed.to_numpy()[index],
        percent=bool(percent),
        undetected=undetected[index],
        limit=float(values[undetected].max(initial=0)) or None,
    )


def _decimal_mark(
    texts: Any, delimiter: str | None, describe_first: Callable[[Any], str], whole: bool
) -> str:
    """Decide whether "." or "," is the decimal mark, by which of them fits more of the texts.

    If both fit all, as with 1.234, the usual mark is taken: a comma where semicolons part the
    cells, and otherwise a point. But if that would give fractions to numbers that should be
    `whole`, the user is asked.
    """
    usual = "," if delimiter == ";" else "."
    marked = texts[texts.str.fullmatch(r"[-+]?[\d.,]*[.,][\d.,]*", na=False)]
    if marked.empty:
        return "."
    fits = {
        decimal: marked.str.fullmatch(
            rf"(?:{_grouped_digits(thousands)}|[-+]?\d*)(?:[{decimal}]\d*)?"
        )
        for decimal, thousands in _OTHER_MARK.items()
    }
    if not (fits["."].all() and fits[","].all()):
        return max((usual, _OTHER_MARK[usual]), key=lambda decimal: fits[decimal].sum())
    # Every mark is followed by three digits. Counts are whole, so the usual grouping is safe.
    doubtful = texts.str.contains(usual, regex=False, na=False) & texts.isin(marked)
    if whole and doubtful.any():
        raise Question(
            f"{describe_first(doubtful)}, where {usual!r} could mark thousands or decimals.",
            [choice("thousands", decimal=_OTHER_MARK[usual]), choice("decimals", decimal=usual)],
        )
    return usual
