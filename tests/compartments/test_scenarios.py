"""Scenarios, in Python, on the command line and in the report."""

import numpy as np
import pandas as pd
import pytest

import bayesepi as be
from bayesepi.cli.main import run
from tests.helpers import HOSTILE_NAMES, START, counts_of, seir_cases


def on_day(day):
    return START + pd.Timedelta(days=day)


@pytest.mark.parametrize("day", [50, 93])
def test_cases_averted_are_those_of_each_draw_solved_by_scipy(seir_fit, day):
    averted = seir_fit.averted(14, be.Scenario(on_day(day), scale={"transmission": 0.4}))
    for draw in (0, 999):
        own = seir_fit.posterior.isel(chain=3, draw=draw, region=0)
        names = ("R0", "latent_period", "infectious_period", "reported_share")
        given = (104, *(float(own[name]) for name in names), 1e6, float(own["initial_infected"]))
        expected = seir_cases(*given).sum() - seir_cases(*given, change=(day, 0.4)).sum()
        assert float(averted["cases"][3, draw, 0]) == pytest.approx(expected, rel=1e-4)
    assert (averted["infections"] > averted["cases"]).all()


def test_ways_of_saying_one_change_agree(seir_fit):
    first, *others = (
        seir_fit.averted(14, f"{change} from 2021-05-01")["cases"]
        for change in ("transmission*0.5", "R0*0.5", "beta*0.5", "beta*0.25, R0*2")
    )
    for other in others:
        np.testing.assert_allclose(other, first, rtol=1e-9)


def test_no_change_averts_nothing_and_leaves_the_forecast(seir_fit):
    same = "R0*1 from 2021-04-01 until 2021-06-03"
    assert not seir_fit.averted(14, same).to_dataarray().any()
    assert seir_fit.forecast(14, scenario=same).equals(seir_fit.forecast(14))


def test_a_change_in_the_past_lowers_the_total_and_one_that_ends_averts_less(seir_fit):
    lasting, brief = (f"transmission*0.3 from 2021-04-01{end}" for end in ("", " until 2021-04-10"))
    assert (
        seir_fit.forecast(1, scenario=lasting)["cumulative_cases"].max()
        < seir_fit.counts["cases"].sum() / 2
    )
    assert (seir_fit.averted(14, brief)["cases"] < seir_fit.averted(14, lasting)["cases"]).all()


def test_a_period_changed_with_r0_held_is_warned_of(seir_fit):
    with pytest.warns(be.FitWarning, match="also changes the rate of infection.*gamma"):
        seir_fit.averted(7, "infectious_period=3 from 2021-05-30")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("R0 halves in June", "cannot be read"),
        ("R0*0.5, R0*2 from 2021-06-01", "cannot be read"),
        ("R0*0.5 from 01/06/2021", "YYYY-MM-DD"),
        ("R0*-1 from 2021-06-01", "no factor below zero"),
        ("R_0*0.5 from 2021-06-01", "Did you mean 'R0'"),
        ("R0*0.5 from 2021-07-01", "Change its date, or the --horizon"),
        ("initial_infected*2 from 2021-06-01", "no effect"),
        ("reported_share=2 from 2021-06-01", "between 0 and 1"),
    ],
)
def test_bad_scenarios(seir_fit, text, message):
    with pytest.raises(be.InputError, match=message):
        seir_fit.averted(14, text)


def command(capsys, *arguments):
    with pytest.raises(SystemExit) as stopped:
        run(["forecast", *map(str, arguments)])
    return stopped.value.code, capsys.readouterr()


@pytest.mark.slow
def test_scenarios_from_the_command_line_reach_the_files(seir_fit, tmp_path, capsys):
    seir_fit.save(tmp_path / "fit.nc")
    name = f"={HOSTILE_NAMES[0]}"
    text = f"{name}: transmission*0.5 from 2021-05-30"
    code, said = command(
        capsys, tmp_path / "fit.nc", "--scenario", text, "--horizon", 14, "--out", tmp_path
    )
    assert code == 0
    assert "without it. Draw by draw, it averts" in said.out
    rows = pd.read_csv(tmp_path / "scenarios.csv")
    assert set(rows["scenario"]) == {f"'{name}"}
    median = rows.query("kind == 'averted' and signal == 'cases' and quantile == 0.5")[
        "value"
    ].item()
    assert median == pytest.approx(float(seir_fit.averted(14, text)["cases"].median()), rel=1e-3)
    html = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert HOSTILE_NAMES[0] not in html
    assert all(words in html for words in ("Cases averted", "only in combination", '"title":"Rt"'))
    assert command(capsys, tmp_path / "fit.nc", "--out", tmp_path)[0] == 0
    assert pd.read_csv(tmp_path / "scenarios.csv").empty


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--model seir", "needs a population"),
        ("--model seir --population 100", "more than its population"),
        ("--model missing.toml", "missing.toml: the model file cannot be read"),
        ("--model seir --population 9000 --travel travel.csv", "regions do not match"),
        ("--model seir --prior R0=high", "cannot be read"),
        ("--model seir --drift", "takes no drift"),
        ("--model gompertz --transmission random-walk", "takes no transmission"),
        ("--scenario R0*2\tfrom\t2021-03-22", "no mechanism for a scenario"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    counts_of(np.arange(20))["cases"].rename("new_cases")[0].to_series().to_csv("cases.csv")
    (tmp_path / "travel.csv").write_text(",a,b\na,0,5\nb,5,0\n")
    code, said = command(capsys, "cases.csv", *arguments.split(" "), "--out", "out")
    assert (code, message in said.err, (tmp_path / "out").exists()) == (2, True, False)


def test_figures(seir_fit):
    figure = be.plot.forecast(seir_fit, 14, scenario="Shut: transmission*0 from 2021-05-30")
    forecast, shut = (line.get_ydata() for line in figure.axes[0].lines)
    assert shut[-1] < forecast[-1] / 2
    rt = be.plot.rt(seir_fit).axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(rt, seir_fit.posterior["Rt"].median(("chain", "draw"))[0], rtol=1e-3)


def test_a_scaled_share_stops_at_one(seir_fit):
    with pytest.warns(be.FitWarning, match="stops at 1"):
        scaled = seir_fit.averted(7, "reported_share*50 from 2021-05-30")
    np.testing.assert_allclose(
        scaled["cases"], seir_fit.averted(7, "reported_share=1 from 2021-05-30")["cases"]
    )


def test_a_past_scenario_is_drawn_from_its_start(seir_fit):
    figure = be.plot.forecast(seir_fit, 7, scenario="transmission*0.5 from 2021-04-10")
    drawn = figure.axes[0].lines[1]
    assert drawn.get_xdata()[0] == on_day(40)
    np.testing.assert_allclose(drawn.get_ydata()[:50], seir_cases(change=(40, 0.5))[40:], rtol=0.35)
