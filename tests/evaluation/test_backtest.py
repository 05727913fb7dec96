import numpy as np
import pandas as pd
import pytest

import bayesepi as be
from bayesepi.api.evidence import _models_by_name
from bayesepi.cli.main import run
from bayesepi.counts.history import History
from bayesepi.counts.options import ReadOptions
from bayesepi.evaluation.task import BacktestTask
from bayesepi.inference import density
from bayesepi.results import fitting
from tests.helpers import HOSTILE_NAMES, START, counts_of, logistic_wave, noisy

QUICK = {"horizon": 5, "seed": 1, "draws": 100}
DATES = ["2021-03-25", "2021-04-05"]


@pytest.fixture(autouse=True)
def in_this_process(monkeypatch):
    monkeypatch.setenv("BAYESEPI_CORES", "1")


def waves():
    return counts_of(
        {own: noisy(logistic_wave(45), at) for at, own in enumerate(HOSTILE_NAMES[:2])}
    )


def versioned():
    """Each week is first published at half its count, on the Monday after it."""
    weeks = pd.date_range("2021-01-02", periods=14, freq="7D")
    rows = [(weeks[9], own, 100 + 10 * at) for at, own in enumerate(weeks[:9])]
    for at, own in enumerate(weeks[9:], 9):
        rows += [(own, own, 50 + 5 * at), (own + pd.Timedelta(days=7), own, 100 + 10 * at)]
    table = pd.DataFrame(rows[:-1], columns=["as_of", "date", "new_cases"])
    return table.assign(as_of=table["as_of"] + pd.Timedelta(days=2))


def medians(result):
    return result.forecasts.query("quantile == 0.5").groupby("forecast_date")["value"].first()


@pytest.mark.slow
def test_a_forecast_is_that_of_the_fit_on_its_date_and_compiles_nothing_new(fit):
    compiled = density._compiled.cache_info().misses
    result = be.backtest(waves(), "boltzmann", forecast_dates=DATES, **QUICK)
    assert density._compiled.cache_info().misses == compiled
    alone = be.fit(waves().sel(date=slice(None, DATES[0])), "boltzmann", seed=1, draws=100)
    ours = result.forecasts[result.forecasts["forecast_date"] == DATES[0]]
    assert (
        ours["value"].tolist()
        == be.forecast_table(alone, 5).query("kind == 'new'")["value"].tolist()
    )
    assert list(ours) == ["model", "forecast_date", "region", "signal", "date", "quantile", "value"]
    assert result.summary().index.tolist() == ["boltzmann", "baseline"]
    assert result.summary("horizon")["forecasts"].tolist() == [4] * 10


def test_later_counts_change_no_forecast():
    changed = waves().reindex(region=[*HOSTILE_NAMES[:2], "joins later"])
    changed["cases"].loc[:, "2021-03-26":] = 7000
    changed["cases"][0, -3] = -9000
    before, after = (
        be.backtest(own, ["boltzmann", "baseline"], forecast_dates=DATES[0], **QUICK)
        for own in (waves(), changed)
    )
    pd.testing.assert_frame_equal(before.forecasts, after.forecasts, check_exact=True)
    assert after.summary()["wis"].min() > 10 * before.summary()["wis"].max()


def test_each_version_sees_only_what_was_published():
    result = be.backtest(versioned(), "baseline", horizon=2, seed=1)
    assert medians(result).tolist() == [95, 100, 105, 110, 115]
    first = result.scores.query("scale == 'count'").iloc[0]
    assert (first["date"] - first["forecast_date"]).days == 5
    assert first["observed"] == 200
    assert result.forecasts["date"].max() > result.truth.indexes["date"][-1]


def test_another_truth():
    truth = counts_of([1000] * 20, period=7, start="2021-01-02")
    result = be.backtest(versioned(), "baseline", horizon=1, truth=truth, cutoffs=2, every=2)
    assert medians(result).tolist() == [105, 115]
    assert result.summary().loc["baseline", "absolute_error"] == 890


def test_an_override_for_the_counts_is_not_forced_on_the_truth():
    dates, new = pd.date_range(START, periods=30), noisy(np.full(30, 50), 1)
    result = be.backtest(
        pd.DataFrame({"date": dates, "cases": new.cumsum()}),
        "baseline",
        kind="cumulative",
        truth=pd.DataFrame({"date": dates, "new_cases": new}),
        forecast_dates=dates[20],
        horizon=3,
    )
    assert result.scores.query("scale == 'count'")["observed"].tolist() == new[21:24].tolist()


def test_dates_before_a_region_joined_are_recorded():
    early = versioned().assign(region="early")
    late = early[early["as_of"] > "2021-03-16"].assign(region="late")
    with pytest.warns(be.FitWarning, match="2 fits failed.*As known on 2021-03-08"):
        result = be.backtest(pd.concat([early, late]), "baseline", region="late", horizon=1)
    assert medians(result).tolist() == [105, 110, 115]


