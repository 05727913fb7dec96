"""What a header suggests about a column that may not count events.

"beds_occupied" hints at a level, for example, and "cases_7day_avg" at an average. A hint is not a
verdict: `judging` weighs it against the column's values.
"""

import re
from enum import StrEnum
from functools import lru_cache

from bayesepi.counts.reading import vocabulary
from bayesepi.counts.reading.vocabulary import word_set, words


class Hint(StrEnum):
    """What a column may be. The text is the reason that is given for leaving it out."""

    NOTE = "a note"
    BOUND = "a bound or an error of another figure"
    EARLIER = "a figure of an earlier period"
    SITES = "a number of sites, or of people covered"
    CONCENTRATION = "a concentration"
    RATE = "a rate or a share"
    MEASUREMENT = "a measurement"
    LEVEL = "a level"
    IN_CARE = "a number of people in care"
    AVERAGE = "an average, a ratio or a sum over several periods"
    COORDINATE = "a coordinate"
    FLAG = "a flag"
    DATE_PART = "a part of the date"
    DURATION = "a length of time"
    IDENTIFIER = "an identifier"
    PERSON = "a fact about a person"


# The first hint whose words a header holds is taken.
_WORDS = {
    Hint.NOTE: word_set("note notes comment comments remark remarks footnote bemerkung nota notas"),
    Hint.BOUND: word_set(
        "lower upper ci lcl ucl lci uci95 ci95 sd stderr min max minimum maximum threshold "
        "baseline percentile lod loq"
    ),
    Hint.EARLIER: word_set("previous prev prior vorjahr vorwoche anterior precedente precedent"),
    Hint.SITES: word_set(
        "sites providers hospitals facilities laboratories labs practices reporters sentinels "
        "coverage catchment"
    )
    | vocabulary.POPULATION,
    Hint.CONCENTRATION: word_set(
        "concentration conc konzentration copies gc rna viruslast wastewater abwasser"
    ),
    Hint.RATE: frozenset[str](),
    Hint.MEASUREMENT: word_set(
        "temperature temp temperatura temperatur rainfall rain precipitation humidity flow "
        "flowrate inflow mobility stringency rt"
    ),
    Hint.LEVEL: word_set(
        "current currently active prevalence occupancy occupied census bed beds capacity "
        "quarantine aktuell belegt activos ativos attivi actifs 现有 "
        "sero seropositive seropositives serosurvey"
    ),
    Hint.IN_CARE: word_set(
        "icu inpatients hosp ventilated ventilator intensiva ricoverati isolamento under"
    ),
    Hint.AVERAGE: word_set(
        "ratio cfr avg average mean median smoothed rolling moving ma ma7 7d 7day 14d 14day per"
    ),
    Hint.COORDINATE: word_set("lat latitude long lon lng longitude x y"),
    Hint.FLAG: word_set("flag is holiday weekend provisional imputed revised"),
    Hint.DURATION: word_set("delay lag days hour"),
    Hint.DATE_PART: vocabulary.WEEK
    | vocabulary.YEAR
    | vocabulary.MONTH
    | vocabulary.DAY
    | word_set("t doy weekday dow quarter"),
    Hint.IDENTIFIER: vocabulary.IDENTIFIER | word_set("code sort key"),
    Hint.PERSON: vocabulary.PERSON,
}
_ALL_WORDS = frozenset[str]().union(*_WORDS.values(), vocabulary.FILLER, ["in", "viral", "load"])
# A header with one of these hints is not taken for a place, unless it is a code in capitals.
_NEVER_PLACES = (Hint.LEVEL, Hint.IN_CARE, Hint.CONCENTRATION, Hint.EARLIER, Hint.SITES)
_MEANS = word_set("avg average mean median smoothed ma ma7")
# These name a level in some tables and new events in others, so only the values can tell.
_PERHAPS_IN_CARE = word_set(
    "hospitalized hospitalised hospitalises hospitalizados hospitalisiert internados hospital "
    "patients in"
)


