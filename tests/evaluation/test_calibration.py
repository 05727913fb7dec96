import numpy as np
import pytest
import xarray as xr

import bayesepi as be
from tests.helpers import counts_of, logistic_wave, noisy

COUNTS = counts_of(noisy(logistic_wave(40), 1))


def ranked(values):
    return be.Calibration(
        xr.DataArray(values[:, None], {"run": range(len(values)), "parameter": ["a"]}), {}, []
    )


def test_level_ranks_pass_and_a_narrow_posterior_fails():
    assert ranked(np.arange(200) % 100).summary().loc["a"].tolist() == [1, 0.9, True]
    narrow = ranked(np.r_[np.arange(160) % 100, [0] * 20, [99] * 20])
    assert not narrow.passed
    assert "p = " in be.plot.ranks(narrow).axes[0].get_title("left")


@pytest.mark.slow
@pytest.mark.thorough
def test_a_curve_passes_and_a_wrong_likelihood_fails():
    curve = be.models.Boltzmann(priors={"peak": (15, 35), "dispersion": (2, 10)})
    assert be.calibrate(COUNTS, curve, runs=30, seed=1).passed
    wrong = be.calibrate(
        COUNTS, be.models.Boltzmann(noise="poisson"), simulate_from=curve, runs=30, seed=1
    )
    assert list(wrong.summary().index) == ["size", "peak", "width"]
    assert not wrong.passed


@pytest.mark.parametrize(
    ("model", "message"), [("curves", "each of its members"), ("baseline", "no priors")]
)
def test_models_that_cannot_be_calibrated_say_so(model, message):
    with pytest.raises(be.InputError, match=message):
        be.calibrate(COUNTS, model)
