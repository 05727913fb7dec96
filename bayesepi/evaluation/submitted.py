"""Other people's forecasts: reading their files, and scoring them beside a backtest's."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.core.quantities import HUB_QUANTILES
from bayesepi.counts.dataset import choose_signal, period_of
from bayesepi.counts.periods import Period
from bayesepi.errors import InputError, about, listing, unknown_name
from bayesepi.evaluation.backtest import Backtest
from bayesepi.files import FORMULA_START
from bayesepi.results import scores

# The hubs' names of columns, and the names that they have in `forecasts.csv`.
_ALIASES = {
    "model_id": "model",
    "reference_date": "forecast_date",
    "origin_date": "forecast_date",
    "location": "region",
    "target_end_date": "date",
    "output_type_id": "quantile",
}
_COLUMNS = [*scores.FORECAST, "quantile", "value"]
# A hub dates a round by some day of the week in which its forecasts are made.
_SAME_ROUND = pd.Timedelta(days=3)


def read_table(source: Any) -> pd.DataFrame:
    """Read a CSV or Parquet file, or copy a DataFrame. A CSV is read as text, so `01` stays."""
    if isinstance(source, pd.DataFrame):
        return pd.DataFrame(source).copy()
    try:
        if Path(source).suffix.lower() == ".parquet":
            return pd.read_parquet(Path(source))
        return pd.read_csv(Path(source), dtype="str", keep_default_na=False, na_values=[""])
    except (OSError, ValueError, EOFError, TypeError) as error:
        raise InputError(f"{source} cannot be read as CSV or Parquet: {error}") from error


def read_forecasts(source: Any, counts: xr.Dataset, target: str | None = None) -> pd.DataFrame:
    """Read quantile forecasts of these counts: the columns of `forecasts.csv`, and `last_seen`."""
    name = "The table" if isinstance(source, pd.DataFrame) else Path(source).name
    table = read_table(source)
    with about(name):
        return _tidy(table, name, counts, target)


def _tidy(table: pd.DataFrame, name: str, counts: xr.Dataset, target: str | None) -> pd.DataFrame:
    """Convert a hub's table, or one with a column for each quantile, to `forecasts.csv`'s layout.

    `name` is the file's name, which gives the model's if no column does.
    """
    of_hub = "forecast_date" not in table
    table = table.rename(columns={k: v for k, v in _ALIASES.items() if v not in table})
    if "output_type" in table:
        table = table[table["output_type"] == "quantile"]
    if "date" in table:
        # A season's peak has no date, and is no count of a period.
        table = table[table["date"].notna() & (table["date"] != "NA")]
    if "target" in table:
        known = list(table["target"].unique())
        if target is not None and target not in known:
            raise unknown_name("target", target, known)
        if target is None and len(known) > 1:
            raise InputError(f"it has several targets: {listing(known)}. Choose one with --target.")
        table = table[table["target"] == target] if target else table
    if levels := [column for column in table if re.fullmatch(r"q0?\.\d+", str(column))]:
        others = [column for column in table if column not in levels]
        table = table.melt(others, levels, "quantile").dropna(subset="value")
        table["quantile"] = table["quantile"].str[1:]
    if "model" not in table:
        table["model"] = re.sub(r"^\d{4}-\d\d-\d\d-|\.(csv|parquet)(\.gz)?$", "", name)
    if "signal" not in table:
        table["signal"] = choose_signal(counts)
    if missing := [column for column in _COLUMNS if column not in table]:
        raise InputError(f"it has no column {listing(missing)}. Give those of forecasts.csv.")
    if table.empty:
        raise InputError("it has no quantile forecasts.")
    return _with_last_seen(_typed(table[_COLUMNS].copy()), period_of(counts), of_hub=of_hub)


def _with_last_seen(table: pd.DataFrame, period: Period, *, of_hub: bool) -> pd.DataFrame:
    """Add `last_seen`: the end of the last period whose counts each forecast could have used.

    A hub's reference date follows its deadline, so this is the last period to end before that date.
    Otherwise it is the last to end by the forecast date that also precedes the first target.
    """
    last_seen = {}
    for forecast_date, first_target in table.groupby("forecast_date")["date"].min().items():
        ends = period.ends(
            first_target, np.arange(-3, 3) + (forecast_date - first_target).days // period
        )
        if of_hub:
            last_seen[forecast_date] = ends[ends < forecast_date][-1]
        else:
            last_seen[forecast_date] = min(
                ends[ends <= forecast_date][-1], period.ends(first_target, -1)
            )
    return table.assign(last_seen=table["forecast_date"].map(last_seen))


def _typed(table: pd.DataFrame) -> pd.DataFrame:
    """Parse the dates, numbers and names, and refuse bad values and repeated rows."""
    for column in _COLUMNS:
        given = table[column]
        if column.endswith("date"):
            dates = pd.to_datetime(given, format="ISO8601", errors="coerce")
            table[column] = dates.dt.as_unit("ns")
        elif column in ("quantile", "value"):
            table[column] = pd.to_numeric(given, errors="coerce").astype(float).round(9)
        else:
            escaped = f"^'('*{FORMULA_START})"
            table[column] = given.astype("str").str.replace(escaped, r"\1", regex=True)
        if (bad := table[column].isna()).any():
            raise InputError(
                f"{given[bad].iloc[0]!r} is no {column.replace('_', ' ')}. Mend that row."
            )
    if (twice := table.duplicated(_COLUMNS[:-1])).any():
        row = table[twice].iloc[0]
        raise InputError(
            f"{row['model']} has two values for {row['region']} on {row['date']:%Y-%m-%d} at the "
            f"quantile {row['quantile']:g}. Keep one."
        )
    return table.reset_index(drop=True)


def scored(forecasts: pd.DataFrame, truth: xr.Dataset) -> pd.DataFrame:
    """Score quantile forecasts, which must share their levels. Without draws, there is no CRPS."""
    levels = forecasts.groupby("model")["quantile"].agg(frozenset)
    for model in levels.index[levels != levels.iloc[0]]:
        raise InputError(
            f"{model} and {levels.index[0]} have different quantile levels, so their scores cannot "
            "be compared. Keep the levels that they share."
        )
    return scores.score_table(forecasts, scores.outcomes(truth), period_of(truth))


def _at_hub_levels(forecasts: pd.DataFrame) -> pd.DataFrame:
    """Keep the rows at the hubs' 23 quantile levels, and refuse a model that lacks any."""
    hub_levels = np.round(HUB_QUANTILES, 9)
    for model, rows in forecasts.groupby("model"):
        if (lacking := np.setdiff1d(hub_levels, rows["quantile"])).size:
            raise InputError(
                f"--submitted: {model} lacks the quantile levels {listing(lacking)}. Scores can be "
                "compared only at the same levels, so give the hubs' 23."
            )
    return forecasts[forecasts["quantile"].isin(hub_levels)].copy()


