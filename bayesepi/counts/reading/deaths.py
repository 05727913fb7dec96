"""Reading which of a line list's cases died, and when.

A death is shown by a date of death, or by an outcome such as "died". Dates are day ordinals.
"""

import numpy as np

from bayesepi.arrays import Array
from bayesepi.counts.options import ReadOptions
from bayesepi.counts.reading import vocabulary
from bayesepi.counts.reading.cases import borrowed_delays, days_in, is_blank
from bayesepi.counts.reading.date_column import holds_dates
from bayesepi.counts.reading.dates import NO_DATE, looks_like_date
from bayesepi.counts.reading.header import Table
from bayesepi.counts.reading.record import Record
from bayesepi.errors import InputError, counted, listing

# How the words start that mean a death, in a header or a cell.
_DEATH = (
    "death|died|dead|decease|do[ad]$|fatal|d[ée]c[èée][sd]|[óo]bito|fallec|defunc|muert|sterbe"
    "|verstorben|tod(?:es|$)|morto|死亡"
)
_OUTCOME = "outcome|issue|evolu|desenlace|desfecho|ausgang|esito|转归"
# Headers that may be of the outcome, or of something else.
_STATUS = "status|statut|estado|condi[ct]i|vital"
_SURVIVAL = "alive|surviv"
# A date of death that may as well be one of these says nothing of who died.
_OTHER_ENDS = "discharg|recover|exit|sortie|gu[ée]ri|alta$|egreso|entlass"
_YES = r"1(?:\.0)?|y|yes|true|ja|oui|s[ií]m?|x|是"
_NO = r"0(?:\.0)?|n|no|false|nein|non|n[aã]o|否"
_DENIED = r"(?:not?|non|nicht|kein)\b.*"
# A death this long after all cases' own dates is mistyped, or is of something else.
_LATEST_DEATH_DAYS = 120


def _header_has(table: Table, column: int, *patterns: str) -> bool:
    """Whether a word of a column's header starts with one of some patterns, such as `_DEATH`."""
    return vocabulary.names_date_of(table.names[column], "|".join(patterns))


def _is_of_dates(table: Table, column: int) -> bool:
    """Whether a column holds dates, including a spreadsheet's day numbers.

    Numbers under "death date" would otherwise pass for counts of deaths.
    """
    if holds_dates(table, column):
        return True
    sample = table.sample(column)
    is_headed = vocabulary.says(table.names[column], vocabulary.DATE)
    return (
        is_headed and bool(sample) and all(looks_like_date(text, numbers=True) for text in sample)
    )


def has_date_of_death(table: Table) -> bool:
    """Whether a column dates deaths, beside one that dates onsets."""
    columns = range(len(table.names))
    has_onsets = any(_header_has(table, column, vocabulary.ONSET) for column in columns)
    return has_onsets and any(
        _header_has(table, c, _DEATH) and _is_of_dates(table, c) for c in columns
    )


def _says_died(table: Table, column: int) -> Array:
    """Mark the rows whose cell reports a death: "died", "yes" under "dead", "no" under "alive"."""
    texts, index = table.distinct(column)
    texts = texts.str.lower()
    died = texts.str.contains(rf"\b(?:{_DEATH})") & ~texts.str.fullmatch(_DENIED)
    # Codes such as 1 for recovered and 2 for dead cannot be read without their key.
    is_coded = table.is_numeric(column) and not texts.str.fullmatch(f"|{_YES}|{_NO}").all()
    if _header_has(table, column, _DEATH, _SURVIVAL) and not is_coded:
        died |= texts.str.fullmatch(_YES if _header_has(table, column, _DEATH) else _NO)
    return np.asarray(died.to_numpy(dtype=bool)[index])


