"""A forecast in sentences, for the top of the report and for the terminal.

Each number comes from the `Outlook`, and "probably" always follows `phrases.is_probable`. A stretch
is the span whose counts are compared, usually a week: the latest one that was reported, and the
first and last of the forecast. Throughout, `name` is a region or a sum of regions, and a function
that returns a list gives an empty one if it has nothing to say.
"""

from collections.abc import Sequence

import numpy as np

from bayesepi.core.phrases import LEVELS, NO_END, Figure, chance, day, is_probable
from bayesepi.core.waves import at_least, wave_quantiles
from bayesepi.counts.dataset import is_count
from bayesepi.counts.rates import adds_over_regions, unit_of
from bayesepi.errors import listing
from bayesepi.output import effects, seasons, small_outbreak, wording
from bayesepi.output.overview import Overview
from bayesepi.output.scenario_sentences import scenario
from bayesepi.results.outlook import Stretch, Wave, fit_holding_rt
from bayesepi.results.scenarios import ScenarioComparison

# The most regions that a sentence names.
_MOST_NAMED = 3
# Above this probability of no change, the chances of a rise and of a fall are both given, since
# neither follows from the other.
_NOTABLE_NO_CHANGE = 0.03


def _first_names(names: Sequence[str]) -> str:
    """Join the first few names, with semicolons if one has a comma, as "Berlin, 0-4" does."""
    return ("; " if "," in "".join(names[:_MOST_NAMED]) else ", ").join(names[:_MOST_NAMED])


def _direction(stretch: Stretch, higher: str, lower: str) -> str:
    """Return a verdict on a stretch, such as "probably rising: the chance of a rise is 80%".

    `higher` and `lower` are the words to use for the two directions.
    """
    rise, fall = f"a rise is {chance(stretch.rise)}", f"a fall is {chance(stretch.fall)}"
    unchanged = 1 - stretch.rise - stretch.fall
    if is_probable(stretch.rise):
        return f"probably {higher}: the chance of {rise}"
    if is_probable(stretch.fall):
        return f"probably {lower}: the chance of {fall}"
    if is_probable(unchanged):
        return f"probably unchanged: the chance of no change is {chance(unchanged)}"
    both = f"{rise}, and that of {fall}" if unchanged > _NOTABLE_NO_CHANGE else rise
    return f"not clearly {higher} or {lower}: the chance of {both}"


def _latest(overview: Overview, name: str) -> str:
    """Return the latest stretch's value in words, saying if it is nowcast or leaves reports out."""
    fit, trend = overview.fit, overview.outlook.trends[name]
    parts = overview.outlook.parts.get(name, [name])
    late = any(fit.series[region].late is not None for region in parts)
    when = "on the latest day" if overview.stretch == "day" else f"in the latest {overview.stretch}"
    prefix = "an estimated " if late else ""
    text = f"{prefix}{overview.latest(trend)} {when}"
    cautions = {caution.code: caution.regions for caution in overview.cautions}
    if any(region in cautions.get("set-aside", ()) for region in parts):
        text += ", with backlogs and corrections set aside"
    return text


def _first_stretch(overview: Overview, name: str) -> str:
    """Return sentences on the forecast's first stretch, and on which way counts are heading."""
    trend = overview.outlook.trends[name]
    where = overview.where(name)
    first = overview.figure(trend.first.levels)
    direction = _direction(trend.first, "rising", "falling")
    is_named = len(overview.fit.signals) > 1 or not unit_of(
        overview.fit.counts[overview.fit.signal]
    )
    subject = f"the figure for {overview.signal}" if is_named else "the figure"
    if overview.lacks_totals:
        expected = f"{subject}{where} is expected to be about {first.median}"
    elif first.median == "1":
        # The signal's name is the user's, and its singular cannot be guessed.
        expected = f"the number of {overview.signal}{where} is expected to be about 1"
    else:
        expected = f"about {first.median} {overview.signal} are expected{where}"
    trending = f"{'It is' if overview.lacks_totals else 'Counts are'} {direction}"
    if not is_count(overview.fit.counts[overview.fit.signal]):
        # One noisy figure after another is no trend.
        trending = f"The next figure is {_direction(trend.first, 'higher', 'lower')}"
    when = "On" if overview.stretch == "day" else f"In the next {overview.stretch}, to"
    text = (
        f"{when} {overview.first_until}, {expected} (95% interval {first.interval}), against "
        f"{_latest(overview, name)}. {trending}."
    )
    parts = overview.outlook.parts.get(name, [name])
    if stale := [overview.label(region) for region in parts if overview.fit.series[region].missed]:
        whose = f" of {listing(stale, _MOST_NAMED)}" if len(overview.fit.regions) > 1 else ""
        text += f" The latest figure{whose} is from an earlier date."
    if name == overview.outlook.whole and overview.outlook.parts:
        text += _left_out(overview)
    return text


