"""What the reader takes from a line list besides its cases' dates, and the default's report."""

import numpy as np
import pandas as pd
import pytest

import bayesepi as be
from bayesepi.cli.main import run
from bayesepi.counts.series import series_of
from bayesepi.counts.tracing import tracing_of
from bayesepi.models.registry import model_of
from tests import chains
from tests.helpers import counts_of

ONSETS = np.array([0, 1, 1, 4, 6, 9])
CASES = pd.DataFrame({"id": range(1, 7), "onset_date": chains.dates(ONSETS)})
DIED_ON = chains.dates([np.nan, 5, np.nan, np.nan, 12, np.nan])
DIED = ~DIED_ON.isna()


def days_of(signal):
    """The day number of each case that a signal counts."""
    return np.repeat(np.arange(signal.sizes["date"]), signal.values[0].astype(int)).tolist()


@pytest.mark.parametrize(
    "columns",
    [
        {"death_date": DIED_ON},
        {"death_date": (DIED_ON - pd.Timestamp("1899-12-30")).days},
        {
            "Date de décès": DIED_ON.strftime("%d/%m/%Y"),
            "onset_date": CASES["onset_date"].dt.strftime("%d/%m/%Y"),
        },
        {
            "outcome": np.where(DIED, "Died", "Recovered"),
            "outcome_date": DIED_ON.fillna(chains.START + pd.Timedelta(days=30)),
        },
    ],
)
def test_deaths_are_a_signal_that_runs_past_the_last_case(columns):
    table = CASES.assign(**columns)
    with pytest.warns(be.DataWarning, match="The last death is dated 2024-03-13"):
        counts = be.read_counts(table, date_order="dmy")
    assert days_of(counts["cases"]) == ONSETS.tolist()
    assert days_of(counts["deaths"]) == [5, 12]
    assert days_of(be.read_counts(table, date_order="dmy", as_of="2024-03-10")["deaths"]) == [5]


@pytest.mark.parametrize(
    "columns",
    [
        {"died": np.where(DIED, "yes", "no")},
        {"died": 1 * DIED},
        {"status": np.where(DIED, "dead", "not dead")},
    ],
)
def test_deaths_with_no_dates_are_dated_as_their_cases(columns):
    with pytest.warns(be.DataWarning, match="No death has a date"):
        assert days_of(be.read_counts(CASES.assign(**columns), layout="line-list")["deaths"]) == [
            1,
            6,
        ]


def test_a_death_is_not_known_before_it_happens():
    table = CASES.assign(
        report_date=chains.dates(np.add(ONSETS, [1, 2, 1, 3, 1, 2])), death_date=DIED_ON
    )
    assert days_of(be.read_counts(table, as_of="2024-03-09")["deaths"]) == [5]
    assert days_of(be.read_counts(table)["deaths"]) == [5, 12]


def test_a_death_with_an_impossible_date_borrows_a_delay():
    table = CASES.assign(death_date=chains.dates([3, 4, 4, -200, np.nan, 12]))
    with pytest.warns(be.DataWarning, match="1 death is missing or impossible.*row 5"):
        assert days_of(be.read_counts(table)["deaths"]) == [3, 4, 4, 7, 12]


def test_missing_onsets_are_imputed_without_bias_in_a_growing_outbreak():
    rng = np.random.default_rng(1)
    onsets = (np.log1p(rng.random(4000) * np.expm1(6)) / 0.1).astype(int)
    reports = onsets + np.round(chains.gamma_days(rng, 6, 4, 4000)).astype(int)
    onsets, reports = onsets[reports < 60], reports[reports < 60]
    written = np.where(rng.random(onsets.size) < 0.3, np.nan, onsets)
    table = pd.DataFrame(
        {"onset_date": chains.dates(written), "report_date": chains.dates(reports)}
    )
    with pytest.warns(
        be.DataWarning, match=f"missing for {np.isnan(written).sum()} cases, and was imputed"
    ):
        cases = be.read_counts(table.assign(id=table.index))["cases"]
    first = (cases.indexes["date"][0] - chains.START).days
    assert len(days_of(cases)) == onsets.size
    assert first + np.mean(days_of(cases)) == pytest.approx(onsets.mean(), abs=0.1)