def test_submitted_forecasts_need_the_same_levels():
    result = be.backtest(waves(), "baseline", forecast_dates=DATES, **QUICK)
    fewer = result.forecasts.query("quantile in (0.25, 0.5, 0.75)").assign(model="theirs")
    with pytest.raises(be.InputError, match=r"theirs lacks the quantile levels 0\.01"):
        be.backtest(waves(), "baseline", forecast_dates=DATES, submitted=fewer, **QUICK)
    with pytest.raises(be.InputError, match="different quantile levels"):
        be.score(pd.concat([result.forecasts, fewer]), waves())


def test_the_weekly_horizon_counts_from_the_last_whole_week():
    result = be.backtest(waves(), "baseline", weekly=True, horizon=1, forecast_dates="2021-04-02")
    assert set(result.forecasts["date"]) == {pd.Timestamp("2021-04-03")}
    assert (
        result.forecasts.query("quantile == 0.5")["value"].iloc[0]
        == waves()["cases"][0, 20:27].sum()
    )


@pytest.mark.parametrize(
    ("days", "options", "expected"),
    [
        (200, {}, range(129, 199, 7)),
        (27, {}, range(16, 26)),
        (60, {"cutoffs": 2, "every": 10}, [39, 49]),
    ],
)
def test_rolling_cutoffs(days, options, expected):
    result = be.backtest(counts_of(noisy(np.full(days, 50), 1)), "baseline", **options)
    assert (medians(result).index - START).days.tolist() == list(expected)


def test_one_regions_failure_is_counted_and_costs_the_others_nothing():
    counts = waves()
    counts["cases"][1, 30] = 0.5
    with pytest.warns(be.FitWarning, match="1 fit failed.*not a whole number"):
        result = be.backtest(counts, "boltzmann", forecast_dates=DATES, **QUICK)
    failed = result.failures.query("status == 'failed'")
    assert failed[["region", "forecast_date"]].values.tolist() == [["=1+1", pd.Timestamp(DATES[1])]]
    row = result.summary().loc["boltzmann"]
    assert row[["forecasts", "missed"]].tolist() == [15, 5]
    assert row["charged_wis"] > row["relative_wis"]


def test_only_unchanged_work_is_reused(tmp_path):
    def reused(counts=None, model="baseline", **options):
        settings = QUICK | {"forecast_dates": DATES, "keep": tmp_path} | options
        return be.backtest(counts or waves(), model, **settings).reused

    edited = waves()
    edited["cases"][0, 30] += 1
    assert [reused(), reused(), reused(edited), reused(seed=2), reused(horizon=4)] == [
        0,
        2,
        1,
        0,
        0,
    ]
    assert [reused(seed=None), reused(seed=None)] == [0, 2]
    models = [be.models.Boltzmann(priors={"width": (5, high)}) for high in (50, 60, 50)]
    assert [reused(model=own, forecast_dates=DATES[0]) for own in models] == [1, 1, 2]
    for path in tmp_path.glob("*.npz"):
        path.write_bytes(path.read_bytes()[:-40])
    assert reused() == 0


def test_an_unforeseen_error_is_recorded_and_tried_again(tmp_path, monkeypatch):
    real = fitting.fit
    monkeypatch.setattr(
        fitting, "fit", lambda c, *a, **k: real(c, *a, **k) if c.sizes["date"] > 30 else 1 / 0
    )
    result = be.backtest(waves(), "baseline", forecast_dates=DATES, keep=tmp_path, **QUICK)
    assert set(result.failures["cause"]) == {"ZeroDivisionError: division by zero"}
    assert len(list(tmp_path.glob("*.npz"))) == 1