def _left_out(overview: Overview) -> str:
    """Return a sentence that names any regions that the total leaves out."""
    left_out = next((caution for caution in overview.cautions if caution.code == "left-out"), None)
    return f" This leaves out {left_out.where(_MOST_NAMED)}." if left_out else ""


def _last_stretch(overview: Overview, name: str) -> list[str]:
    """Return a paragraph on the forecast's last stretch, and on the total over the horizon."""
    trend = overview.outlook.trends[name]
    sentences = []
    if overview.first_until != overview.until:
        last = overview.figure(trend.last.levels)
        verb = "be at" if overview.lacks_totals else "have"
        subject = f"The {overview.stretch} to {overview.until} should {verb}"
        if overview.stretch == "day" and overview.lacks_totals:
            subject = f"On {overview.until} it should be"
        sentences.append(
            f"{subject} about {last.median} ({last.interval}), which is "
            f"{_direction(trend.last, 'higher', 'lower')}."
        )
        if not overview.lacks_totals:
            more = overview.figure(trend.horizon_total)
            verb = "is" if more.median == "1" else "are"
            sentences.append(
                f"In all, about {more.median} more {verb} expected by then ({more.interval})."
            )
    if overview.fit.is_of_one_wave and not overview.lacks_totals:
        last_date = day(overview.fit.counts["date"].values[-1])
        sentences.append(f"{trend.reported:,.0f} had been reported by {last_date}.")
    return [" ".join(sentences)] if sentences else []


def _further_signals(overview: Overview, name: str) -> list[str]:
    """Return a paragraph on each signal after the main one, in the first and last periods ahead."""
    sentences = []
    for index, signal in list(enumerate(overview.fit.signals))[1:]:
        fan = overview.outlook.fan(name, index).sel(quantile=list(LEVELS))
        if fan.isnull().all():
            continue
        forecasts = []
        for date in dict.fromkeys(fan["date"].values[[0, -1]]):
            figure = overview.figure(fan.sel(date=date).values, signal)
            forecasts.append(f"{figure.median} ({figure.interval}) for {overview.period_to(date)}")
        what = signal.replace("_", " ")
        if unit_of(overview.fit.counts[signal]) == "share":
            what += ", as a share of 1,"
        sentences.append(f"The forecast of {what} is about {', and '.join(forecasts)}.")
    return [" ".join(sentences)] if sentences else []


def _thresholds(overview: Overview, name: str) -> list[str]:
    """Return a paragraph on the probability of passing each threshold, next period and ever."""
    rows, fit = overview.outlook.chances, overview.fit
    unit = f"{fit.period} days" if fit.period.unit == "period" else fit.period.unit
    sentences = []
    where = overview.where(name)
    if len(overview.outlook.parts.get(name, ())) > 1:
        where += " together"
    groups = rows[rows["region"] == name].groupby(["signal", "threshold"], sort=False)
    for (signal, threshold), by_date in groups:
        words = overview.signal if signal == fit.signal else signal.replace("_", " ")
        what = overview.threshold(threshold, signal)
        if not unit_of(fit.counts[signal]) or len(fit.signals) > 1:
            what += f" {words}" if adds_over_regions(fit.counts[signal]) else f" for {words}"
        first, ever = by_date["probability"].iloc[0], by_date["probability_by_then"].iloc[-1]
        later = f", and {chance(ever)} in at least one {fit.period.unit} by {overview.until}"
        sentences.append(
            f"The chance of more than {what}{where} is {chance(first)} in the next "
            f"{unit}{later if len(by_date) > 1 else ''}."
        )
        if len(overview.outlook.parts.get(name, ())) > 1:
            sentences.append(_regions_above(overview, name, signal, threshold))
    return [" ".join(sentences)] if sentences else []