def test_hagelloch_is_read_with_its_deaths_and_infectors(known):
    counts = be.read_counts(known / "hagelloch.csv")
    assert counts.sum().to_pandas().to_dict() == {"cases": 188, "deaths": 12}
    assert tracing_of(counts["cases"]).serial_intervals().delay.mean() == pytest.approx(
        10.39, abs=0.01
    )
    earlier = counts["cases"].sel(date=slice(None, "1861-11-20"))
    offspring, ages = tracing_of(earlier).offspring()
    assert (offspring.size, ages.min()) == (earlier.sum(), 0)
    assert offspring.sum() < offspring.size


def weight_of_branching(cases, **settings):
    """The weight that the default model gives the branching model for these daily cases."""
    model = model_of("auto", **settings).chosen(counts_of(cases), None)
    return dict(zip(model.labels, model.weights, strict=True)).get("branching", 0)


def test_the_defaults_weight_has_no_jump_as_counts_grow():
    shape = np.exp(0.1 * np.arange(21))
    totals = (np.round(shape.cumsum() / shape.sum() * total) for total in range(40, 230, 5))
    weights = [weight_of_branching(np.diff(own, prepend=0)) for own in totals]
    assert (weights[0], weights[-1]) == (0.2, 0)
    assert np.abs(np.diff(weights)).max() < 0.025


def test_the_weight_passes_to_the_branching_model_as_an_outbreak_goes_quiet():
    weights = [weight_of_branching([1, 0, 2, 3, 5, 2, 1] + [0] * quiet) for quiet in (3, 8, 13)]
    assert weights[0] < weights[1] < weights[2] == 1
    assert not weight_of_branching([1, 0, 2, 3, 5, 2, 1], disease="influenza")


def test_an_uncertain_interval_goes_to_the_branching_model_only_while_counts_are_small():
    auto = model_of("auto", generation_interval="9..12,2")
    small = auto.chosen(counts_of([1, 0, 2, 3, 5, 2, 1]), None)
    assert isinstance(small.members[-1].priors["generation_interval_mean"], be.Prior)
    assert auto.chosen(counts_of([100, 200, 300, 500, 900]), None).name == "renewal"


@pytest.mark.slow
def test_the_report_of_a_line_list_opens_with_its_curve_and_whether_it_is_over(tmp_path, capsys):
    source = be.__path__[0] + "/../examples/line_list.csv"
    flags = ["--disease", "ebola", "--as-of", "2024-06-20", "--seed", "1", "--out", str(tmp_path)]
    with pytest.raises(SystemExit, match="0"):
        run(["forecast", source, *flags, "--draws", "200"])
    summary = pd.read_csv(tmp_path / "summary.csv", index_col="quantity")["median"]
    over = pd.read_csv(tmp_path / "over.csv", index_col="date")["probability"]
    assert {"R", "k", "case_fatality", "final_size"} <= set(summary.index)
    assert over["2024-06-20"] == pytest.approx(summary["probability_over"])
    printed = capsys.readouterr().out.replace("\n", " ")
    assert f"no further case follows is {summary['probability_over']:.0%}" in printed
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.index("Epidemic curve") < page.index("no further case") < page.index("In the next")
    assert be.load_fit(tmp_path / "fit.nc").over()["probability"].tolist() == pytest.approx(
        over.tolist()
    )


def test_other_models_say_that_they_cannot_tell():
    with pytest.raises(be.InputError, match="Fit the model 'branching'"):
        be.fit(counts_of([1, 0, 2, 3, 5, 2, 1]), "growth", seed=1, draws=50).over()


