"""Streams from a file to a report, a saved fit and a backtest."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesepi as be
from bayesepi.cli.main import run
from bayesepi.counts.dataset import signal_array
from tests.helpers import HOSTILE_NAMES
from tests.streams.epidemics import PEOPLE, epidemic, renewal_of

COUNTS = epidemic(1, days=70).counts
EVERY = ["cases", "deaths", "admissions", "beds", "wastewater", "visits", "sero_positive"]
QUICK = {"seed": 1, "draws": 100}


def table_of(counts, *names):
    return counts[list(names)].isel(region=0).reset_coords(drop=True).to_pandas().reset_index()


def command(*arguments):
    with pytest.raises(SystemExit) as stopped:
        run(list(map(str, arguments)))
    return stopped.value.code


@pytest.fixture(scope="module")
def fit():
    return be.fit(COUNTS, renewal_of(*EVERY, engine="laplace", days=70), **QUICK)


def test_every_stream_is_forecast_in_its_own_unit(fit):
    forecast, rows = fit.forecast(7), be.forecast_table(fit, 7)
    kinds = rows.groupby("signal")["kind"].agg(lambda own: sorted(set(own))).to_dict()
    assert kinds["deaths"] == ["cumulative", "new"]
    assert (kinds["beds"], kinds["wastewater"]) == (["level"], ["concentration"])
    assert kinds["visits"] == kinds["sero_positive"] == ["new"]
    assert {"cumulative_beds", "cumulative_visits", "flow"}.isdisjoint(forecast)
    for signal in EVERY:
        latest = fit.counts[signal].dropna("date")[0, -(1 if "sero" in signal else 3) :].mean()
        assert 0.6 < forecast[signal][..., :3].mean() / latest < 1.7, signal


def test_every_stream_is_checked_and_has_a_likelihood(fit):
    checked = fit.check().drop_sel(signal="sero_positive")
    assert checked["p_value"].sel(statistic="coverage_95").notnull().all()
    assert not checked["failed"].any()
    pointwise = fit.idata["log_likelihood"]["counts"]
    assert set(pointwise["report_signal"].values) == set(EVERY)
    assert np.isfinite(pointwise).all()


def test_a_fit_is_saved_with_its_streams(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = be.load_fit(tmp_path / "fit.nc")
    assert loaded.model == fit.model
    xr.testing.assert_equal(loaded.forecast(5), fit.forecast(5))


def test_the_report_shows_every_stream(fit, tmp_path):
    page = be.report(fit, tmp_path / "report.html", 7, track_record=0).read_text()
    for text in ('"Beds"', '"Wastewater"', '"visits"', '"sero positive"', "beds_stay_mean"):
        assert text in page
    assert "the case fatality is about" in page
    assert "the hospitalisation ratio is about" in page
    assert "wastewater is fitted as a concentration" in be.methods(fit)


def test_a_weekly_level_is_that_of_the_last_day_and_a_concentration_the_mean():
    weekly = be.to_weekly(COUNTS[["admissions", "beds", "wastewater"]])
    fit = be.fit(weekly, renewal_of("admissions", "beds", "wastewater", engine="laplace"), **QUICK)
    last = fit.series["all"].last_day
    for signal, of_days in (("beds", lambda x: x[-1]), ("wastewater", lambda x: x.mean(axis=0))):
        days = fit.predictor.daily("all", signal, last + 8)
        (ahead,) = fit.predictor.period_means("all", signal, days)[-1:]
        np.testing.assert_allclose(ahead, of_days(days[-7:]), rtol=1e-4)


def test_levels_add_up_over_regions_and_concentrations_do_not(tmp_path):
    both = [
        epidemic(seed, days=56).counts.assign_coords(region=[name])
        for seed, name in enumerate(HOSTILE_NAMES[:2])
    ]
    counts = xr.concat(both, "region")
    fit = be.fit(counts, renewal_of("beds", "wastewater", engine="laplace"), **QUICK)
    assert list(total := fit.total(3)) == ["beds"]
    assert float(total["beds"].mean()) == pytest.approx(
        float(fit.forecast(3)["beds"].sum("region").mean())
    )
    assert (
        HOSTILE_NAMES[0]
        not in be.report(fit, tmp_path / "report.html", 3, track_record=0).read_text()
    )


@pytest.mark.slow
def test_each_named_signal_is_backtested(tmp_path):
    model = renewal_of("admissions", "beds", "swabs_positive", engine="laplace", days=70)
    result = be.backtest(COUNTS, model, horizon=7, cutoffs=2, every=7, seed=1, draws=50)
    assert result.signals == ["admissions", "beds", "swabs_positive"]
    by_signal = result.summary("signal")
    assert by_signal["forecasts"].xs("renewal", level="model").tolist() == [14, 14, 2]
    assert result.summary()["forecasts"].tolist() == [14, 14]
    assert result.of_signal("swabs_positive").scores["observed"].between(0, 0.1).all()
    assert "Ranking for beds" in be.report(result, tmp_path / "report.html").read_text()


def test_a_level_or_a_concentration_gets_the_renewal_model_by_default():
    for signal, others in (("beds", ["admissions"]), ("wastewater", ["flow"])):
        counts, model = be.choose_model(COUNTS, signal=signal).prepared(COUNTS, signal)
        assert (model.name, list(counts), model.leading) == (
            "renewal",
            [signal, *others],
            (*others,),
        )


def test_cells_below_the_limit_of_detection_are_censored():
    cells = ["<50", "ND", "120.5", "<LOD", "", "not detected", "88", "<40", "<LOD", "ND"]
    table = pd.DataFrame({"date": pd.date_range("2023-01-02", periods=10), "copies per ml": cells})
    with pytest.warns(be.DataWarning, match="7 cells as below the limit of detection"):
        (signal,) = be.read_counts(table).values()
    np.testing.assert_equal(signal.values[0], [0, 0, 120.5, 0, np.nan, 0, 88, 0, 0, 0])
    assert float(signal.attrs["limit"]) == 50
    assert be.read_counts(table, missing="ND").to_dataarray().isnull().sum() == 2


def test_a_named_stream_keeps_the_dates_that_the_counts_lack():
    table = table_of(COUNTS, "cases", "wastewater", "flow")
    table.loc[55:, "cases"] = np.nan
    fit = be.fit(table, renewal_of("wastewater", "cases", engine="laplace"), **QUICK)
    last = COUNTS["wastewater"].dropna("date").indexes["date"][-1]
    assert fit.counts.indexes["date"][-1] == last
    assert fit.counts["flow"].notnull().all()


def test_weekly_counts_are_fitted_beside_daily_figures():
    weekly = table_of(be.to_weekly(COUNTS[["deaths"]], "iso"), "deaths").rename(
        columns={"deaths": "new deaths"}
    )
    model = be.models.Renewal(signals=["cases", "deaths"], death_delay=(12, 6), engine="laplace")
    fit = be.fit([table_of(COUNTS, "cases"), weekly], model, **QUICK)
    assert fit.predictor.observations("all", "deaths").periods.tolist() == [7] * 10
    assert float(fit.posterior["case_fatality"].median()) == pytest.approx(0.05, rel=0.2)


@pytest.mark.parametrize("header", ["flow_rate", "flow_m3_day", "Inflow (L/day)"])
def test_a_flow_is_neither_a_rate_of_disease_nor_a_date(header):
    table = table_of(COUNTS, "wastewater", "flow").dropna().round().rename(columns={"flow": header})
    counts, model = be.models.Renewal().prepared(be.read_counts(table), None)
    assert [signal.attrs["kind"] for signal in counts.values()] == ["concentration", "measurement"]
    assert len(model.auxiliary) == 1


def test_a_survey_may_come_after_the_last_case():
    tables = [table_of(COUNTS, "cases")[:60], table_of(COUNTS, "sero_positive", "sero_tested")]
    tables[0]["population"] = PEOPLE
    model = renewal_of("cases", "sero_positive", engine="laplace")
    fit = be.fit([tables[0], tables[1].dropna()], model, **QUICK)
    assert fit.predictor.observations("all", "sero_positive").days.size == 2


def test_a_zero_that_stands_for_no_report_is_left_out_and_named():
    beds = COUNTS["beds"].values.copy()
    beds[0, -1] = 0
    with pytest.warns(be.DataWarning, match="from a high level to 0, on 2021-05-09"):
        fit = be.fit(changed("beds", beds, "level"), renewal_of("beds", engine="laplace"), **QUICK)
    assert float(fit.forecast(1)["beds"].median()) == pytest.approx(beds[0, -2], rel=0.2)


@pytest.mark.parametrize("signal", ["cases", "deaths"])
@pytest.mark.parametrize("missing", [slice(42), slice(50, None)])
def test_severity_is_of_the_days_on_which_both_signals_are_reported(signal, missing):
    values = COUNTS[signal].values.copy()
    values[0, missing] = np.nan
    counts = changed(signal, values, "new")
    model = be.models.Renewal(signals=["cases", "deaths"], death_delay=(12, 6), engine="laplace")
    posterior = be.fit(counts, model, **QUICK).posterior
    shared = counts[["cases", "deaths"]].dropna("date").sum()
    naive = float(shared["deaths"] / shared["cases"])
    assert float(posterior["naive_case_fatality"].median()) == pytest.approx(naive)
    assert float(posterior["case_fatality"].median()) == pytest.approx(0.05, rel=0.25)


def test_a_backtest_scores_a_stream_beside_a_named_signal(tmp_path, capsys):
    table_of(COUNTS, "admissions", "beds").to_csv(path := tmp_path / "in.csv", index=False)
    flags = ["--signal", "admissions", "--stream", "beds: level stay=9", "--model", "renewal"]
    flags += ["--engine", "laplace", "--cutoffs", 1, "--horizon", 3, "--draws", 100, "--seed", 1]
    assert command("backtest", path, *flags, "--out", tmp_path) == 0
    assert set(pd.read_csv(tmp_path / "ranking.csv")["signal"]) == {"admissions", "beds"}
    assert "For beds:" in capsys.readouterr().out


def changed(signal, values, kind):
    dates = COUNTS.indexes["date"]
    return COUNTS.assign({signal: signal_array(values, ["all"], dates, kind, 1)})


@pytest.mark.parametrize(
    ("counts", "settings", "message"),
    [
        (COUNTS, {"signals": ["cases", "flow"]}, "flow is a measurement"),
        (COUNTS, {"streams": "beds: counts"}, "beds is a level.*--kind beds=new"),
        (COUNTS, {"streams": "cases: share"}, "--kind cases=share"),
        (COUNTS, {"streams": "bed: level"}, "Did you mean 'beds'"),
        (COUNTS, {"streams": "beds: level source=I"}, "Unknown source of beds"),
        (COUNTS, {"streams": ["cases: counts source=deaths", "deaths: counts"]}, "in a circle"),
        (COUNTS, {"priors": {"beds_stay_mean": 5}}, "Unknown parameter"),
        (COUNTS.drop_vars("population"), {"signals": ["cases", "sero_positive"]}, "--population"),
        (
            COUNTS.assign_coords(population=("region", [900.0])),
            {"signals": ["cases", "sero_positive"]},
            "more than its population",
        ),
        (COUNTS.drop_vars("sero_tested"), {"signals": ["cases", "sero_positive"]}, "tested=1000"),
        (COUNTS, {"streams": ["cases: counts", "sero_positive: survey tested=5"]}, "above the"),
        (changed("beds", -COUNTS["beds"].values, "level"), {"signals": ["beds"]}, "cannot be neg"),
        (COUNTS, {"signals": ["cases", "deaths"], "priors": {"case_fatality": 0.1}}, "be fixed"),
    ],
)
def test_what_cannot_be_fitted_is_named(counts, settings, message):
    with pytest.raises(be.InputError, match=message):
        be.fit(counts, be.models.Renewal(engine="laplace", **settings), **QUICK)


def test_a_declared_level_of_the_infectious_needs_no_lead_in():
    def days_before(**settings):
        observed = {"beds": be.models.Observed("I", share="reported_share + report_delay")}
        parts = be.models.SIR().declaration
        observed["deaths"] = parts.observed["deaths"]
        declaration = replace(parts, observed=observed, **settings)
        counts, model = be.models.Compartmental(declaration).prepared(COUNTS, "beds")
        return -model.joints(counts)[0].plan.first

    assert (days_before(), days_before(lead_in=20)) == (1, 21)


def test_a_compartment_must_be_read_as_a_level():
    declaration = be.models.SIR().declaration.to_dict()
    declaration["observed"]["cases"] = {
        "compartment": "I",
        "share": "reported_share + report_delay",
    }
    with pytest.raises(be.InputError, match="--kind cases=level"):
        be.fit(
            COUNTS[["cases"]], be.models.Compartmental(be.models.Declaration.from_dict(declaration))
        )


@pytest.mark.slow
def test_the_command_takes_a_survey_that_the_reader_would_leave_out(tmp_path, capsys):
    table_of(COUNTS, "cases", "swabs_positive", "swabs_tested").to_csv(
        path := tmp_path / "in.csv", index=False
    )
    flags = ["--model", "renewal", "--engine", "laplace", "--population", int(PEOPLE), "--seed", 1]
    flags += [
        "--signal",
        "cases",
        "--stream",
        "swabs_positive: survey tested=swabs_tested stay=12,6",
    ]
    assert command("forecast", path, *flags, "--track-record", 1, "--out", tmp_path / "a") == 0
    said = capsys.readouterr()
    assert "swabs_positive is fitted as a survey" in said.err
    assert "By the survey, about" in said.out
    assert (
        command("forecast", path, "--config", tmp_path / "a/config.toml", "--out", tmp_path / "b")
        == 0
    )
    assert (tmp_path / "a/forecast.csv").read_text() == (tmp_path / "b/forecast.csv").read_text()


@pytest.mark.slow
def test_sir_observes_the_infectious_given_a_level(known, tmp_path, capsys):
    flags = ["--model", "sir", "--population", 763, "--prior", "reported_share=1", "--seed", 1]
    flags += ["--scenario", "transmission*0.5 from 1978-01-25", "--horizon", 3, "--out", tmp_path]
    assert command("forecast", known / "boarding_school.csv", *flags) == 0
    summary = pd.read_csv(tmp_path / "summary.csv", index_col="quantity")
    assert summary.at["R0", "low"] < 3.2 < summary.at["R0", "high"]
    assert summary.at["peak_date", "median_date"] == "1978-01-27"
    assert "final_size" not in summary.index
    assert set(pd.read_csv(tmp_path / "forecast.csv")["kind"]) == {"level"}
    assert "infections" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["Cases", "Confirmed flu"])
def test_a_stream_may_name_its_signal_by_a_header(name):
    counts = COUNTS[["cases"]].assign(cases=COUNTS["cases"].assign_attrs(long_name="Confirmed flu"))
    by_header, by_name = (
        be.models.Renewal(streams=[f"{key}: counts delay=3,1 noise=poisson"]).prepared(
            counts, None
        )[1]
        for key in (name, "cases")
    )
    assert by_header.streams == by_name.streams
    assert by_header.streams["cases"].noise == "poisson"
