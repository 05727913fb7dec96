import numpy as np
import pandas as pd
import pytest

import bayesepi as be
from bayesepi.models import SINDy, from_json
from bayesepi.models.sindy.library import factors, library_of
from tests.helpers import START, counts_of
from tests.sindy.helpers import polynomial, solved

LOGISTIC = (0, 0.2, -2e-5, 0)


@pytest.mark.parametrize(
    ("text", "powers"),
    [("1", {}), ("x²", {"x": 2}), ("1/x", {"x": -1}), ("a*b**2/a", {"b": 2})],
)
def test_terms_are_read(text, powers):
    assert factors(text) == powers


@pytest.mark.parametrize(
    ("library", "message"),
    [
        ("__import__('os')", "cannot be read"),
        ("x,x^1", "a term twice"),
        ("x,y", "Unknown variable"),
        ("x^9", "degree above"),
        (0, "degree from 1"),
    ],
)
def test_bad_libraries_are_refused(library, message):
    with pytest.raises(be.InputError, match=message):
        be.estimate(counts_of(polynomial(LOGISTIC), "cumulative"), SINDy(library=library))


def test_labels_can_be_given_back():
    library = library_of(("1", "cases*active", "recovered/cases^2"), ["cases", "recovered"])
    assert library_of(tuple(library.labels), ["cases", "recovered"]) == library


def test_simulation_is_the_logistic_curve():
    dates = pd.date_range(START, periods=60)
    run = SINDy().simulate({"coefficient": LOGISTIC, "initial_total": 20}, dates)
    closed = 1e4 / (1 + (1e4 / 20 - 1) * np.exp(-0.2 * np.arange(60)))
    np.testing.assert_allclose(run["cumulative"], closed, rtol=1e-5)


def test_a_simulation_that_blows_up_is_missing_from_then_on():
    # The solution 1 / (0.1 − 0.01·t) has its pole on day 10.
    dates, given = pd.date_range(START, periods=30), {"x^2": 0.01}
    totals = SINDy().simulate({"coefficient": given, "initial_total": 10}, dates)["cumulative"]
    assert totals[5] == pytest.approx(20, rel=1e-4)
    assert totals[15:].isnull().all()


@pytest.mark.parametrize("period", [1, 3])
def test_the_default_threshold_finds_the_logistic_equation(period, capsys):
    totals = polynomial(LOGISTIC)[::period]
    point = be.estimate(counts_of(totals, "cumulative", period), SINDy(library=2)).squeeze()
    np.testing.assert_allclose(point["coefficient"], LOGISTIC[:3], rtol=1e-4)
    assert point["final_size"] == pytest.approx(1e4, rel=1e-3)
    assert point["peak_date"] == pytest.approx(np.log(499) / 0.2, abs=1)
    assert capsys.readouterr().out == "all: x′ = 0.2·x − 2e-05·x²\n"


def test_refinement_improves_on_the_regression():
    point = be.estimate(counts_of(polynomial(LOGISTIC)[::3], "cumulative", 3), SINDy(library=2))
    before, after = (
        abs(point[own][0, 0, 1] - 0.2) for own in ("coefficient_before_lm", "coefficient")
    )
    assert after < before / 100


def test_a_reciprocal_is_found():
    totals = solved(lambda x: 5e4 / x, [300], 60)[0]
    model = SINDy(library=["x", "1/x"], threshold=0.2)
    point = be.estimate(counts_of(totals, "cumulative"), model)
    np.testing.assert_allclose(point["coefficient"].squeeze(), [0, 5e4], rtol=1e-3)


def test_it_says_when_no_term_survives():
    with pytest.warns(be.FitWarning, match="no term survives the threshold of 100"):
        point = be.estimate(counts_of(polynomial(LOGISTIC), "cumulative"), SINDy(threshold=100))
    assert point["coefficient"].isnull().all()


@pytest.mark.parametrize("function", [be.estimate, be.fit])
@pytest.mark.parametrize(
    ("totals", "library", "message"),
    [
        ([7] * 30, None, "stays at 7, so there is no growth"),
        ([0, 0, *range(1, 30)], "x,1/x", "divides by x, which is zero on 2021-03-02"),
        ([1, 3, 6, 9], None, "3 reports from the first case on, and 4 terms need at least 5"),
    ],
)
def test_series_that_teach_nothing(function, totals, library, message):
    with pytest.raises(be.InputError, match=message):
        function(counts_of(totals, "cumulative"), SINDy(library=library))


def test_one_flat_region_does_not_stop_the_others():
    counts = counts_of({"flat": [7] * 61, "wave": polynomial(LOGISTIC)}, "cumulative")
    assert be.estimate(counts, SINDy())["stable"].values.tolist() == [False, True]


def test_json():
    model = SINDy(
        library=["1", "cases*active"], signals=["cases", "deaths"], priors={"slab_scale": (1, 9)}
    )
    assert from_json(model.to_json()) == model