def _regions_above(overview: Overview, name: str, signal: str, threshold: float) -> str:
    """Return a sentence on which regions of a sum will probably pass a threshold by themselves."""
    rows, parts = overview.outlook.chances, overview.outlook.parts[name]
    rows = rows[(rows["signal"] == signal) & (rows["threshold"] == threshold)]
    by_region = rows[rows["region"].isin(parts)].groupby("region", sort=False)
    ever = by_region["probability_by_then"].last().sort_values(ascending=False, kind="stable")
    named = [
        f"{overview.label(str(region))} (a chance of {chance(value)})"
        for region, value in ever.items()
    ]
    probable = named[: sum(map(is_probable, ever))]
    if probable:
        return f"By {overview.until}, these will probably pass it alone: {listing(probable, 5)}."
    if ever.iloc[0] < 0.01:
        return f"For each by itself, the chance by {overview.until} is under 1%."
    return f"The likeliest to pass it alone by {overview.until} is {named[0]}."


def _season(overview: Overview, name: str) -> list[str]:
    """Return a paragraph on the coming season, if the fit forecasts one."""
    return seasons.sentences(overview, name, overview.where(name))


def _rt(overview: Overview, name: str) -> list[str]:
    """Return a sentence on the latest Rt. A small outbreak's own sentences give it instead."""
    trend = overview.outlook.trends[name]
    fit_with_rt = fit_holding_rt(overview.fit)
    if fit_with_rt is None or trend.rt is None or overview.fit.of_chains:
        return []
    rt = Figure(*map("{:.2f}".format, trend.rt))
    whose = "" if fit_with_rt is overview.fit else f"By the {fit_with_rt.model.title} alone, "
    return [
        f"{whose}Rt is now about {rt.median} ({rt.interval}), and the chance that it is above 1 "
        f"is {chance(trend.rt_above_1)}."
    ]


def _peak(wave: Wave) -> str:
    """Return a clause on whether the wave has probably peaked."""
    if is_probable(wave.peaked):
        return "The wave has probably peaked"
    if is_probable(1 - wave.peaked):
        return "The wave has probably not peaked"
    return "It is not clear whether the wave has peaked"


def _final_size(size: Figure, end_probability: float, subject: str) -> str:
    """Return sentences on the final size, whose median or upper bound may be `NO_END`.

    `end_probability` is the share of the draws in which the outbreak ends.
    """
    if NO_END not in (size.median, size.high):
        return f"{subject} is about {size.median} (95% interval {size.interval})."
    going_on = (
        f"The outbreak goes on with no end in sight in {chance(1 - end_probability)} of the draws"
    )
    if size.median == NO_END:
        return f"{going_on}, too many for a final size. Its lower bound is {size.low}."
    return (
        f"{subject} is about {size.median}, with a lower bound of {size.low}. {going_on}, "
        "so no upper bound can be given."
    )


def _wave(overview: Overview, name: str) -> list[str]:
    """Return a paragraph on one region's peak and final size, for a model of one wave."""
    if not overview.shows_waves or name in overview.outlook.parts:
        return []
    if (wave := overview.outlook.trends[name].wave) is None:
        return ["The counts are flat or sporadic, so they have no peak and no final size."]
    size = overview.final_size(
        wave.quantities["final_size"], overview.outlook.trends[name].reported
    )
    peak = f"{_peak(wave)}: the chance that the peak has passed is {chance(wave.peaked)}."
    return [f"{peak} {_final_size(size, wave.ends, 'The final size')}"]


