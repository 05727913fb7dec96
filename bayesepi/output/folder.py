"""Writing a command's output folder, for a forecast, a nowcast, alerts, a delay or a backtest.

Each command's files are staged and then moved into place, so either all are written or none.
Throughout, `config` is the text of config.toml, and `notices` are the notes from reading the
counts.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from bayesepi.counts.rates import counts_people
from bayesepi.evaluation.backtest import Backtest
from bayesepi.files import CONFIG, PathLike, whole_files, write_csv, write_text
from bayesepi.inference.forking import meanwhile
from bayesepi.output.alerts import write_alerts_report
from bayesepi.output.backtest_report import write_backtest_report
from bayesepi.output.chart_data import Charts
from bayesepi.output.delays import write_delay_report
from bayesepi.output.hub.formats import write_table
from bayesepi.output.nowcasts import write_nowcast_report
from bayesepi.output.report import write_report
from bayesepi.results.alerts import Alerts
from bayesepi.results.delay_fit import DelayFit
from bayesepi.results.fit import Fit
from bayesepi.results.forecast import quantile_rows
from bayesepi.results.nowcast import delay_rows, nowcast_quantiles
from bayesepi.results.outlook import Outlook
from bayesepi.results.scenarios import scenario_rows, scenario_total_rows
from bayesepi.results.scores import SCALES
from bayesepi.results.season import Season, peak_thresholds, season_table
from bayesepi.results.storage import file_contents
from bayesepi.results.summary import summary

# The tables that only some forecasts have, each with columns that tell it from a user's own file.
_OPTIONAL_TABLES = {
    "chances.csv": {"threshold", "probability_by_then"},
    "delay.csv": {"signal", "days", "median"},
    "effects.csv": {"effect", "region", "median"},
    "nowcast.csv": {"signal", "quantile", "value"},
    "over.csv": {"probability", "two_incubation_periods"},
    "risk.csv": {"incidence_now", "chance"},
    "scenario_totals.csv": {"scenario", "kind", "quantile"},
    "scenarios.csv": {"scenario", "kind", "quantile"},
    "season.csv": {"has_seasons", "past_seasons"},
    "subtotals.csv": {"signal", "kind", "quantile"},
    "terms.csv": {"signal", "term", "probability"},
    "total.csv": {"signal", "kind", "quantile"},
}
FORECAST_TABLES = ("forecast.csv", "summary.csv", "outlook.csv", *_OPTIONAL_TABLES)
BACKTEST_TABLES = ("forecasts.csv", "scores.csv", "failures.csv", "ranking.csv")


def _is_earlier_table(path: Path) -> bool:
    """Whether a file has the columns that a forecast writes under its name."""
    if not path.is_file():
        return False
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        header = file.readline().strip().split(",")
    return _OPTIONAL_TABLES.get(path.name, set()) <= set(header)


def write_forecast(
    charts: Charts,
    folder: PathLike,
    notices: Sequence[str],
    for_hub: Mapping[str, pd.DataFrame],
    config: str,
    *,
    fork: bool = False,
) -> None:
    """Write a forecast's tables, report, config.toml and fit.nc.

    `for_hub` maps a file's name to its hub table. With `fork`, a second core prepares `fit.nc`. An
    earlier forecast's tables that this one lacks are emptied, so that they cannot pass for its own.
    """
    fit, outlook, risk = charts.overview.fit, charts.overview.outlook, charts.overview.risk
    seasons = charts.overview.seasons
    above = peak_thresholds(fit, outlook.above)

    def rows(tables: Sequence[xr.DataArray]) -> pd.DataFrame | None:
        """Return the signals' quantiles as one long table, or None if all are missing."""
        by_signal = [
            quantile_rows(table if counts_people(fit.counts[signal]) else table.sel(kind=["new"]))
            for table, signal in zip(tables, fit.signals, strict=False)
            if table.notnull().any()
        ]
        return pd.concat(by_signal, ignore_index=True) if by_signal else None

    with (
        meanwhile(partial(file_contents, fit), fork=fork) as saved_fit,
        whole_files(folder) as staging,
    ):
        if charts.comparisons or _is_earlier_table(Path(folder, "scenarios.csv")):
            write_csv(scenario_rows(charts.comparisons), staging / "scenarios.csv")
        scenario_totals = scenario_total_rows(fit, charts.comparisons)
        tables = {
            "forecast.csv": rows(outlook.tables),
            "summary.csv": _summary(fit, outlook, seasons),
            "outlook.csv": outlook.table(totals=not charts.overview.lacks_totals).reset_index(),
            "chances.csv": None if outlook.chances.empty else outlook.chances,
            "season.csv": season_table(seasons, above).reset_index() if seasons else None,
            "total.csv": rows([table[:1] for table in outlook.sums]),
            "subtotals.csv": rows([table[1:] for table in outlook.sums]),
            "scenario_totals.csv": None if scenario_totals.empty else scenario_totals,
            "over.csv": fit.over().reset_index() if fit.of_chains else None,
            "terms.csv": fit.terms().reset_index() if "terms" in fit.model.tables else None,
            "effects.csv": fit.effects().reset_index() if fit.factors else None,
            "risk.csv": risk.table.reset_index() if risk else None,
            **_nowcast_tables([fit]),
        }
        for name, table in tables.items():
            if table is not None:
                write_csv(table, staging / name)
            elif _is_earlier_table(Path(folder, name)):
                write_csv(pd.DataFrame(columns=["region"]), staging / name)
        for name, table in for_hub.items():
            write_table(table, staging / name)
        write_text(config, staging / CONFIG)
        write_report(charts, staging / "report.html", notices)
        if contents := saved_fit():
            (staging / "fit.nc").write_bytes(contents)
        else:
            fit.save(staging / "fit.nc")


