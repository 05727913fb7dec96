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
    comparisons: Sequence[Comparison],
    risk: Risk | None,
    for_hub: Mapping[str, pd.DataFrame],
) -> None:
    """Write all the files, or none. `tables` has the quantiles of each signal."""
    with whole_files(folder) as staging:
        forecast = pd.concat(map(quantile_rows, tables), ignore_index=True)
        write_csv(forecast, staging / "forecast.csv")
        write_csv(fit.summary().reset_index(), staging / "summary.csv")
        # An earlier run's scenarios, terms or risks must not pass for this one's, so are emptied.
        if comparisons or Path(folder, "scenarios.csv").is_file():
            write_csv(scenario_rows(comparisons), staging / "scenarios.csv")
        terms = fit.terms() if "terms" in fit.model.tables else None
        for name, table in ("terms.csv", terms), ("risk.csv", risk.table if risk else None):
            if table is not None:
                write_csv(table.reset_index(), staging / name)
            elif Path(folder, name).is_file():
                write_csv(pd.DataFrame(columns=["region"]), staging / name)
        for name, table in for_hub.items():
            write_table(table, staging / name)
        fit.save(staging / "fit.nc")
        write_report(fit, tables, staging / "report.html", notices, comparisons, risk)


def write_backtest(result: Backtest, folder: PathLike) -> None:
    """Write all the files, or none."""
    ranking = pd.DataFrame(columns=["scale", "model"])
    if not result.scores.empty:
        by_scale = {scale: result.summary(scale=scale) for scale in SCALES}
        ranking = pd.concat(by_scale, names=["scale"]).reset_index()
    with whole_files(folder) as staging:
        for name in ("forecasts", "scores", "failures"):
            write_csv(getattr(result, name), staging / f"{name}.csv")
        write_csv(ranking, staging / "ranking.csv")
        write_backtest_report(result, staging / "report.html")
