"""Opening a file or an in-memory table as a grid of text cells.

A file's format is decided by its first bytes, and not by its name.
"""

import difflib
import gzip
import io
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.counts import limits
from bayesepi.counts.options import ReadOptions
from bayesepi.counts.questions import Question, choice
from bayesepi.counts.reading.delimited import decode, delimited_grid
from bayesepi.counts.reading.grid import Grid, cell_text, check_size, grid_of, grid_of_frame
from bayesepi.counts.reading.record import Record
from bayesepi.errors import InputError, check_known, listing

_SIZE_REMEDY = "Keep only the rows and columns that you need."
_GZIP_SIGNATURE = b"\x1f\x8b"
# An xlsx workbook is a zip archive.
_ZIP_SIGNATURE = b"PK\x03\x04"
_PARQUET_SIGNATURE = b"PAR1"
# The first bytes of formats that cannot be read, and what to call them.
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"%PDF": "a PDF",
    b"\x89HDF": "a NetCDF file, such as a saved fit",
    b"BZh9": "a bzip2 archive",
    b"\xfd7zXZ": "an xz archive",
}


def file_grid(path: Path, options: ReadOptions, record: Record) -> Grid:
    """Read the cells of a CSV, TSV, gzip, xlsx or Parquet file."""
    data = _contents(path)
    if data.startswith(_GZIP_SIGNATURE):
        data = _gunzip(data)
    if not data.strip():
        raise InputError("the file is empty. Give a table with dates and counts.")
    for signature, what in _UNSUPPORTED.items():
        if data.startswith(signature):
            raise InputError(f"this is {what}. Save the counts as CSV, xlsx or Parquet.")
    if data.startswith(_ZIP_SIGNATURE):
        return _workbook_grid(data, options.sheet, record)
    if data.startswith(_PARQUET_SIGNATURE):
        record.facts["Format"] = "Parquet"
        return _parquet_grid(data)
    return delimited_grid(decode(data, options.encoding, record), options.delimiter, record)


def memory_grid(table: object, record: Record) -> Grid:
    """Read the cells of a pandas or xarray object."""
    record.facts["Format"] = type(table).__name__
    if isinstance(table, xr.DataArray):
        table = table.to_dataset(name=table.name or "count")
    if isinstance(table, xr.Dataset):
        if not table.sizes:
            raise InputError("the Dataset has no dimensions. Give one with a date dimension.")
        check_size(int(np.prod(list(table.sizes.values()))), len(table.variables))
        table = table.to_dataframe()
    if isinstance(table, pd.Series):
        table = table.to_frame(name="count" if table.name is None else table.name)
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            f"a {type(table).__name__} cannot be read. Give a path, a pandas DataFrame or Series, "
            "or an xarray Dataset."
        )
    return grid_of_frame(table)


def _suggest_path(missing: Path) -> str:
    """Return advice for a missing file: a similar name in its folder, if there is one."""
    beside = [path.name for path in missing.parent.glob("*")]
    near = difflib.get_close_matches(missing.name, beside, n=1, cutoff=0.8)
    return f"Did you mean {near[0]!r}?" if near and near != [missing.name] else "Check the path."


def _contents(path: Path) -> bytes:
    """Read a file's bytes, within the limit on size."""
    try:
        limits.refuse_above(
            path.stat().st_size, limits.FILE_BYTES, "The size in bytes", _SIZE_REMEDY
        )
        with path.open("rb") as stream:
            # A pipe or a device has no size to check beforehand.
            data = stream.read() if path.is_file() else stream.read(limits.FILE_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"there is no such file. {_suggest_path(path)}") from None
    except IsADirectoryError:
        raise InputError("this is a folder. Name a file in it.") from None
    except OSError as error:
        raise InputError(f"the file cannot be opened: {error.strerror}.") from None
    limits.refuse_above(len(data), limits.FILE_BYTES, "The size in bytes", _SIZE_REMEDY)
    return data


def _damaged(what: str, error: Exception, remedy: str = "Copy") -> InputError:
    """Build the error for a file that its library could not read."""
    return InputError(f"the {what} is cut short or damaged ({error}). {remedy} it again.")


