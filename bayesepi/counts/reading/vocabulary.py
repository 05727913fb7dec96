"""The words that headers and labels use, in several languages, and what a header means by them.

Words are compared without case, accents or punctuation. A signal is a named series, such as "cases"
or "deaths".
"""

import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache


def word_set(text: str) -> frozenset[str]:
    """Split a text at its spaces into a set of words."""
    return frozenset(text.split())


WEEK = word_set(
    "week weeks wk epiweek isoweek yearweek yearwk mmwrweek mmwr woche kw meldewoche "
    "kalenderwoche weeknummer weeknr semana semaine settimana viikko vecka uge uke 周"
)
YEAR = word_set("year yr epiyear isoyear mmwryear jahr meldejahr jaar ano anio annee anno 年")
MONTH = word_set("month months yearmonth monat meldemonat mes mois mese maand 月 月份")
DAY = word_set("day tag dia jour giorno 日")
DATE = (
    WEEK
    | MONTH
    | DAY
    | word_set(
        "date dates datum meldedatum fecha data time timestamp datetime dt ds onset "
        "period 日期 时间"
    )
)
START = word_set(
    "start starts starting started startdate sdate weekstart begin begins beginning commencing "
    "commence wc from ini inicio inicial iniciada desde inizio dal debut beginn wochenbeginn "
    "anfang wochenanfang von ab vanaf 开始"
)
END = word_set("end ends ending ended enddate edate to fin fim final fine hasta ende bis 结束")
DELAY = word_set("delay lag d verzug retraso atraso")
REGION = word_set(
    "region regions regione province provincia state states country countries "
    "territories county district city town location locality area geo place "
    "prefecture prefectural provincial municipality municipio jurisdiction nation "
    "admin admin1 admin2 zone canton land bundesland kreis landkreis gebiet ort pais "
    "pays estado departamento departement dep comuna uf fips iso iso2 iso3 ags nuts zip "
    "postcode entity reg organisationunit orgunit 省 市 地区 区域 国家 行政区"
)
PERSON = word_set(
    "age sex gender patient person outcome alter geschlecht edad idade sexo sexe 年龄 性别"
)
AGE = word_set("age ages agegroup ageband alter altersgruppe edad idade etaria eta leeftijd 年龄")
_ORIGINS = {
    "imported": word_set(
        "imported imports overseas abroad importado importados importe importes importati "
        "importiert"
    ),
    "local": word_set(
        "local locally autochthonous domestic indigenous locales autoctono autoctonos autochtone "
        "autochtones"
    ),
}
IDENTIFIER = word_set(
    "id uid identifier record row index objectid rank order unnamed serial 序号 编号"
)
POPULATION = word_set(
    "population pop inhabitants einwohner ewz bevolkerung poblacion habitantes 人口"
)
# Headers of a column whose cells name each row's signal.
SIGNAL_LABEL = word_set("signal indicator variable metric measure target type series status")
TOTAL = word_set(
    "total totals tot totale totaal sum summe subtotal gesamt insgesamt overall 合计 总计 总数"
)

_NEW = word_set(
    "new daily weekly incr increase increment incident inc neu neue nuevos nuevas "
    "nouveaux nuovi novos 新增"
)
_CUMULATIVE = word_set(
    "cumulative cum cumul cumsum accumulated running kumulativ kumuliert acumulado "
    "acumulados acumuladas cumules cumulatif 累计 累積"
)
# Words that add nothing to the name of a signal, as in "number of reported cases".
FILLER = word_set(
    "count counts number numbers num no nr nb n of s the reported value values "
    "observation anzahl zahl numero nombre de covid covid19 数 人数"
)
# The usual signals, each with the words that name it.
_SIGNALS = {
    "cases": word_set(
        "cases case confirm confirmed positive positives infections infected incidence falle "
        "faelle fall fallzahl casos confirmados cas casi positivi 确诊 病例"
    ),
    "deaths": word_set(
        "deaths death dead died deceased fatalities todesfalle todesfaelle todesfall tote "
        "muertes fallecidos defunciones obitos deces deceduti morti 死亡"
    ),
    "recovered": word_set(
        "recovered recoveries recovery cured genesen genesene recuperados gueris guariti 治愈"
    ),
    "admissions": word_set("admissions admission admitted hospitalisations hospitalizations"),
    "tests": word_set("tests tested"),
    "vaccinations": word_set("vaccinations vaccinated doses"),
}
_SIGNAL_OF = {word: signal for signal, words in _SIGNALS.items() for word in words}