def _paired(submitted: pd.DataFrame, backtest: Backtest) -> pd.DataFrame:
    """Give each submitted forecast the date of the backtest's that had seen the same periods.

    Of several such dates the nearest is taken, and each is used once for a model. A forecast with
    no such date is dropped.
    """
    period = period_of(backtest.truth)
    first = backtest.forecasts.groupby("forecast_date")["date"].min()
    backtest_rounds = pd.DataFrame(
        {"ours": first.index, "our_last": [period.ends(date, -1) for date in first]}
    )
    rounds = ["model", "forecast_date", "last_seen"]
    pairs = submitted[rounds].drop_duplicates().merge(backtest_rounds, "cross")
    gap = (pairs["ours"] - pairs["forecast_date"]).abs()
    fair = pairs["our_last"] == pairs["last_seen"]
    if backtest.versioned:
        # A version of the same round may have seen less, but a later one has seen revisions.
        fair &= pairs["ours"] <= pairs["forecast_date"] + _SAME_ROUND
        fair |= (gap <= _SAME_ROUND) & (pairs["our_last"] < pairs["last_seen"])
    pairs = pairs.loc[gap[fair].sort_values(kind="stable").index]
    pairs = pairs.drop_duplicates(rounds).drop_duplicates(["model", "ours"])
    paired = submitted.merge(pairs)
    return paired.assign(forecast_date=paired["ours"])[_COLUMNS]


def beside(
    backtest: Backtest, forecasts: Sequence[pd.DataFrame], relative_to: str | None
) -> Backtest:
    """Return the backtest with submitted forecasts added to its scores, on the same targets.

    A model that has the name of one of the backtest's is called `submitted-NAME`.
    """
    all_scores = backtest.scores
    names = list(backtest.scores.attrs["models"])
    if forecasts:
        submitted = _at_hub_levels(pd.concat(forecasts, ignore_index=True))
        submitted["model"] = submitted["model"].mask(
            submitted["model"].isin(names), "submitted-" + submitted["model"]
        )
        submitted = _paired(submitted, backtest)
        targets = all_scores[[*scores.TARGET, "horizon"]].drop_duplicates(scores.TARGET)
        submitted = submitted.merge(targets[scores.TARGET])
        if submitted.empty:
            raise InputError(
                "The --submitted forecasts share no forecast date, region, signal and date with "
                "the backtest's. Check --weekly, --signal and the regions' names. With no "
                "versions, a --forecast-date is the last date seen: for a hub, the week before its "
                "own."
            )
        table = scored(_typed(submitted), backtest.truth).drop(columns="horizon").merge(targets)
        all_scores = pd.concat([all_scores, table], ignore_index=True)
        all_scores.attrs["models"] = names = [*names, *table["model"].unique()]
    if relative_to is not None and relative_to not in names:
        raise unknown_name("--relative-to model", relative_to, names)
    return replace(backtest, scores=all_scores, relative_to=relative_to or backtest.relative_to)
