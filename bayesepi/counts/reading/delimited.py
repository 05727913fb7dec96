"""Reading CSV and its relatives: decoding bytes to text, and splitting the text into cells."""

import codecs
import csv
import io
import itertools
import re
import unicodedata
from collections import Counter

import pandas as pd

from bayesepi.counts.questions import Question, choice
from bayesepi.counts.reading.grid import Grid, check_size, grid_of
from bayesepi.counts.reading.record import Record
from bayesepi.errors import InputError

# Commas come last because they also stand inside numbers and names.
_DELIMITERS = ("\t", ";", "|", ",")
# The start of HTML, XML or JSON. A tag that only styles text can begin a table's first cell.
_DOCUMENT = re.compile(r'\s*(<(?!(b|i|u|em|strong)>)[?!a-zA-Z]|\[?\s*\{\s*")')
# A cell that could be a number, a date or a time.
_NUMERIC_CELL = re.compile(r"[-+\d.,/: ]+")
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The encodings among which a statistical guess is made, once the usual ones have failed.
_OTHER_CODE_PAGES = ["cp1250", "cp1251", "cp1253", "cp1254", "cp932", "cp949", "big5", "gb18030"]
# How much of a file is examined to guess its encoding, and its delimiter and width.
_SAMPLE_BYTES = 200_000
_SAMPLE_ROWS = 300
_SAMPLE_CHARACTERS = 2_000_000
# The best delimiter must split this share of the rows evenly, or a comma is assumed.
_LEAST_EVEN_SHARE = 0.3
# Another delimiter stays in the running if its share is at least this fraction of the best.
_NEAR_BEST = 0.6