def _summary(fit: Fit, outlook: Outlook, seasons: Mapping[str, Season]) -> pd.DataFrame:
    """Return the fit's summary table, with the same final sizes and seasons as the report gives."""
    rows = summary(fit, 0.95, seasons).reset_index()
    for index in rows.index[rows["quantity"] == "final_size"]:
        if wave := outlook.trends[rows.at[index, "region"]].wave:
            rows.loc[index, ["median", "low", "high"]] = wave.quantities["final_size"]
    return rows


def _nowcast_tables(fits: Sequence[Fit]) -> dict[str, pd.DataFrame | None]:
    """Return nowcast.csv and delay.csv by name. Both are None if no reports come late."""
    rows = [
        quantile_rows(table).dropna() for fit in fits for table in nowcast_quantiles(fit).values()
    ]
    return {
        "nowcast.csv": pd.concat(rows) if rows else None,
        "delay.csv": pd.concat(map(delay_rows, fits)) if rows else None,
    }


def write_nowcast(
    fits: Sequence[Fit], folder: PathLike, notices: Sequence[str], config: str
) -> list[dict[str, Any]]:
    """Write a nowcast's tables, report and config.toml. Return the rows of the report's table."""
    with whole_files(folder) as staging:
        for name, table in _nowcast_tables(fits).items():
            write_csv(table, staging / name)
        write_text(config, staging / CONFIG)
        return write_nowcast_report(fits, staging / "report.html", notices)


def write_alerts(alerts: Alerts, folder: PathLike, notices: Sequence[str], config: str) -> None:
    """Write alerts.csv, its report and config.toml."""
    with whole_files(folder) as staging:
        write_csv(alerts.table, staging / "alerts.csv")
        write_text(config, staging / CONFIG)
        write_alerts_report(alerts, staging / "report.html", notices)


def write_delay(delay_fit: DelayFit, folder: PathLike, config: str) -> None:
    """Write a fitted delay's summary, its families' probabilities, its report and config.toml."""
    families = pd.Series(delay_fit.draws.probabilities, name="probability").rename_axis("family")
    with whole_files(folder) as staging:
        write_csv(delay_fit.table().reset_index(), staging / "delay.csv")
        write_csv(families.reset_index(), staging / "families.csv")
        write_text(config, staging / CONFIG)
        write_delay_report(delay_fit, staging / "report.html")


def _ranking(result: Backtest) -> pd.DataFrame:
    """Return the models' summary scores on each scale, as one table."""
    if result.scores.empty:
        return pd.DataFrame(columns=["scale", "model"])
    by_scale = {scale: result.summary(scale=scale) for scale in SCALES}
    return pd.concat(by_scale, names=["scale"]).reset_index()


def write_backtest(result: Backtest, folder: PathLike, config: str) -> None:
    """Write a backtest's forecasts, scores, failures, ranking, report and config.toml."""
    if len(result.signals) > 1:
        ranking = pd.concat(_ranking(result.of_signal(k)).assign(signal=k) for k in result.signals)
    else:
        ranking = _ranking(result)
    with whole_files(folder) as staging:
        for name in ("forecasts", "scores", "failures"):
            write_csv(getattr(result, name), staging / f"{name}.csv")
        write_csv(ranking, staging / "ranking.csv")
        write_text(config, staging / CONFIG)
        write_backtest_report(result, staging / "report.html")
