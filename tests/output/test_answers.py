"""A report that is passed on says all that its maker was told, and answers for each region."""

import re

import numpy as np
import pandas as pd
import pytest

import bayesepi as be
from tests.helpers import START, counts_of, noisy


@pytest.fixture(scope="module")
def fit():
    levels = {"north": 300, "south": 20}
    counts = counts_of({k: noisy(np.full(42, level), level) for k, level in levels.items()})
    return be.fit(counts, be.models.Renewal(engine="laplace"), seed=1, draws=100)


def page(fit, tmp_path, **asked):
    path = be.report(fit, tmp_path / "report.html", horizon=7, track_record=0, **asked)
    return path.read_text(encoding="utf-8")


def test_a_scenarios_warning_is_in_the_report(fit, tmp_path):
    start = START + pd.Timedelta(days=43)
    text = page(fit, tmp_path, scenarios=[f"transmission*1.5 from {start:%Y-%m-%d}"])
    assert "nobody becomes immune" in text
    assert "are no warnings" not in text


def test_the_headline_names_the_regions_that_pass_a_threshold(fit, tmp_path):
    assert "pass it alone: north (a chance of over 99%)." in page(fit, tmp_path, above=[100])
    assert re.search(
        r"likeliest to pass it alone by [\w ]+ is north", page(fit, tmp_path, above=[600])
    )