# Words that show a column to be of events, where it might be of the people in care.
OF_EVENTS = _NEW | _CUMULATIVE | _SIGNALS["admissions"] | word_set("incid incidence nouvelles")

_UNITS = {
    "percentage": word_set("% pct percent percentage prozent pourcentage porcentaje percentual"),
    "share": word_set("share proportion prop fraction anteil proporcion proporcao 比例"),
    "rate": word_set("rate rates 100k positivity inzidenz tasa taxa taux 率"),
}
UNIT_WORDS = frozenset[str]().union(*_UNITS.values())
# Before one of these, "new" is part of a place's name and says nothing of new counts.
_NEW_PLACES = "york|jersey|mexico|hampshire|zealand|south wales|brunswick|delhi|caledonia|orleans"

_KNOWN = DATE | REGION | PERSON | IDENTIFIER | POPULATION | TOTAL | _NEW | _CUMULATIVE | FILLER
_KNOWN = _KNOWN.union(_SIGNAL_OF, UNIT_WORDS, YEAR, ["现有"])
# Chinese has no spaces, so its words are found by name, the longest first.
_CHINESE = sorted((word for word in _KNOWN if not word.isascii()), key=len, reverse=True)
_WORD = re.compile(rf"{'|'.join(_CHINESE)}|(?:(?!{'|'.join(_CHINESE)})[^\W_])+|%")

# Punctuation, and what is left of HTML or Markdown in a name that was pasted.
_DECORATION = re.compile(r"[\s.,'’*_`-]|</?[a-z][^<>]*>|&nbsp;")
# The places at which "newCases" or "Admin1Name" is split into words.
_CAMEL = r"(?<=[a-z])(?=[A-Z])|(?<=dmin\d)(?=[A-Z])"

# A forecast hub's name for a target, such as "wk inc flu hosp".
_HUB_LABEL = re.compile(
    r"(?:(?:\d+ )?(?:wk|week|day|month) (?:ahead )?)?(?P<target>(?:inc|cum) .+)"
)
_NATION = re.compile(
    r"(total )?(nation(al|wide|ale)?|nacional|nazionale|bundesweit|landelijk|全国)( total)?|"
    r"(whole|entire) country|france entiere"
)
# Labels for all ages or sexes together: "00+", "0-99", "T" or "all ages".
_EVERYONE = re.compile(
    r"0+ ?\+|a?0+ ?- ?(99|1\d\d)\+?|_t|t|persons|everyone|"
    r"(all|any|both|alle|beide|todos?|todas|ambos|tous|toutes?|tutti)"
    r"([ _-](ages?|age[ _]groups|sexes|genders|groups|persons|altersgruppen|edades))?"
)


def plain(text: str) -> str:
    """Return text in lower case, without accents on Latin letters: "Décès" gives "deces".

    The marks of other scripts are kept, since they make a different letter.
    """
    letters = unicodedata.normalize("NFKD", text.casefold())
    return unicodedata.normalize("NFC", re.sub(r"(?<=[a-z])[\u0300-\u036f]+", "", letters))


def bare(name: str) -> str:
    """Return a name without case, accents, punctuation or markup: "St. Gallen" gives "stgallen"."""
    return _DECORATION.sub("", plain(name))


def spelling(name: str) -> str:
    """Return a key that all spellings of a name share. Numbers stay apart: 1.11 is not 11.1."""
    return f"{bare(name)} {re.findall('[0-9]+', name)}"


