"""The four files of a forecast."""

from collections.abc import Sequence

import xarray as xr

from bayesepi.files import PathLike, whole_files, write_csv
from bayesepi.output.report import write_report
from bayesepi.results.fit import Fit
from bayesepi.results.forecast import quantile_rows


def write_forecast(fit: Fit, table: xr.DataArray, folder: PathLike, notices: Sequence[str]) -> None:
    """Write all four files, or none."""
    with whole_files(folder) as staging:
        write_csv(quantile_rows(table), staging / "forecast.csv")
        write_csv(fit.summary().reset_index(), staging / "summary.csv")
        fit.save(staging / "fit.nc")
        write_report(fit, table, staging / "report.html", notices)
