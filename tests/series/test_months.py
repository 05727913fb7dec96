"""Monthly counts are fitted, forecast, saved, backtested and reported by calendar month."""

import numpy as np
import pandas as pd
import pytest

import bayesepi as be
from tests.helpers import CASES, bayesepi, logistic_wave, noisy, seir_cases

slow = pytest.mark.slow


def by_month(daily):
    """Sum daily counts from 1 January 2021 into calendar months, and read them."""
    days = pd.Series(daily, pd.date_range("2021-01-01", periods=len(daily)), name="new_cases")
    months = days.resample("ME").sum()
    return be.read_counts(months.rename_axis("date").reset_index(), population=1e6)


@pytest.mark.parametrize(
    ("model", "daily"),
    [
        ("boltzmann", logistic_wave(730, 2e5, 400, 400)),
        pytest.param("seir", seir_cases(730, r0=1.15, seed=30), marks=slow),
        pytest.param("sindy", logistic_wave(730, 2e5, 400, 400), marks=slow),
        (be.models.Renewal(engine="laplace", days=365), np.full(730, 100)),
        ("autoregression", np.full(730, 100)),
        ("baseline", np.full(730, 100)),
    ],
    ids=lambda given: given if isinstance(given, str) else "",
)
def test_a_family_forecasts_months(model, daily, tmp_path):
    counts = by_month(noisy(daily, 1))
    fit = be.fit(counts.isel(date=slice(-3)), model, seed=1)
    fit.save(tmp_path / "fit.nc")
    drawn = be.load_fit(tmp_path / "fit.nc").forecast(3)["cases"]
    assert list(drawn.indexes["date"].strftime("%F")) == ["2022-10-31", "2022-11-30", "2022-12-31"]
    expected = by_month(np.round(daily * 100))["cases"][:, -3:] / 100
    np.testing.assert_allclose(drawn.median(("chain", "draw")), expected, rtol=0.2, atol=3)


@slow
@pytest.mark.parametrize("command", ["forecast", "backtest"])
def test_the_commands(command, tmp_path):
    done = bayesepi(command, CASES / "monthly_first_day.csv", "--seed", 1, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    table = pd.read_csv(next(tmp_path.glob("forecast*.csv")), parse_dates=["date"])
    assert table["date"].dt.is_month_end.all()
    assert table["date"].max() > pd.Timestamp("2025-01-01")
    assert "3 months ahead" in (tmp_path / "report.html").read_text(encoding="utf-8")
