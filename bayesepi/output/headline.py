"""A forecast in sentences. Each number is the `Outlook`'s, and each word follows from one rule."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayesepi.core.phrases import LEVELS, NO_END, Figure, chance, day, is_probable
from bayesepi.core.waves import at_least, wave_quantiles
from bayesepi.counts.dataset import is_count
from bayesepi.counts.rates import adds_over_regions, unit_of
from bayesepi.errors import counted, listing
from bayesepi.output import effects, seasons, small_outbreak, wording
from bayesepi.output.overview import Overview
from bayesepi.results.outlook import Stretch, Wave, holder_of_rt
from bayesepi.results.scenarios import Comparison

_NAMED = 3
# The chance of no change is worth a mention from here.
_TIES = 0.03


def _named(names: Sequence[str]) -> str:
    """The first few. A name of a place and a group has its own comma."""
    return ("; " if "," in "".join(names[:_NAMED]) else ", ").join(names[:_NAMED])


def _judged(stretch: Stretch, higher: str, lower: str) -> str:
    """Such as "probably rising: the chance of a rise is 80%"."""
    rise, fall = f"a rise is {chance(stretch.rise)}", f"a fall is {chance(stretch.fall)}"
    unchanged = 1 - stretch.rise - stretch.fall
    if is_probable(stretch.rise):
        return f"probably {higher}: the chance of {rise}"
    if is_probable(stretch.fall):
        return f"probably {lower}: the chance of {fall}"
    if is_probable(unchanged):
        return f"probably unchanged: the chance of no change is {chance(unchanged)}"
    both = f"{rise}, and that of {fall}" if unchanged > _TIES else rise
    return f"not clearly {higher} or {lower}: the chance of {both}"


def _where(overview: Overview, name: str) -> str:
    outlook = overview.outlook
    if name == outlook.whole and (parts := outlook.parts.get(name)):
        return f" in {parts[0] if len(parts) == 1 else counted(len(parts), overview.unit)}"
    return "" if len(overview.fit.regions) == 1 else f" in {overview.label(name)}"


def _latest(overview: Overview, name: str) -> str:
    fit, trend = overview.fit, overview.outlook.trends[name]
    parts = overview.outlook.parts.get(name, [name])
    late = any(fit.series[one].late is not None for one in parts)
    when = "on the latest day" if overview.stretch == "day" else f"in the latest {overview.stretch}"
    text = f"{'an estimated ' * late}{overview.latest(trend)} {when}"
    cautions = {caution.code: caution.regions for caution in overview.cautions}
    if any(one in cautions.get("set-aside", ()) for one in parts):
        text += ", with backlogs and corrections set aside"
    return text


def _next(overview: Overview, name: str) -> str:
    """The first stretch, and which way counts are heading."""
    trend, where = overview.outlook.trends[name], _where(overview, name)
    first, direction = (
        overview.figure(trend.first.levels),
        _judged(trend.first, "rising", "falling"),
    )
    is_named = len(overview.fit.signals) > 1 or not unit_of(
        overview.fit.counts[overview.fit.signal]
    )
    subject = f"the figure for {overview.signal}" if is_named else "the figure"
    expected = (
        f"{subject}{where} is expected to be about {first.median}"
        if overview.lacks_totals
        else f"about {first.median} {overview.signal} are expected{where}"
    )
    trending = f"{'It is' if overview.lacks_totals else 'Counts are'} {direction}"
    if not is_count(overview.fit.counts[overview.fit.signal]):
        # One noisy figure after another is no trend.
        trending = f"The next figure is {_judged(trend.first, 'higher', 'lower')}"
    when = "On" if overview.stretch == "day" else f"In the next {overview.stretch}, to"
    said = (
        f"{when} {overview.first_until}, {expected} (95% interval {first.interval}), against "
        f"{_latest(overview, name)}. {trending}."
    )
    parts = overview.outlook.parts.get(name, [name])
    if stale := [overview.label(one) for one in parts if overview.fit.series[one].missed]:
        whose = f" of {listing(stale, _NAMED)}" if len(overview.fit.regions) > 1 else ""
        said += f" The latest figure{whose} is from an earlier date."
    if name == overview.outlook.whole and overview.outlook.parts:
        said += _left_out(overview)
    return said


def _left_out(overview: Overview) -> str:
    left_out = next((one for one in overview.cautions if one.code == "left-out"), None)
    return f" This leaves out {left_out.where(_NAMED)}." if left_out else ""


def _later(overview: Overview, name: str) -> list[str]:
    """The last stretch, and the whole horizon."""
    trend, said = overview.outlook.trends[name], []
    if overview.first_until != overview.until:
        last, verb = (
            overview.figure(trend.last.levels),
            "be at" if overview.lacks_totals else "have",
        )
        subject = f"The {overview.stretch} to {overview.until} should {verb}"
        if overview.stretch == "day" and overview.lacks_totals:
            subject = f"On {overview.until} it should be"
        said.append(
            f"{subject} about {last.median} ({last.interval}), which is "
            f"{_judged(trend.last, 'higher', 'lower')}."
        )
        if not overview.lacks_totals:
            more = overview.figure(trend.in_all)
            said.append(f"In all, about {more.median} more are expected by then ({more.interval}).")
    if overview.fit.is_of_one_wave and not overview.lacks_totals:
        last_date = day(overview.fit.counts["date"].values[-1])
        said.append(f"{trend.reported:,.0f} had been reported by {last_date}.")
    return [" ".join(said)] if said else []


def _further_signals(overview: Overview, name: str) -> list[str]:
    """Each signal after the main one, in the forecast's first period and its last."""
    said = []
    for at, signal in list(enumerate(overview.fit.signals))[1:]:
        fan = overview.outlook.fan(name, at).sel(quantile=list(LEVELS))
        if fan.isnull().all():
            continue
        each = []
        for date in dict.fromkeys(fan["date"].values[[0, -1]]):
            figure = overview.figure(fan.sel(date=date).values, signal)
            each.append(f"{figure.median} ({figure.interval}) for {overview.period_to(date)}")
        what = signal.replace("_", " ")
        if unit_of(overview.fit.counts[signal]) == "share":
            what += ", as a share of 1,"
        said.append(f"The forecast of {what} is about {', and '.join(each)}.")
    return [" ".join(said)] if said else []


