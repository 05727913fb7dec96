"""Scores of quantile forecasts, as the forecast hubs define them. Lower is better.

The main one is the weighted interval score (WIS): twice the mean pinball loss over the quantile
levels. It approximates the continuous ranked probability score (CRPS).
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core.quantities import mean_quantile_score
from bayesepi.counts.dataset import new_counts
from bayesepi.counts.periods import Period
from bayesepi.errors import InputError, check_known, listing
from bayesepi.results.tables import Table

# The columns that identify what is forecast, and with the model, one forecast.
TARGET = ["forecast_date", "region", "signal", "date"]
FORECAST = ["model", *TARGET]
# The central intervals whose coverage is scored, in per cent.
INTERVALS = (50, 80, 95)
SCALES = ("count", "log")
_WIS_COMPONENTS = ("dispersion", "overprediction", "underprediction")
_MEANS = ["wis", *_WIS_COMPONENTS, "crps", "absolute_error", "bias"]


def on_scale(values: Array, scale: str) -> Array:
    """Return the counts, or on the "log" scale log(1 + count), with negative counts as zero."""
    return np.log1p(np.maximum(values, 0)) if scale == "log" else values


def of_quantiles(observed: Array, values: Array, levels: Array) -> dict[str, Array]:
    """Score the quantiles `values`, of shape (forecast, level). Each score has shape (forecast,).

    The K `levels` τ rise, are symmetric, and include the median. With quantiles q and the outcome
    y, the WIS is the sum of

        dispersion      = (2 / K) Σ_{τ<½} τ (q[1−τ] − q[τ])
        overprediction  = (2 / K) Σ_{τ≤½} max(q[τ] − y, 0)
        underprediction = (2 / K) Σ_{τ≥½} max(y − q[τ], 0),

    where the median's terms count half. `bias` is 1 − 2τ for the first quantile that reaches y,
    going out from the median, and ±1 if none does. A coverage is 0 or 1, or NaN if its levels are
    missing.
    """
    middle = levels.size // 2
    median = values[:, middle]
    weights = np.r_[np.ones(middle), 0.5]
    over = np.maximum(values[:, : middle + 1] - observed[:, None], 0) @ weights
    under = np.maximum(observed[:, None] - values[:, middle:], 0) @ weights[::-1]
    widths = (values[:, :middle:-1] - values[:, :middle]) @ levels[:middle]
    level_below = np.where(values <= observed[:, None], levels, 0).max(axis=1)
    level_above = np.where(values >= observed[:, None], levels, 1).min(axis=1)
    scores = {
        "wis": mean_quantile_score(observed, values, levels),
        "dispersion": 2 * widths / levels.size,
        "overprediction": 2 * over / levels.size,
        "underprediction": 2 * under / levels.size,
        "absolute_error": np.abs(median - observed),
        "bias": np.select(
            [observed < median, observed > median], [1 - 2 * level_below, 1 - 2 * level_above]
        ),
    }
    for width in INTERVALS:
        scores[f"coverage_{width}"] = np.full(observed.size, np.nan)
        for low in np.flatnonzero(np.isclose(levels, 0.5 - width / 200)):
            covered = (values[:, low] <= observed) & (observed <= values[:, -1 - low])
            scores[f"coverage_{width}"] = covered.astype(float)
    return scores


def of_draws(observed: Array, draws: Array) -> Array:
    """Return the CRPS of `draws`, of shape (forecast, draw), as a mean of quantile scores."""
    count = draws.shape[1]
    return mean_quantile_score(observed, np.sort(draws), (np.arange(count) + 0.5) / count)


def outcomes(counts: xr.Dataset) -> pd.Series:
    """Return each period's observed value, indexed by region, signal and date.

    The rise of a cumulative count across a gap belongs to no one period, and is left out.
    """
    rises = new_counts(counts).reset_coords(drop=True)
    for name, signal in counts.data_vars.items():
        if signal.attrs["kind"] == "cumulative":
            rises[name] = rises[name].where(signal.shift(date=1).notnull().values)
    return rises.to_dataarray("signal").transpose(*TARGET[1:]).to_series().dropna()


def _check_quantiles(wide: pd.DataFrame) -> None:
    """Refuse one model's forecasts if levels are asymmetric, or quantiles missing or crossed."""
    levels = wide.columns.to_numpy(dtype=float)
    model = wide.index[0][0]
    if levels.size % 2 == 0 or not np.allclose(levels + levels[::-1], 1) or levels[0] <= 0:
        raise InputError(
            f"{model}'s quantile levels, {listing(levels, 23)}, are not a median and pairs about "
            "it. Give both ends of each interval."
        )
    faults = {
        "lacks some of its quantiles": ~np.isfinite(wide.to_numpy()).all(axis=1),
        "has quantiles that fall as their level rises": (np.diff(wide, axis=1) < -1e-6).any(axis=1),
    }
    for fault, faulty in faults.items():
        if faulty.any():
            _, made, region, _, date = wide.index[faulty.argmax()]
            raise InputError(
                f"{model}'s forecast of {made:%Y-%m-%d} for {region} on {date:%Y-%m-%d} {fault}. "
                "Mend it, or leave it out."
            )