def _gunzip(data: bytes) -> bytes:
    """Decompress gzip data, within the limit on unpacked size."""
    try:
        # Measured first, a piece at a time, so that an oversized one is never held.
        size = 0
        with gzip.open(io.BytesIO(data)) as stream:
            while piece := stream.read(1 << 24):
                size += len(piece)
                what = "The unpacked size in bytes, so far,"
                limits.refuse_above(size, limits.UNPACKED_BYTES, what, _SIZE_REMEDY)
        return gzip.decompress(data)
    except (OSError, EOFError, zlib.error) as error:
        raise _damaged("gzip file", error) from None


def _parquet_grid(data: bytes) -> Grid:
    """Read the cells of a Parquet file, once its metadata show that it is within the limits."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(io.BytesIO(data))
        metadata = file.metadata
        check_size(metadata.num_rows, metadata.num_columns)
        unpacked = sum(
            metadata.row_group(i).total_byte_size for i in range(metadata.num_row_groups)
        )
        limits.refuse_above(
            unpacked, limits.UNPACKED_BYTES, "The unpacked size in bytes", _SIZE_REMEDY
        )
        # Text stays dictionary-encoded, or one long value could be repeated until memory is full.
        text = [field.name for field in file.schema_arrow if "string" in str(field.type)]
        frame = pq.ParquetFile(io.BytesIO(data), read_dictionary=text).read().to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise _damaged("Parquet file", error) from None
    return grid_of_frame(frame)


def _workbook_grid(data: bytes, sheet: str | None, record: Record) -> Grid:
    """Read the cells of one sheet of an xlsx workbook. A formula gives its saved value."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
            if not any(name.startswith("xl/") for name in archive.namelist()):
                raise InputError("this is a zip archive, not an xlsx workbook. Unpack it first.")
        what = "The workbook's unpacked size in bytes"
        limits.refuse_above(unpacked, limits.WORKBOOK_BYTES, what, "Save the sheet as CSV.")
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            chosen = _choose_sheet(book, sheet)
            record.facts["Format"] = f"xlsx, sheet {chosen.title!r}"
            rows = _sheet_rows(chosen)
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML readers raise
        raise _damaged("workbook", error, "Save") from None
    columns = [pd.factorize(values) for _, values in pd.DataFrame(rows, dtype="str").items()]
    return grid_of(columns or [(np.array([-1]), [])])


def _choose_sheet(book: Any, name: str | None) -> Any:
    """Return the named sheet, or else the only one with a table, or else the first.

    The user is asked if several sheets hold tables.
    """
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    for sheet in sheets.values():
        # The size that a sheet declares is often wrong, and would cut rows off.
        sheet.reset_dimensions()
    if name is not None:
        check_known("sheet", [name], sheets)
        return sheets[name]
    tables = [sheet for sheet in sheets.values() if _looks_like_table(sheet)]
    if len(tables) > 1:
        titles = listing(repr(sheet.title) for sheet in tables)
        choices = [choice(sheet=sheet.title) for sheet in tables]
        raise Question(f"several sheets hold tables: {titles}.", choices)
    return (tables or book.worksheets)[0]


def _looks_like_table(sheet: Any) -> bool:
    """Whether a sheet is visible, and at least four cells near its top start with a digit."""
    rows = sheet.iter_rows(max_row=60, values_only=True)
    with_digits = sum(cell_text(cell)[:1].isdigit() for row in rows for cell in row)
    return sheet.sheet_state == "visible" and with_digits >= 4


def _sheet_rows(sheet: Any) -> list[list[str]]:
    """Return a sheet's cells as rows of text of equal length, without empty edges at the end."""
    rows: list[list[str]] = []
    width = 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        row = [cell_text(value) for value in values]
        while row and not row[-1]:
            row.pop()
        width = max(width, len(row))
        check_size(number, max(width, 1))
        rows.append(row)
    while rows and not rows[-1]:
        rows.pop()
    return [row + [""] * (width - len(row)) for row in rows]
