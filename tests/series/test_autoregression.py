import numpy as np
import pandas as pd
import pytest

import bayesepi as be
from bayesepi.models import Autoregression
from bayesepi.models.autoregression.laplace import approximate
from bayesepi.models.autoregression.model import DEFAULT_PRIORS, POOLED_PRIORS
from bayesepi.models.autoregression.panel import Rows
from tests.helpers import counts_of, noisy
from tests.series.helpers import renewal_cases, seasons, wavy_rt


def standardised_errors(seed):
    """Fit simulated changes, and return each parameter's (posterior mean − truth) / sd."""
    rng, shape, scale = np.random.default_rng(seed), (80, 40), np.full(40, 20.0)
    design, now = rng.normal(0, 0.1, (*shape, 3)), rng.uniform(0.4, 1.6, shape)
    truth = {
        "constant_noise": 0.03,
        "relative_noise": 0.05,
        "counting_noise": 1,
        "shock_sd": 0.04,
        "region_sd": 0.3,
    }
    regional = np.exp(2 * rng.normal(0, 0.3, 40)) * (0.03**2 + (0.05 * now) ** 2)
    noise = np.sqrt(regional + 1 / (16 * 20 * now**2)) * rng.standard_t(4, shape)
    change = design @ [0.5, -0.2, 0] + rng.normal(0, 0.04, (80, 1)) * now + noise
    rows = Rows(list("abc"), np.full(3, 0.3), design, now, change, np.ones(shape, bool))
    draws = approximate(rows, scale, DEFAULT_PRIORS | POOLED_PRIORS).draws(500, rng)[0]
    errors = np.column_stack(
        [draws["coefficient"] - [0.5, -0.2, 0], *(np.log(draws[k] / v) for k, v in truth.items())]
    )
    return errors.mean(axis=0) / errors.std(axis=0)


def test_the_regression_recovers_its_parameters_within_its_own_doubt():
    errors = np.array([standardised_errors(seed) for seed in range(30)])
    assert np.abs(errors.mean(axis=0)).max() < 1
    assert errors.std(axis=0) == pytest.approx(1, abs=0.5)


def test_seasons_foresee_a_turn():
    counts = seasons(weeks=110)
    known, later = counts.isel(date=slice(105)), counts["cases"].isel(date=slice(105, None)).values

    def error(seasonal):
        drawn = be.fit(known, Autoregression(seasonal=seasonal), seed=1, draws=100).forecast(5)[
            "cases"
        ]
        return np.abs(np.log(drawn.median(("chain", "draw")).values / later)).mean()

    assert error(None) == error(True) < min(error(False), 0.2)


def test_cases_lead_deaths_and_are_saved_but_not_forecast(tmp_path):
    rng = np.random.default_rng(1)
    cases = 5000 * np.exp(rng.normal(0, 0.25, (8, 62)).cumsum(axis=1))
    counts = counts_of(dict(zip("abcdefgh", rng.poisson(cases[:, 2:]), strict=True)), period=7)
    counts["deaths"] = counts["cases"].copy(data=rng.poisson(0.05 * cases[:, :-2]).astype(float))
    led, alone = (
        be.fit(counts, Autoregression(indicators=own), signal="deaths", seed=1, draws=100)
        for own in (None, [])
    )
    errors = [
        np.abs(
            np.log(
                own.forecast(2)["deaths"].median(("chain", "draw")).values / (0.05 * cases[:, -2:])
            )
        ).mean()
        for own in (led, alone)
    ]
    assert errors[0] < errors[1] / 2
    led.save(tmp_path / "fit.nc")
    again = be.forecast_table(be.load_fit(tmp_path / "fit.nc"), 2)
    pd.testing.assert_frame_equal(again, be.forecast_table(led, 2))
    assert set(again["signal"]) == {"deaths"}
    run = led.model.simulate(led.point, again["date"].unique())["new"]
    np.testing.assert_allclose(
        run, led.forecast(2)["deaths"].median(("chain", "draw")), rtol=0.1, atol=1
    )


def test_regions_share_shocks():
    rng = np.random.default_rng(1)
    level = 500 * np.exp(rng.normal(0, 0.2, 60).cumsum())
    counts = counts_of({own: noisy(level, at, 500) for at, own in enumerate("abcde")}, period=7)
    drawn = be.fit(counts, "autoregression", seed=1, draws=200).forecast(1)["cases"].values
    assert np.corrcoef(drawn.reshape(-1, 5).T)[0, 1] > 0.5


def test_daily_counts_keep_their_weekdays():
    week = np.resize([1.4, 1.4, 1.4, 1.4, 1.4, 0, 0], 150)
    counts = counts_of(noisy(renewal_cases(wavy_rt(150)) * week, 1, 100))
    median = (
        be.fit(counts, "autoregression", seed=1, draws=100)
        .forecast(10)["cases"]
        .median(("chain", "draw"))[0]
    )
    assert (median > 20).values.tolist() == (median.indexes["date"].day_of_week < 5).tolist()


def test_gaps_and_regions_that_stop_early():
    counts = seasons(weeks=60)
    counts["cases"][0, -3:] = counts["cases"][1, 20:40] = counts["cases"][2, 30:] = np.nan
    fit = be.fit(counts, "autoregression", seed=1, draws=50)
    drawn = fit.forecast(4)["cases"]
    assert np.isfinite(drawn).all()
    widths = np.log(drawn + 1).std(("chain", "draw"))[:, 0]
    assert widths[0] > widths[3:].max()
    assert {own.code: list(own.regions) for own in fit.warnings}["stale"] == ["01", "03"]


def test_too_short_a_series():
    with pytest.raises(be.InputError, match="needs 14 days"):
        be.fit(counts_of(np.arange(10)), "autoregression")
    assert "short-history" in [
        own.code for own in be.fit(counts_of(np.arange(30)), "autoregression").warnings
    ]


@pytest.mark.parametrize(("regions", "level"), [(1, 1000), (5, 500), (20, 200)])
def test_the_search_settles_on_pure_counting_noise(regions, level):
    values = np.random.default_rng(0).poisson(level, (regions, 100))
    counts = counts_of({str(at): own for at, own in enumerate(values)}, period=7)
    assert be.fit(counts, "autoregression", seed=1, draws=20).convergence["settled"].all()


"""The autoregression, and the Laplace approximation to its posterior."""
