"""A DataFrame whose exports keep text as text."""

import re
from collections.abc import Callable
from typing import Any

import pandas as pd

from bayesepi.files import guarded

_GREEK = [
    "alpha",
    "beta",
    "gamma",
    "delta",
    "epsilon",
    "theta",
    "lambda",
    "mu",
    "nu",
    "sigma",
    "omega",
]
_LATEX = {mark: f"\\{mark}" for mark in "&%$#_{}"}
_LATEX |= {"\\": r"\textbackslash ", "~": r"\textasciitilde ", "^": r"\textasciicircum "}
_LATEX |= {"<": "$<$", ">": "$>$", "−": "$-$", "×": r"$\times$", "′": "$'$"}
_LATEX |= {letter: f"$\\{name}$" for letter, name in zip("αβγδεθλμνσω", _GREEK, strict=True)}


def _in_latex(cell: object) -> str:
    """Return a cell's text with special characters and Greek letters escaped for LaTeX."""
    return "".join(_LATEX.get(mark, mark) for mark in str(cell))


def _number(value: float) -> str:
    """Format a number to four significant digits, or as a whole number from 1,000 up."""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


class Table(pd.DataFrame):  # type: ignore[misc]
    """A pandas DataFrame that exports for a paper: escaped, rounded and with blanks for NaN.

    `to_csv`, `to_markdown` and `to_latex` take pandas' arguments. They write the index as columns,
    unless it only numbers the rows.
    """

    @property
    def _constructor(self) -> type["Table"]:
        return Table

    def _flat(self, index: bool) -> pd.DataFrame:
        """Return a plain DataFrame, with its row labels turned into columns if `index` is true."""
        plain = pd.DataFrame(self)
        has_labels = any(self.index.names) or not pd.api.types.is_integer_dtype(self.index)
        return plain.reset_index() if index and has_labels else plain

    def _of_columns(self, columns: Any) -> "Table":
        """Return just these columns, or all if None. Those that the index holds stay there."""
        if columns is None:
            return self
        return Table(self[[name for name in columns if name not in self.index.names]])

    def _written(self, index: bool, number: Callable[[float], str] = _number) -> pd.DataFrame:
        """Return the table with every cell as text, and blanks for missing values.

        A column `x_date` is merged into the column `x`, so that a day number is shown as its date.
        """
        flat = self._flat(index)
        text = flat.map(lambda v: number(v) if isinstance(v, float) else str(v)).astype(object)
        for name in flat.select_dtypes("datetime"):
            text[name] = flat[name].dt.strftime("%Y-%m-%d")
            if (day := str(name).removesuffix("_date")) != name and day in flat:
                text[day] = text.pop(name).where(flat[name].notna(), text[day])
        return text.where(flat[text.columns].notna(), "")

    def __repr__(self) -> str:
        # pandas would cut out the middle columns, and show a date as a day number.
        if "median_date" not in self.columns or self.columns.has_duplicates:
            return str(super().__repr__())
        return str(self._written(index=False).to_string(max_rows=pd.get_option("display.max_rows")))

    def readable(self) -> pd.DataFrame:
        """Return the table as it is printed: rounded text, with dates in place of day numbers."""
        return self._written(index=False)

    def _numeric(self, columns: Any) -> list[bool]:
        """Return whether each of `columns` is numeric, and so is aligned to the right."""
        return [name in self and pd.api.types.is_numeric_dtype(self[name]) for name in columns]

    def to_csv(self, path_or_buf: Any = None, *, index: bool = True, **options: Any) -> Any:
        """CSV in full precision, with an apostrophe before text that a spreadsheet would run."""
        table = self._of_columns(options.pop("columns", None))
        return guarded(table._flat(index)).to_csv(path_or_buf, index=False, **options)

    def to_markdown(self, buf: Any = None, *, index: bool = True, **options: Any) -> Any:
        """A Markdown table."""

        def escaped(cell: str) -> str:
            plain = " ".join(cell.split()).replace("&", "&amp;").replace("<", "&lt;")
            return re.sub(r"[\\`*\[\]|~$]|\b_|_\b", lambda mark: "\\" + mark[0], plain)

        spec = options.pop("floatfmt", None)
        text = self._written(index, _number if spec is None else lambda v: format(v, spec))
        sides = ["right" if numeric else "left" for numeric in self._numeric(text.columns)]
        defaults = {"disable_numparse": True, "colalign": sides if len(text) else None}
        return text.map(escaped).to_markdown(buf, index=False, **defaults | options)

    def to_latex(self, buf: Any = None, *, index: bool = True, **options: Any) -> Any:
        """A LaTeX table, for the package booktabs."""
        given = options.pop("float_format", None) or _number
        table = self._of_columns(options.pop("columns", None))
        text = table._written(index, given if callable(given) else lambda v: given % v)
        sides = "".join("r" if numeric else "l" for numeric in self._numeric(text.columns))
        settings = {"escape": True, "column_format": sides} | options
        if settings["escape"]:
            # pandas escapes LaTeX's own marks, but leaves the symbols that pdfLaTeX cannot set.
            text = text.map(_in_latex).rename(columns=_in_latex)
        return text.to_latex(buf, index=False, **settings | {"escape": False})
