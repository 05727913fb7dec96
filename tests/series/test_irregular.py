"""Regions that lag, skip the summer or start late."""

import numpy as np
import pytest

import bayesepi as be
from bayesepi.counts.irregular import reported_and_cleaned
from tests.helpers import counts_of
from tests.series.helpers import seasons

QUICK = {"seed": 1, "draws": 100}
# The last week is in early December, when the counts rise by a tenth a week.
WHOLE = seasons(regions=8, weeks=153)


def without(weeks):
    """The counts, with those weeks missing in the first region."""
    counts = WHOLE.copy(deep=True)
    counts["cases"].values[0, weeks] = np.nan
    return counts


def next_week(counts, model):
    """Return the log draws of the first region's next count, and the fit."""
    fit = be.fit(counts, model, **QUICK)
    return np.log(fit.forecast(1)["cases"].sel(region="01").values.ravel()), fit


def test_a_region_that_lags_follows_the_others_with_a_wider_interval():
    known, lagging = (next_week(one, "learned")[0] for one in (WHOLE, without(slice(-7, None))))
    last_seen = np.log(WHOLE["cases"].values[0, -8])
    assert np.median(known) - last_seen > 0.7
    assert np.median(lagging) == pytest.approx(np.median(known), abs=0.35)
    assert lagging.std() > 1.3 * known.std()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("weeks", "codes"),
    [(slice(-2), {"late-start"}), (slice(-1), {"late-start"}), (slice(-30, -2), set())],
)
def test_a_region_that_starts_late_or_after_the_summer_is_forecast(weeks, codes):
    drawn, fit = next_week(without(weeks), "auto")
    assert np.median(drawn) == pytest.approx(np.log(WHOLE["cases"].values[0, -1]), abs=0.35)
    assert {one.code for one in fit.warnings} & {"late-start", "left-out"} == codes


@pytest.mark.parametrize("last", [1200, 9000])
def test_weeks_with_no_report_do_not_make_the_next_one_a_backlog(last):
    counts = counts_of({"A": [300, 320, 400, 500, np.nan, np.nan, last]}, period=7)
    steady = reported_and_cleaned(counts["cases"])[1][0, -1]
    assert steady == last if last == 1200 else 500 <= steady < 1000