def test_regions_are_shared_out_so_that_every_task_has_counts():
    counts = counts_of({str(own): np.arange(9) * (own >= 38) for own in range(40)})
    parts = list(BacktestTask(counts, be.models.Boltzmann(), None, 1, 1, None).split())
    assert [bool(own.counts["cases"].any()) for own in parts] == [True, True]
    assert sum(own.counts.sizes["region"] for own in parts) == 40


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"forecast_dates": "2022-01-01"}, "outside the table's dates"),
        ({"forecast_dates": "1/4/2021"}, "YYYY-MM-DD"),
        ({"cutoffs": 99}, "leave room for 38 cut-offs"),
        ({"every": 0}, "1 or more"),
        ({"models": "seir", "cutoffs": 1}, "No fit succeeded.*population"),
        ({"models": {"baseline": "tanh"}}, "is the baseline's"),
        ({"truth": counts_of({"elsewhere": [1] * 50})}, "same names"),
        ({"truth": counts_of([1] * 9, period=7)}, "periods of --truth"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(be.InputError, match=message):
        be.backtest(waves(), **{"models": "baseline"} | options)


def test_the_command(tmp_path, capsys):
    source, out = tmp_path / "cases.csv", tmp_path / "out"
    waves()["cases"].rename("new_cases").to_dataframe().to_csv(source)
    arguments = [
        "backtest",
        str(source),
        "--model",
        "boltzmann",
        "--cutoffs",
        "2",
        "--draws",
        "100",
    ]
    for more in ([], ["--submitted", str(tmp_path / "theirs.csv")]):
        with pytest.raises(SystemExit, match="0"):
            run([*arguments, "--out", str(out), *more])
        (tmp_path / "theirs.csv").write_bytes((out / "forecasts.csv").read_bytes())
    assert "4 of 4 tasks were finished before" in capsys.readouterr().err
    ranking = pd.read_csv(out / "ranking.csv", index_col=["scale", "model"]).loc["count", "wis"]
    assert ranking["submitted-boltzmann"] == pytest.approx(ranking["boltzmann"])
    assert "'=1+1" in set(pd.read_csv(out / "scores.csv")["region"])
    assert HOSTILE_NAMES[0] not in (out / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("versioned", [True, False], ids=["versioned", "plain"])
def test_our_baseline_scores_as_the_hubs_does(hubs, versioned):
    folder = hubs / "flusight-2023-24"
    table = be.backtest(
        folder / ("as_of.csv.gz" if versioned else "final.csv.gz"),
        "baseline",
        truth=folder / "final.csv.gz",
        submitted=folder / "submitted.csv.gz",
        relative_to="submitted-baseline",
        forecast_dates=None if versioned else pd.date_range("2023-10-07", "2024-04-27", freq="7D"),
        seed=1,
        draws=250,
    ).summary()
    assert table.loc[["baseline", "ensemble"], "missed"].tolist() == [0, 0]
    assert table.loc["baseline", "relative_wis"] == pytest.approx(1, abs=0.02)


def late_cases():
    """A line list of 60 cases a day, which are reported 8 days late on average."""
    rng = np.random.default_rng(1)
    days = pd.date_range("2024-01-01", periods=100)
    onset = days.repeat(rng.poisson(60, days.size))
    report = onset + pd.to_timedelta(rng.gamma(4, 2, onset.size).astype(int), "D")
    return pd.DataFrame({"onset_date": onset, "report_date": report})[report <= days[-1]]


def test_counts_that_are_still_coming_in_are_not_scored():
    result = be.backtest(late_cases(), "baseline", horizon=14, cutoffs=3, every=7, seed=1)
    observed = result.scores.query("scale == 'count'")["observed"]
    # Poisson(57) is under 30 with a probability below 1e-4, and the last days hold under 10.
    assert observed.size == 14 + 14 + 7
    assert observed.min() >= 30


def test_a_backtest_allows_for_a_stated_delay_as_a_forecast_does():
    seen = History(late_cases(), ReadOptions(late_by=(5, 3))).known_on("2024-02-20")
    read = be.read_counts(late_cases(), as_of="2024-02-20", late_by=(5, 3))
    assert seen["cases"].attrs["delay"] == read["cases"].attrs["delay"]


def test_until_ends_the_forecast_dates_of_a_versioned_table():
    weeks = pd.date_range("2023-01-07", periods=30, freq="7D")
    cases = noisy(np.full(30, 100), 1)
    table = pd.concat(
        pd.DataFrame({"date": weeks[:n], "cases": cases[:n], "as_of": weeks[n - 1]})
        for n in range(12, 31)
    )
    result = be.backtest(table, "baseline", until=weeks[20], cutoffs=3, horizon=1, seed=1)
    assert result.forecasts["forecast_date"].unique().tolist() == weeks[18:21].tolist()


def test_a_backtest_takes_a_signal_by_its_header():
    table = pd.DataFrame({"date": pd.date_range(START, periods=40)})
    table["New cases"], table["New deaths"] = (noisy(np.full(40, mean), 1) for mean in (200, 20))
    by_header, by_name = (
        be.backtest(table, "growth", signal=signal, cutoffs=1, **QUICK).forecasts
        for signal in ("New deaths", "deaths")
    )
    assert by_header.equals(by_name)


def test_a_history_goes_to_the_models_that_take_one():
    history = counts_of(noisy(np.full(120, 100), 1), period=7)
    models = _models_by_name(["auto", "renewal"], None, history)
    assert "history" in models["auto"].settings
    with pytest.raises(be.InputError, match="takes no history"):
        _models_by_name(["renewal"], None, history)


def test_the_chart_of_a_small_share_fills_its_axes():
    share = noisy(np.full(60, 100), 1) / 1e4
    table = pd.DataFrame({"date": pd.date_range(START, periods=60, freq="7D"), "ili_share": share})
    result = be.backtest(table, "baseline", horizon=3, cutoffs=3, seed=1)
    assert be.plot.backtest(result).axes[0].get_ylim()[1] < 3 * share.max()
