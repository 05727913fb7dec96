"""The learned model, and what --disease and --history change."""

import numpy as np
import pandas as pd
import pytest

import bayesepi as be
from bayesepi.files import bundled
from bayesepi.models import Learned
from bayesepi.models.registry import model_of
from tests.helpers import bayesepi, counts_of, noisy

DRAWS = ("chain", "draw")


def waves(peak, years=3, regions=6, until="2023-11-25", every=52.18):
    """Weekly counts with a wave that peaks on this date, and each year or so before it."""
    dates = pd.date_range(end=until, periods=round(52 * years), freq="7D")
    phase = 2 * np.pi * (dates - pd.Timestamp(peak)).days.to_numpy() / 7 / every
    mean = 2000 * np.exp(2.5 * (np.cos(phase) - 1))
    return counts_of(
        {f"r{at}": noisy(mean, at, 100) for at in range(regions)}, period=7, start=dates[0]
    )


@pytest.mark.parametrize(
    ("counts", "calendar"),
    [
        (waves("2024-01-20"), "north"),
        (waves("2024-07-20"), "south"),
        (waves("2024-01-20", every=23), "none"),
    ],
    ids=["north", "south", "twice a year"],
)
def test_the_counts_overrule_the_seasons_that_were_learnt(counts, calendar):
    chances = Learned(seasonal=0.95).calendar_chances(counts)
    assert max(chances, key=chances.get) == calendar
    assert Learned(calendar="north").calendar_chances(counts)["north"] == 1


def test_a_winter_wave_is_expected_to_turn():
    whole = waves("2024-01-20", until="2024-02-17")
    drawn = be.fit(whole.isel(date=slice(-4)), Learned(), seed=1).forecast(4)["cases"]
    last, then = whole["cases"][:, -5].mean(), whole["cases"][:, -1].mean()
    assert float(drawn.median(DRAWS)[:, -1].mean()) == pytest.approx(float(then), rel=0.25)
    assert drawn.median(DRAWS)[:, -1].mean() < last


def test_draws_are_joint_over_weeks_and_regions_and_a_longer_forecast_begins_alike():
    fit = be.fit(waves("2024-01-20"), Learned(), seed=1, draws=250)
    drawn = fit.forecast(9)["cases"]
    table = drawn.stack(sample=DRAWS).values
    assert np.corrcoef(table[0, 2], table[0, 3])[0, 1] > 0.6
    assert 0.2 < np.corrcoef(table[0, 3], table[1, 3])[0, 1] < 0.7
    assert drawn[..., :4].equals(fit.forecast(4)["cases"])


def test_a_history_teaches_the_season_to_a_short_series(tmp_path):
    whole = waves("2024-04-20", regions=1, until="2024-05-18")
    short = whole.isel(date=slice(-14, -4))
    history = waves("2023-04-20", years=8, until="2023-08-01")
    fits = [be.fit(short, "learned", history=given, seed=1) for given in (None, history)]
    alone, taught = (abs(fit.forecast(4)["cases"] - whole["cases"]).mean() for fit in fits)
    assert taught < 0.8 * alone
    fits[1].save(tmp_path / "fit.nc")
    assert be.load_fit(tmp_path / "fit.nc").forecast(4).equals(fits[1].forecast(4))


def test_a_backtest_warns_of_a_history_that_holds_its_outcomes(recwarn):
    counts = waves("2024-04-20", regions=1, until="2024-05-18")
    for until, is_warned in (("2024-01-06", False), ("2024-05-18", True)):
        history = counts.sel(date=slice(until))
        be.backtest(counts, "auto", history=history, forecast_dates="2024-04-06", draws=20, seed=1)
        assert any("scores are too good" in str(one.message) for one in recwarn) == is_warned


def test_a_disease_sets_what_the_user_has_not():
    assert model_of("renewal", disease="Measles").generation_interval == (11.7, 2.0)
    own = model_of("renewal", disease="measles", generation_interval=(9, 2))
    assert (own.generation_interval, own.reporting_delay) == ((9, 2), (15.8, 7.9))
    priors = model_of("seir", disease="ebola", priors={"R0": 2}).priors
    periods = (np.exp(priors[f"{name}_period"].values[0]) for name in ("latent", "infectious"))
    assert (sum(periods), priors["R0"]) == (pytest.approx(15.3), 2)
    with pytest.raises(be.InputError, match="influenza"):
        model_of("auto", disease="influensa")


@pytest.mark.parametrize("disease", be.diseases().index)
def test_every_disease_suits_the_models(disease):
    row = be.diseases().loc[disease]
    # Severity is not published for every disease. A figure that is given has its source.
    of_death, of_fatality = (row.filter(like=name).notna() for name in ("death_delay", "fatality"))
    of_sd = row.filter(like="generation_sd_").notna()
    optional = [*of_death.index, *of_fatality.index, *of_sd.index, "longest_incubation"]
    assert row.drop(optional).notna().all()
    assert not row["longest_incubation"] <= row["incubation_period"]
    assert of_death.nunique() == of_fatality.nunique() == of_sd.nunique() == 1
    assert row["generation_low"] < row["generation_interval"] < row["generation_high"]
    for name in ("renewal", "sir", "seir", "seirsd", "suir", "learned"):
        model = model_of(name, disease=disease)
        assert be.models.from_json(model.to_json()) == model


def test_what_ships_is_small():
    assert sum(file.stat().st_size for file in bundled("experience").iterdir()) < 500_000


@pytest.mark.slow
@pytest.mark.parametrize("command", [["forecast"], ["backtest", "--cutoffs", 2]])
def test_the_flags(command, tmp_path):
    for name, counts in (
        ("now", waves("2024-01-20", years=0.2)),
        ("past", waves("2020-01-20", until="2020-06-06")),
    ):
        counts["cases"].to_series().rename("new_cases").to_csv(tmp_path / f"{name}.csv")
    flags = ["--disease", "rsv", "--history", tmp_path / "past.csv", "--out", tmp_path, "--seed", 1]
    done = bayesepi(*command, tmp_path / "now.csv", *flags)
    assert done.returncode == 0, done.stderr
    assert ("interval of 7.5 days." in done.stdout) == (command == ["forecast"])