def _spans(header: str) -> list[tuple[str, int, int]]:
    """Split a header at punctuation and camelCase into (plain word, start, end)."""
    spans = []
    for match in _WORD.finditer(header):
        cuts = [cut.start() for cut in re.finditer(_CAMEL, match[0])]
        for start, end in zip([0, *cuts], [*cuts, len(match[0])], strict=True):
            spans.append((plain(match[0][start:end]), match.start() + start, match.start() + end))
    return spans


@lru_cache(maxsize=4096)
def words(header: str) -> tuple[str, ...]:
    """Split a header into plain words, with known phrases rewritten in standard words.

    "casesPerDay" gives ("cases", "new"), and "Deaths to date" gives ("deaths", "cumulative").
    Phrases that only say what the counts are dated by, such as "by report date", are dropped.
    """
    text = " ".join(word for word, _, _ in _spans(header[:200]))
    text = re.sub(r"\b(per|a|by|each|this|current) (day|week)\b", "new", text)
    text = re.sub(r"\b(period|organisationunit|orgunit)(id|name|code)\b", r"\1 \2", text)
    text = re.sub(r"\bby (\w+ ){0,2}date\b|\bcovid 19\b", "", text)
    text = re.sub(r"\bby (onset|specimen|report|reporting) (day|week|month)\b", "new", text)
    text = re.sub(r"^(week of|semaine du|semana del?)$", "week start", text)
    # The British abbreviations W/C, W/B and W/E: week commencing, beginning and ending.
    text = re.sub(r"^w [cb]\b", "week start", text)
    text = re.sub(r"^w e\b", "week ending", text)
    text = re.sub(r"\b(first day|(1er|premier) jour|primer dia)\b", "start", text)
    text = re.sub(r"\binc100k?\b", "incidence rate", text)
    text = re.sub(r"\bcl age\d*\b", "age", text)
    if hub := _HUB_LABEL.fullmatch(text):
        text = re.sub(r"\bhosps?\b", "admissions", hub["target"])
    text = re.sub(r"\bto date\b|\bso far\b", "cumulative", text)
    text = re.sub(rf"\bnew ({_NEW_PLACES})\b", r"new_\1", text)
    # Italy's name for the active cases, which are a level.
    text = re.sub(r"\btotale positivi\b", "active", text)
    # France's and Belgium's names for the people who enter and leave hospital.
    text = re.sub(r"^(incid hosp|new in)$", "new admissions", text)
    text = re.sub(r"^new out$", "new discharges", text)
    # Germany's names for flags that mark new rows.
    text = re.sub(r"^(neuer fall|neuer todesfall|neu genesen)$", "flag", text)
    population = r"\b(pop|populacao|popolazione|bevoelkerung)( ?(data|tcu))?( ?\d+)?\b"
    text = re.sub(population, "pop", text)
    text = re.sub(r"(consultation|notification|incidence|mortality)rate", r"\1 rate", text)
    text = re.sub(r"\brate(?=total|cases|deaths)", "rate ", text)
    text = re.sub(r"\b(7|14) (day|days|tage)\b", "7day", text)
    return tuple(re.sub(r"\b(new|cum|total)(cases|deaths)\b", r"\1 \2", text).split())


def says(header: str, keywords: frozenset[str]) -> bool:
    """Whether a header holds any word of a set, such as `REGION`."""
    return not keywords.isdisjoint(words(header))


# Patterns for the start of a word that names a date of onset, of any event, and of a report.
# Within `EVENTS` and `REPORTS`, the earlier pattern is preferred.
ONSET = "onset|symptom|erkrank|refdatum|s[ií]ntoma|sin$|sympt[oô]me|sintomi|发病"
EVENTS = (
    ONSET,
    "specimen|sampl|collect|swab|event|reference|muestra|coleta",
)
REPORTS = (
    "report|notif|melde|meldung|d[ée]clar|segnala|publi|entry|entered|receiv|digita|报告",
    "confirm|diagnos|result",
)