def score_table(
    forecasts: pd.DataFrame, truth: pd.Series, period: Period, draws: pd.DataFrame | None = None
) -> pd.DataFrame:
    """Return a row of scores for each forecast whose outcome is known, on each scale.

    `forecasts` has the columns of `forecasts.csv`. CRPS needs `draws`, indexed by `FORECAST`.
    """
    tables = []
    for _, rows in forecasts.groupby("model", sort=False):
        wide = rows.set_index([*FORECAST, "quantile"])["value"].unstack()
        _check_quantiles(wide)
        keys = wide.index.to_frame(index=False)
        first = keys.groupby("forecast_date")["date"].transform("min")
        keys["horizon"] = period.periods_in((keys["date"] - first).dt.days).astype(int) + 1
        observed = truth.reindex(pd.MultiIndex.from_frame(keys[TARGET[1:]])).to_numpy()
        known = ~np.isnan(observed)
        levels = wide.columns.to_numpy(dtype=float)
        for scale in SCALES:
            scaled = on_scale(observed[known], scale)
            scores = of_quantiles(scaled, on_scale(wide.to_numpy()[known], scale), levels)
            scores["crps"] = np.full(scaled.size, np.nan)
            if draws is not None and scaled.size:
                sample = on_scale(draws.reindex(wide.index[known]).to_numpy(dtype=float), scale)
                scores["crps"] = of_draws(scaled, sample)
            tables.append(keys[known].assign(scale=scale, observed=observed[known], **scores))
    return pd.concat(tables, ignore_index=True)


def rank(
    scores: pd.DataFrame,
    by: str | Sequence[str] = (),
    *,
    scale: str = "count",
    relative_to: str = "baseline",
) -> Table:
    """Each model's mean scores, the best first.

    Parameters
    ----------
    scores
        What `score` returns, or a backtest's `scores`.
    by
        Rank apart for each "horizon", "region", "signal" or "forecast_date".
    scale, relative_to
        "count" or "log", and the model that scores are relative to.

    Returns
    -------
    pandas.DataFrame
        `relative_wis` is the mean weighted interval score over the baseline's, on the targets that
        both forecast. `missed` counts the baseline's targets that the model has no forecast of.
        `charged_wis`, which ranks the models, gives each such target the worst score that any
        model got on it, and is never below `relative_wis`: failing cannot help.

    Examples
    --------
    >>> scores = be.backtest(counts, "baseline", horizon=2, cutoffs=3, seed=1).scores
    >>> be.rank(scores, by="horizon")["relative_wis"].tolist()
    [1.0, 1.0]
    """
    keys = [by] if isinstance(by, str) else list(by)
    check_known("column to group by", keys, (*TARGET, "horizon"))
    check_known("scale", [scale], SCALES)
    rows = scores[scores["scale"] == scale]
    if relative_to not in set(rows["model"]):
        raise InputError(
            f"Scores are relative to {relative_to!r}, which is not among the models "
            f"({listing(rows['model'].unique())}). Name one of them with relative_to=."
        )
    targets = rows[rows["model"] == relative_to][[*TARGET, "horizon", "wis"]]
    targets = targets.rename(columns={"wis": "reference"}).merge(
        rows.groupby(TARGET)["wis"].max().rename("worst").reset_index()
    )
    models = pd.DataFrame({"model": scores.attrs.get("models") or rows["model"].unique()})
    # A row for every model and every target of the reference model, so that missed ones show.
    grid = models.merge(targets, how="cross").merge(rows.drop(columns="horizon"), how="left")
    has_forecast = grid["wis"].notna()
    grid = grid.assign(
        forecasts=has_forecast,
        missed=~has_forecast,
        shared=grid["reference"].where(has_forecast),
        charged=grid["wis"].fillna(grid["worst"]),
    )
    groups = grid.groupby([*keys, "model"])
    sums = groups[["forecasts", "missed", "wis", "shared", "charged", "reference"]].sum()
    relative = sums["wis"] / sums["shared"]
    ranking = sums[["forecasts", "missed"]].assign(
        relative_wis=relative, charged_wis=np.maximum(relative, sums["charged"] / sums["reference"])
    )
    ranking = ranking.join(groups[[*_MEANS, *(f"coverage_{width}" for width in INTERVALS)]].mean())
    return Table(ranking.sort_values([*keys, "charged_wis"], kind="stable"))
