"""The report of a backtest, and its ranking in words.

Models are ranked by their relative score: the mean weighted interval score (WIS) over that of a
reference model, so that below 1 is better. The column "charged_wis" holds it, with a missed target
charged the worst score that any model got on it.
"""

import itertools
from functools import partial
from pathlib import Path

import pandas as pd

from bayesepi.core import phrases
from bayesepi.counts.dataset import period_of
from bayesepi.errors import counted
from bayesepi.evaluation.backtest import FAILED, UNSCORED, Backtest
from bayesepi.files import PathLike
from bayesepi.output import backtest_plots, style, wording

HEADER = ("Model", "Relative score", "On logs", "In 50%", "In 95%", "Bias", "Scored", "Missed")
BY_HORIZON = ("Model", "Ahead", "Relative score", "On logs", "In 50%", "In 95%", "Outcomes")
_MOST_CHARTS = 48
# With fewer forecast dates than this, the headline says that the ranking may be chance.
_FEW_DATES = 5
# 95% intervals that hold a smaller share of the outcomes are called too narrow.
_LEAST_COVERAGE = 0.85
# The header of each column in the table of mean scores.
_MEAN_SCORES = {
    "wis": "Interval score",
    "dispersion": "Width",
    "overprediction": "Too high",
    "underprediction": "Too low",
    "crps": "CRPS",
    "absolute_error": "Median's error",
}


def _cell(value: float, layout: str) -> str:
    """Return a formatted number, or a dash for NaN."""
    return "–" if pd.isna(value) else format(value, layout)


def ranking(result: Backtest) -> list[tuple[str, ...]]:
    """Return a row under `HEADER` for each model: its relative scores, coverage and bias."""
    logs = result.summary(scale="log")["charged_wis"]
    return [
        (
            str(model),
            _cell(row["charged_wis"], ".2f"),
            _cell(logs[model], ".2f"),
            _cell(row["coverage_50"], ".0%"),
            _cell(row["coverage_95"], ".0%"),
            _cell(row["bias"], "+.2f"),
            f"{row['forecasts']:,.0f}",
            f"{row['missed']:,.0f}",
        )
        for model, row in result.summary().iterrows()
    ]


def by_horizon(result: Backtest) -> list[tuple[str, ...]]:
    """Return a row under `BY_HORIZON` for each model and horizon, with a model's rows together."""
    table, logs = (result.summary("horizon", scale=scale) for scale in ("count", "log"))
    table = table.assign(logs=logs["charged_wis"]).reset_index()
    period = period_of(result.truth)
    rows: list[tuple[str, ...]] = []
    for model in result.summary().index:
        for _, row in table[table["model"] == model].sort_values("horizon").iterrows():
            rows.append(
                (
                    str(model),
                    wording.span(int(row["horizon"]), period),
                    _cell(row["charged_wis"], ".2f"),
                    _cell(row["logs"], ".2f"),
                    _cell(row["coverage_50"], ".0%"),
                    _cell(row["coverage_95"], ".0%"),
                    f"{row['forecasts']:,.0f}",
                )
            )
    return rows


def headline(result: Backtest) -> list[str]:
    """Sentences on the best model's score and coverage, and any reasons to doubt the ranking."""
    if result.scores.empty:
        return [UNSCORED]
    table = result.summary()
    rivals = table.drop(result.relative_to) if len(table) > 1 else table
    name, best = rivals.index[0], rivals.iloc[0]
    gain = float(1 - best["charged_wis"])
    against = f"{abs(gain):.0%} {'better' if gain > 0 else 'worse'} than {result.relative_to}"
    if abs(gain) < 0.005:
        against = f"the same as {result.relative_to}"
    rank = "best, " if len(rivals) > 1 and gain > 0 else ""
    sentences = [
        (f"{name} scored {rank}{against}. " if len(table) > 1 else "")
        + f"The 95% intervals of {name} held {best['coverage_95']:.0%} of the outcomes, and its "
        f"50% intervals {best['coverage_50']:.0%}."
    ]
    if best["coverage_95"] < _LEAST_COVERAGE:
        sentences.append("Those intervals are too narrow to rely on for these counts.")
    if (farthest := int(result.scores["horizon"].max())) < result.horizon:
        reach = wording.span(farthest, period_of(result.truth))
        sentences.append(f"No outcome is known more than {reach} ahead. Give more --cutoffs.")
    if (dates := result.scores["forecast_date"].nunique()) < _FEW_DATES:
        sentences.append(f"With {counted(dates, 'forecast date')}, the ranking may be chance.")
    return sentences


def write_backtest_report(result: Backtest, path: PathLike) -> Path:
    """Write a backtest's self-contained HTML report, and return its path."""
    regions = backtest_plots.largest_regions(result)
    dates = result.forecasts["forecast_date"]
    charted = regions[: max(min(_MOST_CHARTS // len(result.models), 12), 1)]
    faults = result.failures.groupby(["model", "status", "cause"])["region"]
    charts, figures, ranks, means = [], [], [], []
    for region, model in itertools.product(charted, result.models):
        draw = partial(backtest_plots.past_chart, result=result, model=model, region=region)
        charts.append((f"Past forecasts of {region} by {model}", style.small_chart(draw)))
    further = [result.of_signal(signal) for signal in result.signals[1:]]
    for other, region in itertools.product(further, charted[:1]):
        for model in other.models:
            draw = partial(backtest_plots.past_chart, result=other, model=model, region=region)
            charts.append((f"Past forecasts of {other.signal} by {model}", style.small_chart(draw)))
    if not result.scores.empty:
        ranks = ranking(result)
        means = list(result.summary()[list(_MEAN_SCORES)].map(phrases.significant).itertuples())
        figures.append(("Relative score by horizon", style.svg(backtest_plots.scores(result))))
        figures.append(("Coverage by horizon", style.svg(backtest_plots.coverage(result))))
    return style.write_page(
        "backtest.html",
        path,
        result=result,
        signal=result.signal.replace("_", " "),
        horizon=wording.span(result.horizon, period_of(result.truth)),
        dates=(counted(dates.nunique(), "date"), *map(phrases.day, (dates.min(), dates.max()))),
        regions=(len(charted), len(regions)),
        headline=headline(result),
        header=HEADER,
        ranking=ranks,
        further=[
            (one.signal.replace("_", " "), ranking(one)) for one in further if not one.scores.empty
        ],
        horizon_header=BY_HORIZON,
        by_horizon=by_horizon(result) if ranks else [],
        means=means,
        mean_names=_MEAN_SCORES.values(),
        figures=figures,
        charts=charts,
        faults=[(*keys, len(group), group.iloc[0]) for keys, group in faults][:50],
        failed=FAILED,
    )