def test_a_date_of_death_or_discharge_is_no_death_by_itself():
    ended = {"Date of death/discharge": chains.dates(ONSETS + 2)}
    assert list(be.read_counts(CASES.assign(**ended))) == ["cases"]
    table = CASES.assign(
        outcome=["died", "", "recovered", "DOA", "transferred", "recovered"], **ended
    )
    with pytest.warns(be.DataWarning) as warned:
        assert days_of(be.read_counts(table)["deaths"]) == [2, 6]
    messages = " ".join(str(one.message) for one in warned)
    assert "not taken for deaths: 'recovered', 'transferred'" in messages
    assert "not known for 1 case" in messages


def test_infectors_are_matched_by_their_values_and_others_get_a_notice():
    table = CASES.rename(columns={"id": "numéro"}).assign(cas_source=["", 1, 1, 2, "marché", 4])
    with pytest.warns(be.DataWarning, match="the first is 'marché'"):
        assert tracing_of(be.read_counts(table)["cases"]).infectors == (-1, 0, 0, 1, -1, 3)


def test_cases_after_the_last_whole_week_withhold_the_answer(tmp_path):
    counts = be.read_counts(counts_of([0] * 6 + [1, 2, 0, 1, 0, 3] + [0] * 37 + [2]), weekly=True)
    fit = be.fit(counts, be.models.Branching(generation_interval=(4, 2)), seed=1, draws=100)
    assert "later-cases" in {caution.code for caution in fit.warnings}
    page = be.report(fit, tmp_path / "report.html").read_text(encoding="utf-8")
    assert "cannot be told from these weeks, which leave out 2 cases" in page


def test_the_default_of_several_regions_tells_one_story(tmp_path):
    cases = {"north": [1, 0, 2, 3, 5, 2, 1, 0, 1] + [0] * 3, "south": [0, 1, 0, 2, 1] + [0] * 7}
    fit = be.fit(counts_of(cases), seed=1, draws=100)
    assert fit.model.labels == ("growth", "branching")
    assert {"growth_rate", "R", "k", "Rt"} <= set(fit.posterior)
    assert (fit.posterior["end_date"].min(("chain", "draw")) >= [9, 5]).all()
    everywhere = float(fit.posterior["probability_over"].mean(("chain", "draw")).prod())
    page = be.report(fit, tmp_path / "report.html", track_record=0).read_text(encoding="utf-8")
    assert f"over in all 2 regions is {everywhere:.0%}" in page
    assert np.isfinite(fit.idata["log_likelihood"]["counts"]).all()


def test_sparse_late_counts_are_completed_by_less_than_a_case():
    counts = be.read_counts(counts_of([1, 0, 2] + [0] * 30), late_by=(6, 4))
    assert series_of(counts["cases"])[0].completed.sum() < 4


@pytest.mark.slow
def test_the_chance_of_a_large_outbreak_agrees_with_the_mixtures_final_size(tmp_path):
    fit = be.fit(counts_of([1, 0, 1, 2, 1, 3, 2, 4, 3, 5, 4, 6]), disease="ebola", seed=1)
    large = fit.summary().loc[("all", "probability_large"), "median"]
    is_large = (fit.posterior["final_size"] >= 32 + 100) | fit.posterior["end_date"].isnull()
    assert large == pytest.approx(float(is_large.mean()), abs=0.03)
    page = be.report(fit, tmp_path / "report.html", track_record=0).read_text(encoding="utf-8")
    assert f"100 further cases or more, is {large:.0%}" in page


def test_a_prior_of_the_branching_model_is_pointed_to_it():
    with pytest.raises(be.InputError, match="--model branching"):
        model_of("auto", priors={"k": 0.3}).chosen(counts_of([1, 0, 2, 3, 5, 2, 1]), None)


def test_sums_keep_who_infected_whom():
    cases = pd.DataFrame({"id": [f"c{i}" for i in range(30)], "district": ["North", "South"] * 15})
    cases["onset_date"] = pd.date_range("2024-01-01", periods=30)
    cases["infector"] = cases["id"].shift(4)
    counts = be.read_counts(cases)
    for summed in (be.read_counts(cases, sum_regions="all"), be.to_weekly(counts)):
        assert summed["cases"].attrs["tracing"] == counts["cases"].attrs["tracing"]