@lru_cache(maxsize=4096)
def hint_of(header: str, year: int | None = None) -> Hint | None:
    """Return what a header suggests, or None if it could be that of counts.

    `year` is that of the table's dates. If it is given, a header that names an earlier year hints
    at an earlier period.
    """
    text = " ".join(words(header))
    # A value for the previous day is the day's own, as it is reported the morning after.
    terms = set(re.sub(r"\bprevious day\b", "new", text).split())
    of_events = bool(terms & vocabulary.OF_EVENTS)
    found = {hint for hint, group in _WORDS.items() if terms & group}
    if _is_of_earlier_year(text, year):
        found.add(Hint.EARLIER)
    if "affected" in terms and not terms & {"people", "persons"}:
        found.add(Hint.SITES)
    if "viral load" in text:
        found.add(Hint.CONCENTRATION)
    has_unit = terms & vocabulary.UNIT_WORDS or vocabulary.unit_in(header)
    if has_unit and not vocabulary.is_rate_of_water(header):
        found.add(Hint.RATE)
    if re.search(r"last ?(7|14|28)\b|(?<!\d)(7|14)(tage|days?)", text):
        found.add(Hint.AVERAGE)
    # "Hospitals reporting admissions" are hospitals, whatever they report.
    of_reporters = "coverage" in terms or ("reporting" in terms and Hint.SITES in found)
    if "reporting" in terms and not found:
        found.add(Hint.SITES)
    # "Cases from sentinel sites" are cases, and "rate per 100,000 population" is a rate.
    if found & {Hint.RATE, Hint.CONCENTRATION} and not of_reporters:
        found.discard(Hint.SITES)
    if vocabulary.names_a_signal(header) and not of_reporters:
        found -= {Hint.SITES, Hint.CONCENTRATION}
    if of_events:
        found.discard(Hint.IN_CARE)
        if terms & _WORDS[Hint.LEVEL] <= {"bed", "beds", "current", "active"}:
            found.discard(Hint.LEVEL)
    return next((hint for hint in _WORDS if hint in found), None)


def _is_of_earlier_year(text: str, year: int | None) -> bool:
    """Whether a header says "last year" or the like, or names only years before `year`."""
    if re.search(r"\b(last|past) (year|season)|\b(ly|py)\b|\b\d year (avg|average|mean)", text):
        return True
    named = [int(found) for found in re.findall(r"(?<!since )(?<!\d)(?:19|20)\d\d(?!\d)", text)]
    # The disease's own name may hold its year.
    return bool(year and named and max(named) < year and not re.search("cov|h1n1", text))


def has_only_hint_words(header: str) -> bool:
    """Whether a header has only hint words and filler: "week number" does, "week cases" not."""
    return set(words(header)) <= _ALL_WORDS | {"epi", "iso", "group"}


def could_be_place(header: str) -> bool:
    """Whether a header could be a place's name or code, as "Long Island" and "ID" could."""
    hint = hint_of(header)
    if hint in (Hint.RATE, Hint.AVERAGE) and header not in ("MA", "RT"):
        return False
    if re.fullmatch("[A-Z]{2,3}", header) and header not in ("LAT", "LON", "DAY", "ICU"):
        return True
    return hint is None or (hint not in _NEVER_PLACES and not has_only_hint_words(header))


def is_mean(header: str) -> bool:
    """Whether a header names an average."""
    return vocabulary.says(header, _MEANS)


def names_overlapping_window(header: str, period: int) -> bool:
    """Whether a header names a window longer than `period` days, or else a rolling one.

    "cases_7day" overlaps in a daily table, but not in a weekly one.
    """
    found = re.search(r"(?<!\d)(7|14|28)[ _-]?(d|tage)|last[ _]?(7|14|28)", header.lower())
    if found:
        return int(found[1] or found[3]) > period
    return vocabulary.says(header, word_set("rolling moving"))


def is_ratio(header: str) -> bool:
    """Whether a header names a ratio, such as "cfr" or "tests per case"."""
    return vocabulary.says(header, word_set("ratio cfr per"))


def perhaps_in_care(header: str) -> bool:
    """Whether a header may count the people in hospital, or else those who enter it."""
    of_events = vocabulary.says(header, vocabulary.OF_EVENTS)
    return vocabulary.says(header, _PERHAPS_IN_CARE) and not of_events


def names_incidence(header: str) -> bool:
    """Whether a header says "incidence", which is a rate if its values have fractions."""
    return any(re.match("inc$|in[cz]iden", word) for word in words(header))
