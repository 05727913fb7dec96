"""The figures of a reproduction hide nothing that they cannot fit on their axes."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from bayesepi.output.bands import Mark, Panel, Plate, band_of, draw_plate, lettered
from bayesepi.papers import jiang2021, jiang2021_figures, jiang2021_forecasts

DATES = pd.date_range("2020-02-01", periods=3)
REPORTS = xr.DataArray([1.0, 2, 4], {"date": DATES})


def curves(highest, share=0.05):
    """A hundred draws that follow the reports, but for a share that end at `highest`."""
    draws = np.tile(REPORTS.values, (100, 1))
    draws[: round(100 * share), -1] = highest
    return xr.DataArray(draws, {"date": DATES}, ("draw", "date"))


def axes_of(panel):
    return draw_plate(Plate("figure", "", "Cases", [panel]), quick=False).axes[0]


def test_a_few_draws_that_blow_up_do_not_end_a_band():
    assert band_of(curves(np.nan, share=0.02))[:, -1].tolist() == [4, 4, 4]
    assert band_of(curves(np.nan, share=0.05))[:, -1].tolist() == [4, 4, np.inf]


@pytest.mark.parametrize(
    ("highest", "words"),
    [(9, []), (2000, ["Band cut off: it reaches 2k"]), (np.nan, ["Band cut off: it runs away"])],
)
def test_a_band_that_is_cut_off_says_so(highest, words):
    axes = axes_of(Panel("", REPORTS, None, curves(highest)))
    assert [text.get_text() for text in axes.texts] == words
    assert 9 <= axes.get_ylim()[1] < 15


def test_the_axis_reaches_the_estimate_and_a_marked_value():
    assert axes_of(Panel("", REPORTS, 10 * REPORTS, curves(4))).get_ylim()[1] > 40
    marks = [Mark("Published", "2020-02-03", 70)]
    assert axes_of(Panel("", REPORTS, None, curves(4), marks=marks)).get_ylim()[1] > 70


def test_panels_are_lettered_while_letters_last():
    assert lettered(["Hubei", "Wuhan"]) == ["(a) Hubei", "(b) Wuhan"]
    assert lettered(["Hubei"]) == ["Hubei"]
    assert lettered(["Hubei"] * 27) == ["Hubei"] * 27


@pytest.mark.slow
@pytest.mark.both
def test_jiangs_windows_with_no_plateau_are_shaded_and_not_scored(public_data):
    cases = jiang2021.studies()[0].counts.isel(date=slice(27))
    table = jiang2021_forecasts.by_window(cases, jiang2021.QUADRATIC)
    assert table.index[table["r_squared"].isna()].tolist() == [23, 25, 26]
    for axes in jiang2021_figures.training_windows(table).draw().axes:
        assert len(axes.patches) == 3