def _thresholds(overview: Overview, name: str) -> list[str]:
    rows, fit = overview.outlook.chances, overview.fit
    unit = f"{fit.period} days" if fit.period.unit == "period" else fit.period.unit
    said, where = [], _where(overview, name)
    if len(overview.outlook.parts.get(name, ())) > 1:
        where += " together"
    groups = rows[rows["region"] == name].groupby(["signal", "threshold"], sort=False)
    for (signal, threshold), own in groups:
        words = overview.signal if signal == fit.signal else signal.replace("_", " ")
        what = overview.threshold(threshold, signal)
        if not unit_of(fit.counts[signal]) or len(fit.signals) > 1:
            what += f" {words}" if adds_over_regions(fit.counts[signal]) else f" for {words}"
        first, ever = own["probability"].iloc[0], own["probability_by_then"].iloc[-1]
        later = f", and {chance(ever)} in at least one {fit.period.unit} by {overview.until}"
        said.append(
            f"The chance of more than {what}{where} is {chance(first)} in the next "
            f"{unit}{later if len(own) > 1 else ''}."
        )
    return [" ".join(said)] if said else []


def _season(overview: Overview, name: str) -> list[str]:
    return seasons.sentences(overview, name, _where(overview, name))


def _rt(overview: Overview, name: str) -> list[str]:
    trend, holder = overview.outlook.trends[name], holder_of_rt(overview.fit)
    if holder is None or trend.rt is None or overview.fit.of_chains:
        return []
    rt = Figure(*map("{:.2f}".format, trend.rt))
    whose = "" if holder is overview.fit else f"By the {holder.model.title} alone, "
    return [
        f"{whose}Rt is now about {rt.median} ({rt.interval}), and the chance that it is above 1 "
        f"is {chance(trend.rt_above_1)}."
    ]


