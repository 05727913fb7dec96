"""The parts of a reproduction, run side by side; and the pieces of Fu's and Zeng's."""

import os
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesepi as be
from bayesepi.papers import fu2020_key_dates, zeng2020_losses, zeng2020_network
from bayesepi.papers.paper import published
from bayesepi.papers.steps import Steps
from tests.simulated.helpers import mlsim, outbreak


def search(name, steps):
    return os.getpid(), steps.estimate(name, outbreak(), mlsim(budget=200, repeats=1))


def sample(steps):
    counts = be.load_dataset("china-provinces", region="Henan")
    return os.getpid(), steps.fit("henan", counts, be.models.Gompertz(), draws=100).posterior


def side_by_side(folder, names, **more):
    steps = Steps(folder, quick=False, seed=1, progress=False)
    return steps, steps.side_by_side("", {name: partial(search, name) for name in names} | more)


@pytest.mark.slow
@pytest.mark.both
def test_parts_hand_back_their_results_and_files(tmp_path):
    steps, done = side_by_side(tmp_path, "ba")
    assert list(steps.files) == ["estimate-b.nc", "estimate-a.nc"]
    for name, (_, point) in done.items():
        kept = xr.load_dataset(steps.files[f"estimate-{name}.nc"], engine="h5netcdf")
        xr.testing.assert_equal(kept["repeats"], point["repeats"])
    assert done["a"][1]["loss"] != done["b"][1]["loss"]


@pytest.mark.slow
@pytest.mark.thorough
def test_parts_give_the_same_numbers_on_one_core_and_on_two(tmp_path, monkeypatch):
    runs = []
    for cores in ("1", "2"):
        monkeypatch.setenv("BAYESEPI_CORES", cores)
        runs.append(side_by_side(tmp_path / cores, "abc", henan=sample))
    (steps, here), (other_steps, elsewhere) = runs
    assert (steps.fits, list(steps.files)) == (other_steps.fits, list(other_steps.files))
    for name in here:
        assert here[name][0] == os.getpid() != elsewhere[name][0]
        xr.testing.assert_identical(here[name][1], elsewhere[name][1])


def test_fus_key_dates_by_each_rule():
    """With dx = 4, new cases fall under 0.1% of A2 on day 43, and the rest on day 48."""
    sizes = xr.DataArray(np.linspace(9000, 11000, 41), dims="repeat")
    refits = xr.Dataset({"A1": 0 * sizes, "A2": sizes, "x0": 20 + 0 * sizes, "dx": 4 + 0 * sizes})
    found = fu2020_key_dates.of_envelopes(refits)
    found["ranked"] = fu2020_key_dates.of_ranked_refits(refits)
    day_zero = pd.Timestamp(fu2020_key_dates.FIRST) - pd.Timedelta(days=1)
    days = {name: list((pd.DatetimeIndex(ends) - day_zero).days) for name, ends in found.items()}
    assert days == {"ranked": [43, 43], "envelope": [43, 43], "cases_to_come": [48, 48]}


def test_zengs_printed_losses_are_means_of_whole_numbers_over_27_days():
    printed = published("zeng2020")["published"].filter(like="loss/").astype(float).to_numpy()
    fitting = [n for n in range(1, 32) if np.allclose((printed * n).round() / n, printed, 0, 0.005)]
    assert fitting == [be.load_dataset("china-provinces").sizes["date"]]


@pytest.mark.slow
@pytest.mark.thorough
def test_zengs_choice_on_the_test_days_is_best_there_and_not_in_training():
    counts, model = (
        be.load_dataset("china-provinces"),
        zeng2020_network.SETTINGS["one_day_delay"][1],
    )
    training, test = counts.isel(date=slice(-4)), counts.isel(date=slice(-4, None))
    lowest = zeng2020_network.refitted_totals(model, training)
    chosen = zeng2020_network.selected_totals(model, counts)
    assert zeng2020_losses.loss(chosen, test) < zeng2020_losses.loss(lowest, test)
    assert zeng2020_losses.loss(chosen, training) > zeng2020_losses.loss(lowest, training)