def names_date_of(header: str, pattern: str) -> bool:
    """Whether a word of a header starts with a pattern such as `ONSET`, perhaps after "date"."""
    return any(re.match(f"(date?)?({pattern})", word) for word in words(header))


def is_version(header: str) -> bool:
    """Whether the header names the date on which a figure was published."""
    return "".join(words(header)) in ("asof", "asofdate", "issue", "version", "vintage")


def is_population(header: str) -> bool:
    """Whether the header names a population, and not a rate or a density."""
    rest = [word for word in words(header) if not word.isdigit()]
    extras = FILLER | TOTAL | word_set("size data estimate estimates est mid year resident census")
    return says(header, POPULATION) and all(word in POPULATION | extras for word in rest)


def is_total(text: str) -> bool:
    """Whether a cell labels a sum of other rows or columns."""
    terms = set(words(text))
    extras = word_set("grand general all regions row column")
    return (bool(terms & TOTAL) and terms <= TOTAL | extras) or terms == {"all", "regions"}


def is_everyone(text: str) -> bool:
    """Whether a cell of a column such as age or sex stands for all its groups together."""
    return is_total(text) or bool(_EVERYONE.fullmatch(plain(text)))


def is_nation(text: str) -> bool:
    """Whether a region's name can only stand for the whole country."""
    return bool(_NATION.fullmatch(plain(text)))


def is_rate_of_water(header: str) -> bool:
    """Whether a header's "rate" is one of flow or rain, and so not of disease."""
    text = " ".join(words(header))
    return bool(re.search(r"(?<!lateral )(flow|rainfall|precipitation) rate", text))


def unit_in(header: str) -> str | None:
    """Return the unit that a header names, "percentage", "share" or "rate", or None.

    "Cases per 100,000" is a rate. A cumulative or total column has no unit.
    """
    if meaning(header).kind in ("cumulative", "total") or is_rate_of_water(header):
        return None
    per_capita = re.search(r"\bper (\d|capita|million|thousand|hundred)", " ".join(words(header)))
    named_units = (unit for unit, group in _UNITS.items() if says(header, group))
    return next(named_units, "rate" if per_capita else None)


def origin_in(name: str) -> str | None:
    """Return "local" or "imported" if a name says only that of its cases, and otherwise None."""
    terms = set(meaning(name).signal.split("_")) - word_set("cases acquired transmission")
    return next((origin for origin, group in _ORIGINS.items() if terms and terms <= group), None)


def are_origins(names: Collection[str]) -> bool:
    """Whether some names include one for local cases and one for imported cases."""
    return set(map(origin_in, names)) >= _ORIGINS.keys()


@dataclass(frozen=True)
class Meaning:
    """What a header says is counted.

    `signal` is a name such as "deaths", or "" if the header gives none. `kind` is "new",
    "cumulative", "total" (which may be either) or None.
    """

    signal: str
    kind: str | None
    # Whether a word in it is known to name something counted, or it only says "count".
    recognised: bool


def meaning(header: str) -> Meaning:
    """Read a header as a signal and a kind: "cum_confirmed" is "cases" and "cumulative".

    The signal's name is empty for a header such as "value".
    """
    terms = words(header)
    kinds = (("cumulative", _CUMULATIVE), ("new", _NEW), ("total", TOTAL))
    kind = next((kind for kind, group in kinds if group.intersection(terms)), None)
    rest = [word for word in terms if word not in FILLER | _NEW | _CUMULATIVE | TOTAL]
    names = list(dict.fromkeys(_SIGNAL_OF.get(word, word) for word in rest))
    known = [name for name in names if name in _SIGNALS]
    if "tests" in known and {"positive", "positives"} & set(rest):
        names[names.index("cases")] = "positive"  # "positive tests"
    elif "cases" in known and len(known) > 1:
        names.remove("cases")  # "confirmed deaths"
    return Meaning("_".join(names), kind, bool(known) or (bool(terms) and not names))