def answer(overview: Overview, name: str) -> list[str]:
    """Return every paragraph on the forecast of one region or sum, the first stretch first."""
    large = small_outbreak.large_outbreak
    parts = (_last_stretch, _further_signals, _thresholds, _season, _rt, _wave, large)
    return [
        _first_stretch(overview, name),
        *(text for part in parts for text in part(overview, name)),
    ]


def of_region(overview: Overview, name: str) -> list[str]:
    """Return `answer`'s paragraphs, preceded by those on whether a small outbreak is over."""
    return [*small_outbreak.sentences(overview, name), *answer(overview, name)]


def _regions(overview: Overview) -> str:
    """Return sentences on where counts are probably rising and falling, or are at risk."""
    outlook, unit = overview.outlook, overview.unit
    if overview.risk:
        return wording.at_risk(overview.fit, overview.risk, overview.until)
    # A nation's own row is the total, and not one of the regions.
    parts = outlook.parts.get(outlook.whole, [])
    nation = parts if len(parts) == 1 else []
    trends = {name: outlook.trends[name] for name in outlook.regions if name not in nation}
    rising = [name for name, trend in trends.items() if is_probable(trend.first.rise)]
    # The largest median increase comes first.
    rising.sort(key=lambda name: trends[name].latest - trends[name].first.levels[0])
    falling = sum(is_probable(trend.first.fall) for trend in trends.values())
    most = (
        f" (most in {_first_names(rising)})"
        if len(rising) > _MOST_NAMED
        else f" ({_first_names(rising)})"
    )
    groups = [
        (len(rising), "probably rising", most),
        (falling, "probably falling", ""),
        (len(trends) - len(rising) - falling, "not clearly rising or falling", ""),
    ]
    clauses = [
        f"{state} in {'all of them' if number == len(trends) else number}{names}"
        for number, state, names in groups
        if number
    ]
    states = " and ".join(filter(None, (", ".join(clauses[:-1]), clauses[-1])))
    highest = f"The highest now: {_first_names(list(trends))}."
    return f"Taking the {len(trends)} {unit}s one by one, counts are {states}. {highest}"


def _waves(overview: Overview) -> str:
    """Return sentences on the regions' peaks and, given joint draws, their total final size."""
    fit, outlook = overview.fit, overview.outlook
    waves = {name: outlook.trends[name].wave for name in outlook.regions}
    peaks = wording.where_each(
        {name: _peak(wave) if wave else "There is no wave" for name, wave in waves.items()}
    )
    if not (fit.model.regions_joined and outlook.parts):
        return peaks
    by_region = [fit.model.wave_draws(fit, name) for name in outlook.parts[outlook.whole]]
    summed = {
        name: np.sum([draws[name] for draws in by_region], axis=0)
        for name in ("final_size", "end_date")
    }
    trend = outlook.trends[outlook.whole]
    levels = at_least(wave_quantiles(summed, LEVELS)["final_size"], trend.total)
    end_probability = float(np.isfinite(summed["final_size"] + summed["end_date"]).mean())
    size = overview.final_size(levels, trend.reported)
    return f"{peaks} {_final_size(size, end_probability, 'The final size of all regions')}"


def headline(overview: Overview, comparisons: Sequence[ScenarioComparison] = ()) -> list[str]:
    """Return the report's opening paragraphs.

    In order, they cover whether a small outbreak is over, the first stretch, effects, scenarios,
    the rest of the horizon, the regions, and the model's own remarks.
    """
    fit = overview.fit
    sentences = answer(overview, overview.outlook.whole)
    if comparisons:
        sentences[1:1] = [scenario(overview, comparison) for comparison in comparisons]
        if not all(comparison.scenario.without for comparison in comparisons):
            sentences[len(comparisons)] += " All else here is without any scenario."
    sentences[1:1] = effects.sentences(fit)
    if len(fit.regions) > 1:
        sentences.append(_regions(overview))
        if overview.shows_waves:
            sentences.append(_waves(overview))
    highest = overview.outlook.regions[0]
    return [
        *small_outbreak.first_sentences(overview),
        *sentences,
        *fit.model.remarks(fit, highest),
    ]
