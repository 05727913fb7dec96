"""Which of a line list's cases died, and when."""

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


def _names(table: Table, column: int, *kinds: str) -> bool:
    return vocabulary.names_date_of(table.names[column], "|".join(kinds))


def _is_of_dates(table: Table, column: int) -> bool:
    """Numbers under "death date" would pass for counts of deaths, but are a spreadsheet's dates."""
    if holds_dates(table, column):
        return True
    sample = table.sample(column)
    is_headed = vocabulary.says(table.names[column], vocabulary.DATE)
    return is_headed and bool(sample) and all(looks_like_date(one, numbers=True) for one in sample)


def has_date_of_death(table: Table) -> bool:
    """Whether a column dates deaths, beside one that dates onsets."""
    columns = range(len(table.names))
    has_onsets = any(_names(table, column, vocabulary.EVENTS[0]) for column in columns)
    return has_onsets and any(_names(table, c, _DEATH) and _is_of_dates(table, c) for c in columns)


def _says_died(table: Table, column: int) -> Array:
    texts, index = table.distinct(column)
    texts = texts.str.lower()
    says = texts.str.contains(rf"\b(?:{_DEATH})") & ~texts.str.fullmatch(_DENIED)
    # Codes such as 1 for recovered and 2 for dead cannot be read without their key.
    is_coded = table.is_numeric(column) and not texts.str.fullmatch(f"|{_YES}|{_NO}").all()
    if _names(table, column, _DEATH, _SURVIVAL) and not is_coded:
        says |= texts.str.fullmatch(_YES if _names(table, column, _DEATH) else _NO)
    return np.asarray(says.to_numpy(dtype=bool)[index])


def _tell_of_labels(table: Table, column: int, died: Array, record: Record) -> None:
    """Say what was taken for survival, unless that is one label and no case lacks an outcome."""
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
    table: Table, day: Array, own_date: int, options: ReadOptions, record: Record
) -> Array | None:
    """Each case's date of death, or `NO_DATE`. None if the table tells of no death."""
    if _names(table, own_date, _DEATH):
        return None
    others = [column for column in range(len(table.names)) if column != own_date]
    dated = [column for column in others if _is_of_dates(table, column)]
    labelled = [column for column in others if column not in dated]
    headed = [c for c in labelled if _names(table, c, _DEATH, _OUTCOME, _STATUS, _SURVIVAL)]
    outcomes = [column for column in headed if _says_died(table, column).any()]
    of_end = [c for c in dated if _names(table, c, _DEATH, _OUTCOME)]
    of_death = [c for c in of_end if not _names(table, c, _OTHER_ENDS, _OUTCOME)]
    if not (of_death or outcomes):
        for column in (c for c in headed if _names(table, c, _OUTCOME, _DEATH)):
            if of_end or any(
                len(text) <= 3 and text.lower() != "no" for text in table.sample(column)
            ):
                record.notice(
                    f"No death was read from {table.label(column)!r}. If a label there means one, "
                    "write it as 'died'."
                )
        return None
    died = np.any([_says_died(table, column) for column in outcomes] or [day < 0], axis=0)
    days = np.full(day.size, NO_DATE)
    for column in (of_death or of_end)[:1]:
        try:
            days = days_in(table, [own_date, column], options)[1]
        except InputError as error:
            record.leave_out(table.label(column), str(error))
            return None
        died |= (days != NO_DATE) & bool(of_death)
    for column in outcomes[:1]:
        _tell_of_labels(table, column, died, record)
    for column in (*outcomes, *(of_death or of_end)[:1]):
        record.used[table.label(column)] = "deaths"
        record.ignored.pop(table.label(column), None)
    is_dated = died & (days >= day) & (days <= day.max() + _LATEST_DEATH_DAYS)
    return _with_undated_deaths(table, day, np.where(is_dated, days, NO_DATE), died, record)


def _with_undated_deaths(
    table: Table, day: Array, days: Array, died: Array, record: Record
) -> Array:
    """The dates of death, with one for each case who died and has none that is possible."""
    if not (lacking := died & (days == NO_DATE)).any():
        return days
    deaths = counted(int(lacking.sum()), "death")
    if (days == NO_DATE).all():
        record.notice(
            f"No death has a date, so the {deaths} are dated as their cases are. That suits a case "
            "fatality, but not a forecast of deaths."
        )
        return np.where(died, day, NO_DATE)
    delays = borrowed_delays(day[died], (days - day)[died], ~lacking[died])
    days[lacking] = np.minimum(day[lacking] + delays, max(day.max(), days.max()))
    record.notice(
        f"The date of {deaths} is missing or impossible, and was imputed from other cases' delays "
        f"to death: row {listing(table.body.rows[lacking], 5)}."
    )
    return days