def _notice_outcome_labels(table: Table, column: int, died: Array, record: Record) -> None:
    """Give notice of which outcomes were taken for survival, and how many are unknown.

    Nothing is said if survival has one label and no case lacks an outcome.
    """
    blank, header = is_blank(table, column), table.label(column)
    others = sorted(set(table.text(~died & ~blank, column)))
    if len(others) > 1:
        record.notice(
            f"In {header!r}, these are not taken for deaths: {listing(map(repr, others))}."
        )
    if others and (unknown := int((blank & ~died).sum())):
        record.notice(
            f"{header!r} is not known for {counted(unknown, 'case')}. A case fatality allows for "
            "recent cases who may yet die, but is too low if any of the others have died."
        )


def death_days(
    table: Table, day: Array, case_date_column: int, options: ReadOptions, record: Record
) -> Array | None:
    """Return each case's date of death, or `NO_DATE`; or None if no deaths can be read.

    `day` holds the date by which each case is counted, and `case_date_column` is its column. A
    death with no date, or an impossible one, has its date imputed.
    """
    if _header_has(table, case_date_column, _DEATH):
        return None
    others = [column for column in range(len(table.names)) if column != case_date_column]
    dated = [column for column in others if _is_of_dates(table, column)]
    undated = [column for column in others if column not in dated]
    outcome_candidates = [
        c for c in undated if _header_has(table, c, _DEATH, _OUTCOME, _STATUS, _SURVIVAL)
    ]
    outcomes = [column for column in outcome_candidates if _says_died(table, column).any()]
    outcome_dates = [c for c in dated if _header_has(table, c, _DEATH, _OUTCOME)]
    death_dates = [c for c in outcome_dates if not _header_has(table, c, _OTHER_ENDS, _OUTCOME)]
    if not (death_dates or outcomes):
        for column in (c for c in outcome_candidates if _header_has(table, c, _OUTCOME, _DEATH)):
            if outcome_dates or any(
                len(text) <= 3 and text.lower() != "no" for text in table.sample(column)
            ):
                record.notice(
                    f"No death was read from {table.label(column)!r}. If a label there means one, "
                    "write it as 'died'."
                )
        return None
    # No day is negative, so `day < 0` marks nobody where there is no column of outcomes.
    died = np.any([_says_died(table, column) for column in outcomes] or [day < 0], axis=0)
    days = np.full(day.size, NO_DATE)
    for column in (death_dates or outcome_dates)[:1]:
        try:
            days = days_in(table, [case_date_column, column], options)[1]
        except InputError as error:
            record.leave_out(table.label(column), str(error))
            return None
        died |= (days != NO_DATE) & bool(death_dates)
    for column in outcomes[:1]:
        _notice_outcome_labels(table, column, died, record)
    for column in (*outcomes, *(death_dates or outcome_dates)[:1]):
        record.used[table.label(column)] = "deaths"
        record.ignored.pop(table.label(column), None)
    is_dated = died & (days >= day) & (days <= day.max() + _LATEST_DEATH_DAYS)
    return _with_undated_deaths(table, day, np.where(is_dated, days, NO_DATE), died, record)


def _with_undated_deaths(
    table: Table, case_day: Array, death_day: Array, died: Array, record: Record
) -> Array:
    """Return the dates of death, with one imputed for each case who died and has none.

    The delay to death is taken from cases of about the same date, and the result is no later than
    the table's last date. If no death has a date, each takes the date of its case.
    """
    if not (lacking := died & (death_day == NO_DATE)).any():
        return death_day
    deaths = counted(int(lacking.sum()), "death")
    if (death_day == NO_DATE).all():
        record.notice(
            f"No death has a date, so the {deaths} are dated as their cases are. That suits a case "
            "fatality, but not a forecast of deaths."
        )
        return np.where(died, case_day, NO_DATE)
    delays = borrowed_delays(case_day[died], (death_day - case_day)[died], ~lacking[died])
    death_day[lacking] = np.minimum(
        case_day[lacking] + delays, max(case_day.max(), death_day.max())
    )
    record.notice(
        f"The date of {deaths} is missing or impossible, and was imputed from other cases' delays "
        f"to death: row {listing(table.body.rows[lacking], 5)}."
    )
    return death_day