def delimited_grid(text: str, delimiter: str | None, record: Record) -> Grid:
    """Split text into a grid of cells, which all stay text. A `delimiter` of None is guessed."""
    if "\r" in text:
        text = re.sub(r"\r+\n?", "\n", text) if "\r\r\n" in text else text.replace("\r\n", "\n")
        text = text.replace("\r", "\n")
    # Excel allows a first line such as "sep=;".
    if declared := re.match(r'"?sep=(.)"?[^\n]*', text):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    if text.lstrip()[:1] in ("<", "{", "[") and _DOCUMENT.match(text):
        raise InputError("this is HTML, XML or JSON, not a table. Save it as CSV or xlsx.")
    delimiter = {"tab": "\t", "\\t": "\t"}.get(delimiter or "", delimiter) or _guess_delimiter(text)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\n\r':
        raise InputError(f"{delimiter!r} cannot part cells. Give --delimiter one character.")
    record.facts["Format"] = f"text, with {delimiter!r} between cells"
    row_lengths = [len(row) for row in _sample_rows(text, delimiter)]
    last_lines = text[-5000:].split("\n")[1:] if len(row_lengths) >= _SAMPLE_ROWS else []
    width = max([1, *row_lengths, *(line.count(delimiter) + 1 for line in last_lines)])
    check_size(text.count("\n") + 1, width)
    try:
        table = pd.read_csv(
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
        others = ["tab" if other == "\t" else other for other in _DELIMITERS if other != delimiter]
        choices = [choice(delimiter=other) for other in others]
        raise Question(_explain_parser_error(str(error)), choices) from None
    columns = [pd.factorize(values) for _, values in table.items()]
    for codes, texts in columns:
        _refuse_swallowed_rows(codes, texts, delimiter, width)
    return grid_of(columns, delimiter)


def _sample_rows(text: str, delimiter: str) -> list[list[str]]:
    """Split the first rows of a text into cells with a given delimiter."""
    sample = text[:_SAMPLE_CHARACTERS]
    rows = csv.reader(io.StringIO(sample), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    try:
        return list(itertools.islice(filter(None, rows), _SAMPLE_ROWS))
    except csv.Error:
        return [line.split(delimiter) for line in sample.split("\n", _SAMPLE_ROWS)[:-1]]


def _guess_delimiter(text: str) -> str:
    """Of the delimiters that split rows evenly, return the one giving most numbers and dates."""
    even_shares, numeric_cells = {}, {}
    for candidate in _DELIMITERS:
        rows = _sample_rows(text, candidate)
        rows_by_length = Counter(len(row) for row in rows if len(row) > 1)
        even_shares[candidate] = max(rows_by_length.values(), default=0) / max(len(rows), 1)
        cells = (cell for row in rows if len(row) > 1 for cell in row[:50])
        numeric_cells[candidate] = sum(bool(_NUMERIC_CELL.fullmatch(cell)) for cell in cells)
    best = max(even_shares.values())
    even = [candidate for candidate in _DELIMITERS if even_shares[candidate] >= _NEAR_BEST * best]
    return max(even, key=numeric_cells.__getitem__) if best >= _LEAST_EVEN_SHARE else ","


def _explain_parser_error(message: str) -> str:
    """Rewrite a message of pandas' CSV parser so that it names the row and the remedy."""
    if match := re.search(r"Expected (\d+) fields in line (\d+), saw (\d+)", message):
        return (
            f"row {int(match[2]) - 1} has {match[3]} cells, more than the rows above it. Put "
            "quotes round any cell that holds the delimiter."
        )
    if match := re.search(r"EOF inside string starting at row (\d+)", message):
        return f"row {match[1]} opens a quotation mark that is never closed. Close or remove it."
    return f"the text cannot be split into cells ({message.strip()}). Save it again as CSV."


def _refuse_swallowed_rows(codes: pd.Series, texts: pd.Index, delimiter: str, width: int) -> None:
    """Refuse a cell that holds whole rows, as happens between two stray quotation marks."""
    for index in texts.str.contains("\n", regex=False).nonzero()[0]:
        cell = texts[index]
        if cell.count(delimiter) >= width - 1 > 0 and re.search(r"\d[-/.]\d+[-/.]\d", cell):
            raise InputError(
                f"row {(codes == index).argmax() + 1} opens a quotation mark that runs on into "
                "the next rows. Close or remove it."
            )


def decode(data: bytes, encoding: str | None, record: Record) -> str:
    """Decode a file's bytes. A guessed encoding is announced, since it can garble names."""
    chosen = encoding or _evident_encoding(data)
    try:
        text = data.decode(chosen or "utf-8")
    except LookupError:
        raise InputError(
            f"{encoding!r} is not an encoding. Give --encoding one such as cp1252 or gb18030."
        ) from None
    except UnicodeError as error:
        if chosen or not (chosen := _guess_encoding(data)):
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise Question(
                f"line {line} is not {chosen or 'UTF-8'} text. Save the file as UTF-8 CSV.",
                [choice("check the names", encoding=page) for page in ("cp1252", "gb18030")],
            ) from None
        record.notice(
            f"The file is not UTF-8, and was read as {chosen}. If names look wrong, give "
            "--encoding."
        )
        return decode(data, chosen, record)
    text = text.rstrip("\x00\x1a")
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise Question(
            f"this is not a text table: line {line} holds a zero byte. Remove it, or save the file "
            "as CSV, xlsx or Parquet.",
            [choice(encoding=wide) for wide in ("utf-16-le", "utf-16-be")],
        )
    record.facts["Encoding"] = chosen or "utf-8"
    return text.lstrip("\ufeff")


def _evident_encoding(data: bytes) -> str | None:
    """Return the encoding that a byte order mark or UTF-16's zero bytes show, or None."""
    for mark, name in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return name
    # Digits and commas in UTF-16 leave a zero in every other byte.
    even, odd = data[0:2000:2], data[1:2000:2]
    if odd.count(0) > len(odd) / 2 > 2 * even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > 2 * odd.count(0):
        return "utf-16-be"
    return None


def _guess_encoding(data: bytes) -> str | None:
    """Guess the encoding of bytes that are not UTF-8, or return None.

    A table has too little prose for a good statistical guess, so the two usual cases are tried
    first: Chinese, which has long runs of non-ASCII bytes, and Western European, which has not.
    """
    start = re.search(rb"[\x80-\xff]", data)
    first = data.rfind(b"\n", 0, start.start() if start else 0) + 1
    sample = data[first : data.find(b"\n", first + _SAMPLE_BYTES) + 1 or None]
    as_utf8 = sample.decode(errors="replace")
    if len(re.findall("[^\\x00-\\x7f\ufffd]", as_utf8)) > 2 * as_utf8.count("\ufffd"):
        return None  # UTF-8 with a damaged byte: another code page would garble every name.
    runs = re.findall(rb"[\x80-\xff]+", sample)
    if any(len(run) > 3 for run in runs):
        # Everyday Chinese characters start with these bytes; lower-case Cyrillic and Greek do not.
        leads = [byte for run in runs for byte in run[::2]]
        everyday = sum(byte <= 0xD7 for byte in leads) > 0.8 * len(leads)
        if everyday and _reads_as(sample, "gb2312", ("CJK", "LATIN")):
            return "gb18030"
    elif _reads_as(sample, "cp1252", ("LATIN", "MASCULINE", "FEMININE", "MICRO")):
        return "cp1252"
    import charset_normalizer

    best = charset_normalizer.from_bytes(sample, cp_isolation=_OTHER_CODE_PAGES).best()
    return best.encoding if best else None


def _reads_as(sample: bytes, encoding: str, scripts: tuple[str, ...]) -> bool:
    """Whether bytes decode, with only non-ASCII letters of some `scripts`, such as "LATIN"."""
    try:
        letters = {letter for letter in sample.decode(encoding) if letter > "\x7f"}
    except UnicodeError:
        return False
    names = [unicodedata.name(letter, "") for letter in letters if letter.isalpha()]
    return all(name.startswith(scripts) for name in names)
