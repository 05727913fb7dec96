"""The report of a backtest, and its ranking in words."""

from functools import partial
from pathlib import Path

import pandas as pd
from markupsafe import Markup

from bayesepi.core import phrases
from bayesepi.counts.dataset import period_of
from bayesepi.errors import counted
from bayesepi.evaluation.backtest import FAILED, UNSCORED, Backtest
from bayesepi.files import PathLike
from bayesepi.output import backtest_plots, style, wording
from bayesepi.output.page import write_page

HEADER = ("Model", "Relative score", "On logs", "In 50%", "In 95%", "Bias", "Scored", "Missed")
_MOST_CHARTS, _FEW_DATES, _LEAST_COVERAGE = 48, 5, 0.85


def _cell(value: float, layout: str) -> str:
    return "–" if pd.isna(value) else format(value, layout)


def ranking(result: Backtest) -> list[tuple[str, ...]]:
    """The rows under `HEADER`."""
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


def headline(result: Backtest) -> list[str]:
    """What the backtest shows, in two or three sentences."""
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
    said = [
        (f"{name} scored {rank}{against}. " if len(table) > 1 else "")
        + f"The 95% intervals of {name} held {best['coverage_95']:.0%} of the outcomes, and its "
        f"50% intervals {best['coverage_50']:.0%}."
    ]
    if best["coverage_95"] < _LEAST_COVERAGE:
        said.append("Those intervals are too narrow to rely on for these counts.")
    if (dates := result.scores["forecast_date"].nunique()) < _FEW_DATES:
        said.append(f"With {counted(dates, 'forecast date')}, the ranking may be chance.")
    return said


def write_backtest_report(result: Backtest, path: PathLike) -> Path:
    """One self-contained page."""
    regions, scored = backtest_plots.largest_regions(result), not result.scores.empty
    charted = regions[: max(min(_MOST_CHARTS // len(result.models), 12), 1)]
    dates = result.forecasts["forecast_date"]
    faults = result.failures.groupby(["model", "status", "cause"])["region"]
    return write_page(
        "backtest.html",
        path,
        result=result,
        signal=result.signal.replace("_", " "),
        horizon=wording.span(result.horizon, period_of(result.truth)),
        dates=(
            counted(dates.nunique(), "date"),
            phrases.day(dates.min()),
            phrases.day(dates.max()),
        ),
        regions=(len(charted), len(regions)),
        headline=headline(result),
        header=HEADER,
        ranking=ranking(result) if scored else [],
        parts=[
            (model, *map(phrases.significant, row))
            for model, row in result.summary()[list(_PARTS)].iterrows()
        ]
        if scored
        else [],
        part_names=_PARTS.values(),
        figures=[
            (label, Markup(style.svg(draw(result))))
            for label, draw in (
                ("Relative score by horizon", backtest_plots.scores),
                ("Coverage by horizon", backtest_plots.coverage),
            )
            if scored
        ],
        charts=[
            (
                f"Past forecasts of {region} by {model}",
                style.small_chart(
                    partial(backtest_plots.past_chart, result=result, model=model, region=region)
                ),
            )
            for region in charted
            for model in result.models
        ],
        faults=[(*keys, len(group), group.iloc[0]) for keys, group in faults][:50],
        failed=FAILED,
    )


_PARTS = {
    "wis": "Interval score",
    "dispersion": "Width",
    "overprediction": "Too high",
    "underprediction": "Too low",
    "crps": "CRPS",
    "absolute_error": "Median's error",
}
