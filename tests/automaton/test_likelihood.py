import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import bayesepi as be
from bayesepi.models import CASUIR
from bayesepi.models.algebra import NUMPY
from bayesepi.models.automaton.problem import coordinates_of, density, problem
from bayesepi.models.automaton.projector import AutomatonProjector
from bayesepi.models.automaton.reporting import Reporter, means
from bayesepi.models.automaton.window import Window
from bayesepi.models.noise import NOISES
from tests.automaton.helpers import NAMES, PEOPLE, TRUE, daily_cases, geojson, outbreak


def gappy():
    counts = be.cumulative_counts(outbreak(days=16))
    counts["cases"][0, 10:13] = counts["cases"][1, -2:] = counts["cases"][2, 5:9] = np.nan
    return counts


def window_of(counts, **settings):
    return Window(CASUIR(map=geojson(), **settings).settled(counts), counts)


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


@pytest.mark.parametrize(
    ("counts", "settings"),
    [
        (gappy(), {}),
        (be.to_weekly(outbreak()), {"noise": "poisson", "priors": {"diagnosis": 0.15}}),
        (outbreak(), {"priors": {"infection": be.Prior("Uniform", lower=0.1, upper=0.4)}}),
    ],
)
def test_the_samplers_density_is_pymcs_and_the_projectors_and_its_gradient_is_exact(
    counts, settings
):
    window = window_of(counts, **settings)
    coordinates, task = coordinates_of(window), problem(window, 0.07, 450)
    data, position = task.data["all"], pt.dvector()
    value = density(window).function(position, {k: pt.as_tensor(v) for k, v in data.items()})
    sampled = pytensor.function([position], [value, pt.grad(value, position)], mode="FAST_COMPILE")
    graph = window.model.build(counts)
    of_graph = graph.compile_logp(jacobian=False, mode="FAST_COMPILE")

    def flat(at):
        return np.hstack(list(coordinates.named(data["centre"] + data["scale"] * at).values()))

    differences = []
    for at in np.random.default_rng(1).normal(size=(3, coordinates.size)):
        steps = 1e-5 * np.eye(at.size)
        slopes = [(sampled(at + h)[0] - sampled(at - h)[0]) / 2e-5 for h in steps]
        np.testing.assert_allclose(sampled(at)[1], slopes, rtol=1e-4, atol=1e-3)
        jacobian = np.linalg.slogdet([(flat(at + h) - flat(at - h)) / 2e-5 for h in steps])[1]
        p, point = coordinates.named(data["centre"] + data["scale"] * at), {}
        for variable in graph.free_RVs:
            own, transform = pt.as_tensor(p[variable.name]), graph.rvs_to_transforms[variable]
            own = transform.forward(own, *variable.owner.inputs) if transform else own
            point[graph.rvs_to_values[variable].name] = own.eval(mode="FAST_COMPILE")
        projector = AutomatonProjector(window, {k: np.asarray(v)[None] for k, v in p.items()})
        likelihood = 0
        for region in NAMES:
            _, figures, periods = projector.observations(region, "cases")
            mean, noise = (
                projector.expected_reports(region, "cases")[:, 0],
                projector.noise(region, "cases"),
            )
            likelihood += projector.errors.log_density(figures, mean, periods, noise).sum()
        observed = graph.compile_logp(graph.observed_RVs, mode="FAST_COMPILE")(point)
        assert likelihood == pytest.approx(observed, rel=1e-5)
        differences.append(sampled(at)[0] - of_graph(point) - jacobian)
    assert np.ptp(differences) < 1e-4


def test_positions_and_parameters_map_both_ways():
    coordinates = coordinates_of(window_of(outbreak()))
    drawn = coordinates.draw(50, np.random.default_rng(1))
    position = coordinates.position(drawn)
    np.testing.assert_allclose(position[:, 0], drawn["infection"] - drawn["diagnosis"])
    np.testing.assert_allclose(np.exp(position[:, 2]), drawn["undiagnosed"] * drawn["diagnosis"])
    for name, values in coordinates.named(position).items():
        np.testing.assert_allclose(values, drawn[name])


def test_the_local_correction_by_hand_and_report_by_report():
    p = {"local_memory": 1 / np.log(2), "local_weight": 2.0}
    own = np.array([4.0, 6, 10])
    reports = {
        "figures": np.array([8.0, 2, 99]),
        "starts": np.array([0, 1, 4]),
        "ends": np.array([1, 3, 5]),
    }
    by_hand = [4, 6 * (2 + 8) / (2 + 4), 10 * (2 + 8 / 8 + 2 / 2) / (2 + 4 / 8 + 6 / 2)]
    np.testing.assert_allclose(means(own, reports, p, NUMPY), by_hand)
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
        assert window.figures.sum() == first.figures.sum()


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
