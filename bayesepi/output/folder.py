"""The files of a forecast and of a backtest."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd
import xarray as xr

from bayesepi.evaluation.backtest import Backtest
from bayesepi.files import PathLike, whole_files, write_csv
from bayesepi.output.backtest_report import write_backtest_report
from bayesepi.output.hub.formats import write_table
from bayesepi.output.report import write_report
from bayesepi.output.risk_report import write_risk_report
from bayesepi.results.fit import Fit
from bayesepi.results.forecast import quantile_rows
from bayesepi.results.risk import Risk
from bayesepi.results.scenarios import Comparison, scenario_rows
from bayesepi.results.scores import SCALES


def write_forecast(
    fit: Fit,
    tables: Sequence[xr.DataArray],
    folder: PathLike,
    notices: Sequence[str],
    comparisons: Sequence[Comparison] = (),
    risk: Risk | None = None,
    for_hub: Mapping[str, pd.DataFrame] | None = None,
) -> None:
    """Write all the files, or none. `tables` has the quantiles of each signal."""
    with whole_files(folder) as staging:
        write_csv(
            pd.concat(map(quantile_rows, tables), ignore_index=True), staging / "forecast.csv"
        )
        write_csv(fit.summary().reset_index(), staging / "summary.csv")
        # An earlier run's scenarios, terms or risks must not pass for this one's, so are emptied.
        if comparisons or Path(folder, "scenarios.csv").is_file():
            write_csv(scenario_rows(comparisons), staging / "scenarios.csv")
        if "terms" in fit.model.tables:
            write_csv(fit.terms().reset_index(), staging / "terms.csv")
        elif Path(folder, "terms.csv").is_file():
            write_csv(pd.DataFrame(columns=["region"]), staging / "terms.csv")
        for name, table in (for_hub or {}).items():
            write_table(table, staging / name)
        fit.save(staging / "fit.nc")
        if risk:
            write_csv(risk.table.reset_index(), staging / "risk.csv")
            write_risk_report(fit, tables[0], risk, staging / "report.html", notices, comparisons)
        else:
            if Path(folder, "risk.csv").is_file():
                write_csv(pd.DataFrame(columns=["region"]), staging / "risk.csv")
            write_report(fit, tables, staging / "report.html", notices, comparisons)


def write_backtest(result: Backtest, folder: PathLike) -> None:
    """Write all the files, or none."""
    ranking = pd.DataFrame(columns=["scale", "model"])
    if not result.scores.empty:
        each = {scale: result.summary(scale=scale) for scale in SCALES}
        ranking = pd.concat(each, names=["scale"]).reset_index()
    with whole_files(folder) as staging:
        for name in ("forecasts", "scores", "failures"):
            write_csv(getattr(result, name), staging / f"{name}.csv")
        write_csv(ranking, staging / "ranking.csv")
        write_backtest_report(result, staging / "report.html")