def names_a_signal(header: str) -> bool:
    """Whether a header has a word such as "cases" or "deaths"."""
    return any(word in _SIGNAL_OF for word in words(header))


def is_usual_signal(signal: str) -> bool:
    """Whether a signal's name is one such as "cases" or "deaths", with nothing added."""
    return signal in _SIGNALS


def slug(header: str) -> str:
    """Turn a header's own words into a signal's name: "Beds occupied" gives "beds_occupied"."""
    return "_".join(word.replace("%", "percent") for word, _, _ in _spans(header[:200]))


def without_averaging(signal: str) -> str:
    """Remove the words for an average from a signal's name: "deaths_7day_avg" gives "deaths"."""
    averaging = word_set(
        "avg average mean smoothed rolling moving ma ma7 7d 7day 14d 14day last metric"
    )
    return "_".join(word for word in signal.split("_") if word not in averaging) or "cases"


def is_secondary(signal: str) -> bool:
    """Whether a signal, such as the number of tests, is seldom the one to forecast."""
    parts = set(signal.split("_"))
    return (
        bool(parts & word_set("tests specimens spec samples discharges vaccinations"))
        and "positive" not in parts
    )


def leading_signal(signals: Collection[str]) -> str:
    """Return the signal that a table is most likely read for. A fault in it stops the reading.

    That is "cases" if there is one. Otherwise names with "cases", "positive", "admissions" or
    "deaths" are preferred in that order, and secondary signals such as tests come last.
    """
    if "cases" in signals:
        return "cases"
    primary = [signal for signal in signals if not is_secondary(signal)]
    usual = ("cases", "positive", "admissions", "deaths")
    named = [signal for word in usual for signal in primary if word in signal.split("_")]
    return [*named, *primary, *signals][0]


def signals_of_label(label: str) -> tuple[str, ...]:
    """Return the signal of a forecast hub's target, with its disease and without, or else ().

    "wk inc flu hosp" gives ("flu_admissions", "admissions").
    """
    text = " ".join(word for word, _, _ in _spans(label[:200]))
    if not _HUB_LABEL.fullmatch(text) or says(label, UNIT_WORDS):
        return ()
    signal = meaning(label).signal
    return signal, next((name for name in signal.split("_") if name in _SIGNALS), signal)


def names_meant_by(asked: str) -> tuple[str, ...]:
    """Return the signal names that a user may mean by a text, the likeliest first."""
    return asked, *signals_of_label(asked), slug(asked), meaning(asked).signal


def split_place(header: str) -> tuple[str, str]:
    """Split a header such as "new_cases_New York" into its signal and its place."""
    spans = _spans(header)
    inside = [index for index, (word, _, _) in enumerate(spans) if word in _SIGNAL_OF]
    if not inside:
        return "", header
    first, last = inside[0], inside[-1]
    attached = (FILLER - word_set("no de s n nb")) | _NEW | _CUMULATIVE | TOTAL
    while first > 0 and spans[first - 1][0] in attached:
        first -= 1
    while last + 1 < len(spans) and spans[last + 1][0] in attached:
        only_word_left = first == 0 and last + 2 == len(spans)
        if only_word_left or re.match(r"New [A-Z]", header[spans[last + 1][1] :]):
            break
        last += 1
    start, end = spans[first][1], spans[last][2]
    place = f"{header[:start]} {header[end:]}".strip(" _-.,:/|")
    return header[start:end], re.sub(r"^[(\[](.*)[)\]]$", r"\1", place)


def signal_in_titles(titles: list[str]) -> str:
    """Return the one signal that a file's name and titles mention, or else "cases"."""
    signals = {_SIGNAL_OF[word] for title in titles for word in words(title) if word in _SIGNAL_OF}
    return signals.pop() if len(signals) == 1 else "cases"
