import numpy as np
import pytest
from scipy import stats

import bayesepi as be
from bayesepi.models import CASUIR
from bayesepi.models.automaton.correction import Reporter, corrected_means
from bayesepi.models.automaton.joint import AutomatonJoint, GrowthCoordinates
from bayesepi.models.automaton.map_counts import MapCounts
from bayesepi.probability.algebra import NUMPY
from bayesepi.probability.noise import NOISES
from tests.automaton.helpers import PEOPLE, TRUE, daily_cases, geojson, outbreak


def window_of(counts, **settings):
    return MapCounts(CASUIR(map=geojson(), **settings).settled(counts), counts)


def test_the_plain_likelihood_is_negative_binomial_about_the_mean_field():
    counts = outbreak()
    plain = {"local": False, "weekday": False, "transmission": "constant"}
    graph = CASUIR(map=geojson(), priors=TRUE, **plain).build(counts)
    found = graph.compile_logp(graph.observed_RVs, mode="FAST_COMPILE")(
        {"dispersion_log__": np.log(20)}
    )
    recent = counts["cases"].values[:, :7].sum(axis=1)
    mean = daily_cases(28, recent + 0.5 * PEOPLE / PEOPLE.mean(), **TRUE, cases=recent) + 1e-4
    assert found == pytest.approx(
        stats.nbinom.logpmf(counts["cases"][:, 7:], 20, 20 / (20 + mean)).sum()
    )


def test_positions_and_parameters_map_both_ways():
    coordinates = GrowthCoordinates(AutomatonJoint(window_of(outbreak())))
    drawn = coordinates.joint.draw(50, np.random.default_rng(1))
    position = coordinates.combinations(drawn)
    np.testing.assert_allclose(position[:, 0], drawn["infection"] - drawn["diagnosis"])
    np.testing.assert_allclose(np.exp(position[:, 2]), drawn["undiagnosed"] * drawn["diagnosis"])
    for name, values in coordinates.unknowns(position).items():
        np.testing.assert_allclose(values, drawn[name])


def test_the_local_correction_by_hand_and_report_by_report():
    p = {"local_memory": 1 / np.log(2), "local_weight": 2.0}
    own = np.array([4.0, 6, 10])
    reports = {
        "observed": np.array([8.0, 2, 99]),
        "starts": np.array([0, 1, 4]),
        "ends": np.array([1, 3, 5]),
    }
    by_hand = [4, 6 * (2 + 8) / (2 + 4), 10 * (2 + 8 / 8 + 2 / 2) / (2 + 4 / 8 + 6 / 2)]
    np.testing.assert_allclose(corrected_means(own, reports, p, NUMPY), by_hand)
    reporter = Reporter(NOISES["poisson"], p, np.random.default_rng(0))
    for mean, figure, start, end, expected in zip(own, *reports.values(), by_hand, strict=True):
        assert reporter.mean(mean, start) == pytest.approx(expected)
        reporter.note(figure, mean, end)


def test_new_cumulative_and_weekly_counts_start_from_the_same_map():
    counts = outbreak(days=35)
    # Weeks end on Saturdays.
    counts["date"] = counts["date"] - np.timedelta64(1, "D")
    forms = (counts, be.cumulative_counts(counts), be.to_weekly(counts))
    first, *others = (window_of(own) for own in forms)
    for window in others:
        assert window.start == first.start
        np.testing.assert_allclose([window.cases, window.spread], [first.cases, first.spread])
        assert window.observed.sum() == first.observed.sum()


@pytest.mark.parametrize(
    ("counts", "settings", "message"),
    [
        (outbreak(days=5), {}, "Too few dates"),
        (outbreak().drop_vars("population"), {}, "needs populations"),
        (
            outbreak().assign_coords(population=("region", PEOPLE / 1000)),
            {},
            "more cases than people",
        ),
        (outbreak(), {"map": None}, "needs a map"),
        (outbreak(), {"population": 1e6}, "not one number"),
        (outbreak(), {"noise": "gaussian"}, "Unknown noise"),
        (outbreak(), {"priors": {"R0": 2}}, "Unknown parameter"),
        (outbreak(), {"priors": {"transfer": 2}}, "between 0 and 1"),
        (outbreak(), {"days": 3}, "7 to 180"),
    ],
)
def test_refusals(counts, settings, message):
    with pytest.raises(be.InputError, match=message):
        be.fit(counts, CASUIR(**{"map": geojson(), **settings}))
