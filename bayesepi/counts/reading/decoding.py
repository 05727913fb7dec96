"""From bytes to text."""

import codecs
import re
import unicodedata

from bayesepi.counts.reading.record import Record
from bayesepi.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_CODE_PAGES = ["cp1250", "cp1251", "cp1253", "cp1254", "cp932", "cp949", "big5", "gb18030"]
_SAMPLE_BYTES = 200_000


def decode(data: bytes, encoding: str | None, record: Record) -> str:
    """The file's text. A guess at a code page is announced, since it can garble names."""
    chosen = encoding or _declared(data)
    try:
        text = data.decode(chosen or "utf-8")
    except LookupError:
        raise InputError(
            f"{encoding!r} is not an encoding. Give --encoding one such as cp1252 or gb18030."
        ) from None
    except UnicodeError as error:
        if chosen or not (chosen := _guess(data)):
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(
                f"line {line} is not {chosen or 'UTF-8'} text. Save the file as UTF-8 CSV, or "
                "name its encoding with --encoding."
            ) from None
        record.notice(
            f"The file is not UTF-8, and was read as {chosen}. If names look wrong, give "
            "--encoding."
        )
        return decode(data, chosen, record)
    text = text.rstrip("\x00\x1a")
    if "\x00" in text:
        raise InputError(
            "this is not a text table: it holds zero bytes. Save it as CSV, xlsx or Parquet, or "
            "name its encoding with --encoding."
        )
    record.facts["Encoding"] = chosen or "utf-8"
    return text.lstrip("\ufeff")


def _declared(data: bytes) -> str | None:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    # Digits and commas in UTF-16 leave a zero in every other byte.
    even, odd = data[0:2000:2], data[1:2000:2]
    if odd.count(0) > len(odd) / 2 > 2 * even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > 2 * odd.count(0):
        return "utf-16-be"
    return None


def _guess(data: bytes) -> str | None:
    """A table has too little prose for a statistical guess, so the two usual cases come first."""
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
    try:
        letters = {letter for letter in sample.decode(encoding) if letter > "\x7f"}
    except UnicodeError:
        return False
    names = [unicodedata.name(letter, "") for letter in letters if letter.isalpha()]
    return all(name.startswith(scripts) for name in names)