def _peak(wave: Wave) -> str:
    if is_probable(wave.peaked):
        return "The wave has probably peaked"
    if is_probable(1 - wave.peaked):
        return "The wave has probably not peaked"
    return "It is not clear whether the wave has peaked"


def _size(levels: Figure, ends: float, subject: str) -> str:
    if NO_END not in (levels.median, levels.high):
        return f"{subject} is about {levels.median} (95% interval {levels.interval})."
    going_on = f"The outbreak goes on with no end in sight in {chance(1 - ends)} of the draws"
    if levels.median == NO_END:
        return f"{going_on}, too many for a final size. Its lower bound is {levels.low}."
    return (
        f"{subject} is about {levels.median}, with a lower bound of {levels.low}. {going_on}, "
        "so no upper bound can be given."
    )


def _wave(overview: Overview, name: str) -> list[str]:
    if not overview.shows_waves or name in overview.outlook.parts:
        return []
    if (wave := overview.outlook.trends[name].wave) is None:
        return ["The counts are flat or sporadic, so they have no peak and no final size."]
    size = overview.final_size(
        wave.quantities["final_size"], overview.outlook.trends[name].reported
    )
    peak = f"{_peak(wave)}: the chance that the peak has passed is {chance(wave.peaked)}."
    return [f"{peak} {_size(size, wave.ends, 'The final size')}"]


def answer(overview: Overview, name: str) -> list[str]:
    """All that is said of one region or sum, the next week first."""
    large = small_outbreak.large_outbreak
    parts = (_later, _further_signals, _thresholds, _season, _rt, _wave, large)
    return [_next(overview, name), *(text for part in parts for text in part(overview, name))]


def of_region(overview: Overview, name: str) -> list[str]:
    """`answer`, after whether a small outbreak is over."""
    return [*small_outbreak.sentences(overview, name), *answer(overview, name)]


def _regions(overview: Overview) -> str:
    """Where counts are probably rising and falling."""
    outlook, unit = overview.outlook, overview.unit
    if overview.risk:
        return wording.at_risk(overview.fit, overview.risk, overview.until)
    # A nation's own row is the total, and not one of the regions.
    nation = parts if len(parts := outlook.parts.get(outlook.whole, [])) == 1 else []
    trends = {name: outlook.trends[name] for name in outlook.regions if name not in nation}
    rising = [name for name, trend in trends.items() if is_probable(trend.first.rise)]
    rising.sort(key=lambda name: trends[name].latest - trends[name].first.levels[0])
    falling = sum(is_probable(trend.first.fall) for trend in trends.values())
    most = f" (most in {_named(rising)})" if len(rising) > _NAMED else f" ({_named(rising)})"
    groups = [
        (len(rising), "probably rising", most),
        (falling, "probably falling", ""),
        (len(trends) - len(rising) - falling, "not clearly rising or falling", ""),
    ]
    said = [
        f"{state} in {'all of them' if number == len(trends) else number}{names}"
        for number, state, names in groups
        if number
    ]
    each = " and ".join(filter(None, (", ".join(said[:-1]), said[-1])))
    highest = f"The highest now: {_named(list(trends))}."
    return f"Taking the {len(trends)} {unit}s one by one, counts are {each}. {highest}"


def _waves(overview: Overview) -> str:
    """The regions' peaks, and the final size of regions whose draws are joint."""
    fit, outlook = overview.fit, overview.outlook
    waves = {name: outlook.trends[name].wave for name in outlook.regions}
    said = wording.where_each(
        {name: _peak(wave) if wave else "There is no wave" for name, wave in waves.items()}
    )
    if not (fit.model.regions_joined and outlook.parts):
        return said
    each = [fit.model.wave_draws(fit, name) for name in outlook.parts[outlook.whole]]
    whole = {
        name: np.sum([one[name] for one in each], axis=0) for name in ("final_size", "end_date")
    }
    trend = outlook.trends[outlook.whole]
    levels = at_least(wave_quantiles(whole, LEVELS)["final_size"], trend.total)
    ends = float(np.isfinite(whole["final_size"] + whole["end_date"]).mean())
    size = overview.final_size(levels, trend.reported)
    return f"{said} {_size(size, ends, 'The final size of all regions')}"


