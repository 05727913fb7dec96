"""Each kind of effect, the engine's algebra and the scenarios, against answers known exactly."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import optimize

import bayesepi as be
from bayesepi.cli.model_flags import ModelFlags
from bayesepi.core.effects.covariate_table import CovariateTable
from bayesepi.core.effects.total import EffectSum
from bayesepi.core.effects.walks import WeeklyWalk
from bayesepi.core.latent import LatentJoint
from bayesepi.counts.options import ReadOptions
from bayesepi.effects import ChangePoints, Covariates, Measures, Seasons
from bayesepi.inference.block_laplace import BlockMode
from bayesepi.models import SEIR, Renewal
from bayesepi.models.renewal import process
from bayesepi.probability.algebra import NUMPY
from bayesepi.solvers import envelope
from bayesepi.solvers.cache import run_kernel
from bayesepi.solvers.op import Kernel
from tests.effects.epidemics import START, with_shared_rt

DATES = pd.date_range(START, periods=10)
SPELLS = pd.DataFrame(
    {
        "region": ["a", "a", None],
        "measure": ["School closure", "School closure", "masks"],
        "from": ["2021-03-02", "2021-03-08", "2021-03-05"],
        "until": ["2021-03-03", None, None],
    }
)


def factor_of(effect, days=10, scenario=None, **values):
    summed = EffectSum([effect], ["a", "b"], DATES[-1], WeeklyWalk(10, 10, 2), {})
    p = {name: np.full((1, 1, 1), value) for name, value in values.items()}
    return np.exp(summed.on_days(p, days, 1, scenario))[0]


def test_measures_multiply_while_they_are_in_force():
    factors = factor_of(Measures(SPELLS), 11, school_closure_factor=0.5, masks_factor=0.8)
    np.testing.assert_allclose(factors[0], [1, 0.5, 0.5, 1, 0.8, 0.8, 0.8, 0.4, 0.4, 0.4, 0.4])
    np.testing.assert_allclose(factors[1], [1] * 4 + [0.8] * 7)


def test_a_scenario_undoes_a_measure_from_its_own_date():
    measures = Measures(SPELLS)
    lifted = be.Scenario.parse("without masks from 2021-03-07").among(measures.first_dates, START)
    factors = factor_of(measures, scenario=lifted, school_closure_factor=0.5, masks_factor=0.8)
    np.testing.assert_allclose(factors[1], [1] * 4 + [0.8] * 2 + [1] * 4)


def test_measures_to_undo_are_found_in_any_case_and_with_their_commas():
    known = dict.fromkeys(["Schools, bars", "masks", "change 2021-03-01"], START)
    scenario = be.Scenario(None, without="MASKS,schools, bars,2021-03-01").among(known, START)
    assert scenario.without == ("masks", "Schools, bars", "change 2021-03-01")
    with pytest.raises(be.InputError, match="Did you mean 'masks'"):
        be.Scenario(None, without="mask").among(known, START)


def test_a_backtest_sees_no_later_beginning_or_end():
    known = Measures(SPELLS).known_on(pd.Timestamp("2021-03-02"))
    assert known.table == (("School closure", "a", "2021-03-02", None),)
    ensemble = be.models.Ensemble([Renewal(measures=SPELLS), Renewal()])
    assert ensemble.known_on(pd.Timestamp("2021-03-02")).members[0].effects == (known,)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("region,measure\na,x\n", "columns measure and from"),
        ("measure,from\nx,soon\n", "row 2: 'soon' is not a day"),
        ("measure,from\nx,03/04/2021\n", "more than one way"),
        ("measure,from,until\nx,2021-03-04,2021-03-01\n", "before it begins"),
        ("measure,from,level\nx,2021-03-04,2\n", "either in force or not"),
        ("board,measure,from\na,x,2021-03-04\n", "board might be meant"),
        ("county,town,measure,from,until\na,b,x,2021-03-04,\n", "county, town might be meant"),
        ("measure,from\nMasks,2021-03-04\nmasks,2021-03-09\n", "Spell each in one way"),
    ],
)
def test_a_table_of_measures_is_never_misread(text, message, tmp_path):
    (path := tmp_path / "measures.csv").write_text(text)
    with pytest.raises(be.InputError, match=message):
        Measures(path)


def test_a_table_of_measures_may_have_a_title_and_other_headers(tmp_path):
    (path := tmp_path / "measures.csv").write_text("Our rules;;\nPolicy;Start;End\nx;14.3.2021;\n")
    assert Measures(path).table == (("x", None, "2021-03-14", None),)


@pytest.mark.parametrize(
    ("text", "options", "first"),
    [
        ("County name,measure,from\na,x,2021-04-03\n", {}, "2021-04-03"),
        ("Board,measure,from\na,x,2021-04-03\n", {"region_column": ["Board"]}, "2021-04-03"),
        ("region,measure,from\na,x,03/04/2021\n", {"date_order": "dmy"}, "2021-04-03"),
        ("region,measure,from\na,x,03/04/2021\n", {"date_order": "mdy"}, "2021-03-04"),
        ("region,measure,from\na,x,03/24/2021\n", {"date_order": "dmy"}, "2021-03-24"),
    ],
)
def test_the_flags_of_the_counts_settle_what_the_measures_leave_open(
    text, options, first, tmp_path
):
    (path := tmp_path / "measures.csv").write_text(text)
    settings = ModelFlags(measures=str(path)).settings("renewal", ReadOptions(**options))
    assert Measures(settings["measures"]).table == (("x", "a", first, None),)


def test_an_estimated_change_is_half_done_on_its_day():
    change = ChangePoints("2021-03-02..2021-03-09")
    factors = factor_of(change, change_1_factor=0.25, change_1_day=3.5)[0]
    np.testing.assert_allclose(factors[[0, 4, 9]], [1, 0.5, 0.25], rtol=0.01)


def test_seasons_repeat_and_average_to_nothing():
    logs = np.log(factor_of(Seasons(), 4 * 365 + 11, season_cos_1=0.3, season_sin_1=-0.4))[0]
    np.testing.assert_allclose(logs[1461:], logs[:10])
    assert (logs[:1461].mean(), logs.max()) == pytest.approx((0, 0.5), abs=1e-4)


def test_a_covariate_acts_after_its_lag():
    rising = pd.Series(np.arange(60.0), pd.date_range("2021-02-01", periods=60))
    effect = Covariates("x", values={"x": rising})
    logs = np.log(factor_of(effect, 14, x_coefficient=0.01, x_lag=6))[0]
    np.testing.assert_allclose(logs, 0.01 * (np.arange(28, 42) - 6 - rising.mean()), atol=1e-6)


def test_a_covariates_future_has_the_spread_of_its_autoregression():
    rng = np.random.default_rng(1)
    values = np.convolve(rng.standard_normal(3000), 0.8 ** np.arange(60))[:3000]
    dates = pd.date_range(end=START, periods=3000)
    table = CovariateTable.of("x", pd.Series(values, dates))
    drawn = table.drawn(["a"], START, 11, START, 4000, rng)[:, 0]
    assert (drawn[:, 0] == values[-1]).all()
    expected = np.sqrt((1 - 0.64 ** np.arange(1, 11)) / (1 - 0.64))
    np.testing.assert_allclose(drawn[:, 1:].std(axis=0), expected, rtol=0.1)


def test_depletion_ends_at_the_final_size_of_kermack_and_mckendrick():
    infections = process.infections(
        np.ones((1, 1)),
        np.full((1, 400), np.log(2)),
        process.generation_pmf((4, 2.5)),
        NUMPY,
        np.zeros((1, 400)),
        populations=np.array([1e7]),
    )
    share = optimize.brentq(lambda z: 1 - np.exp(-2 * z) - z, 0.1, 1)
    assert infections.sum() / 1e7 == pytest.approx(share, rel=1e-4)


def test_a_measure_in_compartments_is_a_change_of_transmission():
    given = {"R0": 2.5, "latent_period": 3, "infectious_period": 4, "initial_infected": 9}
    given |= {"reported_share": 1, "report_delay": 2, "population": 1e5}
    dates, table = pd.date_range(START, periods=40), SPELLS[2:]
    measured = SEIR(measures=table).simulate(given | {"masks_factor": 0.6}, dates)
    changed = SEIR(transmission="2021-03-05").simulate(given | {"transmission_factor": 0.6}, dates)
    np.testing.assert_allclose(measured["new"], changed["new"], rtol=1e-9)


def test_the_block_engines_newton_step_is_the_dense_one():
    counts = with_shared_rt(1, regions=3, days=21, sizes=(20, 40))[0]
    counts["cases"][1, 5] = np.nan
    counts, model = Renewal(pooled=True, engine="laplace").prepared(counts, None)
    (joint,) = model.joints(counts)
    mode = BlockMode(latent := LatentJoint(joint, joint.scales))
    mode.descend(scores := np.zeros(latent.scales.size), most_steps=1)
    (log_sd, noise), size = latent.given(scores), latent.latent.size
    slopes = (latent.log_means(mode.vector + 1e-5 * np.eye(size)) - mode.log_means) / 1e-5
    pull, curvature = latent.newton_terms(np.exp(mode.log_means), noise)
    dense = slopes * curvature @ slopes.T + np.diag(prior := np.exp(-2 * log_sd))
    step, arrow, _ = mode.conditional(log_sd, noise)
    expected = np.linalg.solve(dense, slopes @ pull - prior * mode.vector)
    np.testing.assert_allclose(step, expected, atol=1e-5)
    assert arrow.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1])
    root = arrow.deviations(np.eye(size))
    np.testing.assert_allclose(root @ dense @ root.T, np.eye(size), atol=1e-4)


@pytest.mark.slow
def test_the_envelope_kernel_and_its_gradient():
    rng = np.random.default_rng(1)
    design = rng.normal(size=(12, 7)) * np.repeat(
        [[1, 1, 0, 0, 0, 1, 1], [0, 0, 1, 1, 1, 1, 1]], 6, 0
    )
    packed, (z, diagonal, pull) = envelope.packed(design.T @ design), rng.random((3, 7))
    precision = design.T @ design + np.diag(diagonal)
    lower = np.linalg.cholesky(precision)
    found = run_kernel(envelope.source(), np.r_[z, diagonal, pull], packed, 1)
    point = np.linalg.solve(precision, pull) + np.linalg.solve(lower.T, z)
    np.testing.assert_allclose(found, np.r_[point, -np.log(lower.diagonal()).sum()])
    pytensor.gradient.verify_grad(
        lambda values: Kernel(envelope.source(), 1)(values, pt.as_tensor(packed))[0],
        [np.r_[z, diagonal, pull]],
        rng=rng,
        mode="FAST_COMPILE",
    )


def test_a_model_with_effects_comes_back_from_its_json():
    weather = Covariates("x", values={"x": pd.Series([1.0, np.nan, -2], DATES[:3])})
    effects = [weather, "seasons harmonics=2", "regions", "random-walk shared=true"]
    model = Renewal(measures=SPELLS, effects=effects, transmission="2021-03-02..2021-03-09")
    assert be.models.from_json(model.to_json()) == model == replace(model)


def test_a_family_with_no_transmission_says_why_it_refuses():
    with pytest.raises(be.InputError, match="has no transmission"):
        be.models.named("gompertz", measures=SPELLS)