def _scenario_of_level(overview: Overview, comparison: Comparison) -> str:
    """The last figure with and without a scenario, and the infections that it averts."""
    outlook = overview.outlook
    under, without = (
        overview.figure(one.trends[outlook.whole].last.levels)
        for one in (comparison.outlook, outlook)
    )
    when = overview.period_to(outlook.tables[0]["date"].values[-1])
    said = (
        f"Under “{comparison.scenario.name}”, the figure{_where(overview, outlook.whole)} for "
        f"{when} is about {under.median} ({under.interval}), against {without.median} "
        f"({without.interval}) without it."
    )
    row = wording.averted_rows([comparison], overview.fit, outlook.regions[:1])[0]
    if averted := row["averted"].get("infections"):
        place = f" in {overview.label(row['region']).replace('All r', 'all r')}" * (
            len(overview.fit.regions) > 1
        )
        said += f" Draw by draw, it averts {averted.median} infections{place} ({averted.interval})."
    return said


def _undone(overview: Overview, comparison: Comparison) -> str:
    """What some measures have averted so far, and will have by the horizon's end."""
    fit, regions = overview.fit, overview.outlook.regions[:1]
    past = replace(comparison, averted=comparison.averted_so_far or comparison.averted)
    so_far, in_all = (wording.averted_rows([one], fit, regions)[0] for one in (past, comparison))
    if not (what := next(iter(sorted(in_all["averted"], key=lambda k: fit.signal not in k)), "")):
        return f"The charts show the figures under “{comparison.scenario.name}”."
    before, after = so_far["averted"][what], in_all["averted"][what]
    place = f" in {overview.label(in_all['region']).replace('All r', 'all r')}"
    sign = " A negative figure is an increase." if "−" in before.interval + after.interval else ""
    name = comparison.scenario.name
    is_plain = name.startswith("without ") and " from " not in name and " until " not in name
    opening = "Draw by draw" if is_plain else f"Against “{name}”, draw by draw"
    *others, last = comparison.scenario.without
    names = (
        "the measures" if len(others) > 2 else " and ".join(filter(None, [listing(others), last]))
    )
    what, last_date = (
        what.replace("_", " ") + place * (len(fit.regions) > 1),
        fit.counts["date"].values[-1],
    )
    if comparison.scenario.start > last_date:
        return (
            f"{opening}, {names} would avert about {after.median} {what} by {overview.until} "
            f"({after.interval}).{sign}"
        )
    return (
        f"{opening}, {names} averted about {before.median} {what} by {day(last_date)} "
        f"({before.interval}). By {overview.until} that should be {after.median} "
        f"({after.interval}).{sign}"
    )


def scenario(overview: Overview, comparison: Comparison) -> str:
    """The totals with and without it, and what it averts."""
    fit, outlook = overview.fit, overview.outlook
    if comparison.scenario.without:
        return _undone(overview, comparison)
    if not is_count(fit.counts[fit.signal]):
        return _scenario_of_level(overview, comparison)
    under, without = (
        overview.figure(one.trends[outlook.whole].total) for one in (comparison.outlook, outlook)
    )
    row = wording.averted_rows([comparison], fit, outlook.regions[:1])[0]
    where = _where(overview, outlook.whole)
    averted = row["averted"][fit.signal]
    place = f" in {overview.label(row['region'])}" * (len(fit.regions) > 1)
    sign = ", where a negative figure is an increase" if "−" in averted.interval else ""
    return (
        f"Under “{comparison.scenario.name}”, the total{where} by "
        f"{overview.until} is about {under.median} ({under.interval}), against {without.median} "
        f"({without.interval}) without it. Draw by draw, it averts {averted.median} "
        f"{overview.signal}{place.replace('in All', 'in all')} ({averted.interval}){sign}."
    )


def headline(overview: Overview, comparisons: Sequence[Comparison] = ()) -> list[str]:
    """Next week, any scenarios, the rest of the horizon, and where to look."""
    fit = overview.fit
    sentences = answer(overview, overview.outlook.whole)
    if comparisons:
        sentences[1:1] = [scenario(overview, one) for one in comparisons]
        if not all(one.scenario.without for one in comparisons):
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
