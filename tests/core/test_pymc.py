"""What a PyMC user does with `build`, `fit.idata` and a saved fit, for every family."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import bayesepi as be
from bayesepi import models
from bayesepi.core.predictor import Predictor
from bayesepi.inference.sampling import LAPLACE
from tests.automaton.helpers import geojson, outbreak
from tests.helpers import counts_of, group_of, logistic_wave, noisy, seir_cases, with_population
from tests.series.helpers import seasons

pytestmark = pytest.mark.slow
DRAWS = ("chain", "draw")
WAVES = counts_of({k: noisy(logistic_wave(45, peak=25), at) for at, k in enumerate("abc")})
WAVE = WAVES.isel(region=[0])
EPIDEMIC = with_population(counts_of(noisy(seir_cases(50, r0=3.5, people=1e5, seed=20), 1)), 1e5)


def network():
    model = models.SEIRSDNetwork(
        travel=pd.DataFrame([[0, 1], [1, 0]], list("ab"), list("ab")),
        population={"a": 1e6, "b": 1e6},
        hub="a",
        restrictions="2021-03-12",
        signals=["cases"],
    )
    true = {"beta": 0.6, "gamma1": 0.3, "gamma2": 0.05, "delta": 0.01, "initial_infected": 20}
    true |= {"contact_share": 0.02, "hub_contact_share": 0.05}
    new = model.simulate(true, pd.date_range("2021-03-01", periods=30))["new"].values
    totals = noisy(new + 1e-9, 1).cumsum(axis=1) + np.array([[20], [0]])
    return model, counts_of(dict(zip("ab", totals, strict=True)), kind="cumulative")


def led():
    cases = 2000 * np.exp(np.sin(np.arange(14) / 4))
    counts = counts_of(noisy(cases, 1), period=7)
    counts["deaths"] = counts["cases"].copy(data=[noisy(cases / 20, 2).astype(float)])
    return models.Renewal(signals=["deaths", "cases"], days=70), counts


FAMILIES = {
    "curve": lambda: (models.Boltzmann(), WAVES),
    "pooled curves": lambda: (models.Gaussian(pooled=True), WAVES),
    "drifting curve": lambda: (models.Gompertz(drift=True, weekday=True), WAVE),
    "seir": lambda: (models.SEIR(), EPIDEMIC),
    "suir": lambda: (models.SUIR(), EPIDEMIC),
    "network": network,
    "renewal": led,
    "sindy": lambda: (models.SINDy(library=2), WAVE),
    "automaton": lambda: (models.CASUIR(map=geojson(), days=14), outbreak(14)),
    "autoregression": lambda: (models.Autoregression(), seasons(weeks=40)),
}
# Each graph takes a minute or two to compile. `test_density.py` holds every family's equal to the
# default engine's, and `test_extended.py` samples a solver under both PyMCs, so CI samples only a
# curve, SEIR and the autoregression.
MARKS = {"curve": [pytest.mark.both]}
MARKS |= {name: [pytest.mark.thorough] for name in ("pooled curves", "drifting curve", "suir")}
MARKS |= {"network": [pytest.mark.thorough]}
SAMPLING_MARKS = MARKS | {k: [pytest.mark.thorough] for k in ("renewal", "sindy", "automaton")}


@pytest.fixture(scope="module", params=[pytest.param(k, marks=MARKS.get(k, ())) for k in FAMILIES])
def fit(request):
    model, counts = FAMILIES[request.param]()
    return be.fit(counts, model, seed=1, draws=500)


@pytest.fixture(scope="module")
def graph(fit):
    return fit.model.build(fit.counts)


def standard_errors_apart(ours, theirs, allowed):
    """How far the share of their draws below each of our quartiles is off, past what is allowed."""
    quartiles = ours.quantile([0.25, 0.5, 0.75], DRAWS)
    level, below = quartiles["quantile"], (theirs < quartiles).mean(DRAWS)
    variance = level * (1 - level) * (1 / az.ess(ours) + 1 / az.ess(theirs))
    errors = (abs(below - level) - allowed) / variance**0.5
    return {name: float(errors[name].max()) for name in ours}


def largest_gap(ours, theirs):
    """That between two samples' distribution functions, which also suits counts of 0 and 1."""
    flat = (draws.values.reshape(-1, *draws.shape[2:]) for draws in (ours, theirs))
    return np.max(stats.ks_2samp(*flat, method="asymp").statistic)


def plot_predictive(saved):
    if az.__version__.startswith("0."):
        az.plot_ppc(saved, num_pp_samples=20)
    else:
        az.plot_ppc_dist(saved, num_samples=20)


def disagreement(fit, in_pymc):
    """How many standard errors apart two fits are, in each variable of the first's posterior."""
    names = [name for name, draws in fit.posterior.items() if is_comparable(draws)]
    # A Laplace fit is an approximation, whose measured error is in docs/benchmarks.md.
    allowed = 0.1 if fit.model.engine_name == LAPLACE else 0
    ours, theirs = (one.posterior[names].reset_coords(drop=True) for one in (fit, in_pymc))
    return standard_errors_apart(ours, theirs, allowed)


def is_comparable(draws):
    """Quartiles say little of a quantity whose draws are often equal, as dates are, or missing."""
    flat = draws.values.reshape(draws.sizes["chain"] * draws.sizes["draw"], -1)
    distinct = min(np.unique(entry).size for entry in flat.T)
    return np.isfinite(flat).all() and distinct > len(flat) / 4


@pytest.mark.parametrize(
    "fit", [pytest.param(k, marks=SAMPLING_MARKS.get(k, ())) for k in FAMILIES], indirect=True
)
def test_the_pymc_engine_agrees_with_the_default(fit, request):
    name = request.node.callspec.params["fit"]
    # Pooled curves mix slowly in PyMC's plain coordinates.
    draws = 2000 if name == "pooled curves" else 500
    settings = {"draws": draws, "tune": 500, "chains": 2, "cores": 1}
    in_pymc = be.fit(fit.counts, fit.model, engine="pymc", seed=1, **settings)
    apart = disagreement(fit, in_pymc)
    assert set(fit.posterior) == set(in_pymc.posterior)
    assert float(in_pymc.sample_stats["diverging"].mean()) < 0.02
    assert in_pymc.convergence["r_hat"].max() < 1.06
    assert max(apart.values()) < 5, apart
    assert "pymc.sample" in be.methods(in_pymc)
    assert np.isfinite(in_pymc.forecast(2)[fit.signal]).all()


def test_pymcs_predictive_draws_are_the_fits_own(fit, graph):
    trace = pm.sample_posterior_predictive(
        fit.idata, model=graph, var_names=["counts"], random_seed=1, progressbar=False
    )
    ours, theirs = (group_of(one, "posterior_predictive")["counts"] for one in (fit.idata, trace))
    assert ours.dims == theirs.dims
    if isinstance(fit.model, models.CASUIR):
        # PyMC draws each report given the real ones before it, and the fit given its own draws.
        rng = np.random.default_rng(1)
        each = (Predictor.replicated(fit.predictor, name, fit.signal, rng) for name in fit.regions)
        ours = ours.copy(data=np.vstack(list(each)).T.reshape(ours.shape))
    # Two samples of 2,000 from one distribution are further apart once in 200,000 times.
    assert largest_gap(ours.round(), theirs.round()) < 0.08
    assert largest_gap(ours.sum("report"), theirs.sum("report")) < 0.08


def test_arviz_takes_the_saved_file(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    saved = az.from_netcdf(tmp_path / "fit.nc")
    assert len(az.summary(saved)) >= len(fit.priors(fit.regions[0])[0])
    assert set(az.compare({"saved": saved, "again": saved}).index) == {"saved", "again"}
    loo = az.loo(saved)
    elpd = loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd
    assert elpd == pytest.approx(be.compare([fit])["elpd"].item(), abs=1)
    plot_predictive(saved)


def test_a_covariate_in_the_factor_is_recovered():
    holiday = np.arange(45) % 9 == 0
    counts = counts_of(noisy(logistic_wave(45, peak=25) * np.exp(-0.7 * holiday), 1, 100))
    with models.Boltzmann().build(counts) as graph:
        effect = pm.Normal("effect")
    changed = pm.do(graph, {"factor": pm.math.exp(effect * holiday)})
    settings = {"tune": 500, "chains": 2, "cores": 1, "target_accept": 0.9, "progressbar": False}
    drawn = group_of(pm.sample(500, model=changed, random_seed=1, **settings), "posterior")
    assert float(drawn["effect"].std()) < 0.15
    assert float(drawn["effect"].mean()) == pytest.approx(-0.7, abs=0.25)


class Saturating(models.Process):
    name = "saturating"

    def default_priors(self, series):
        return {"level": be.Prior.around(100, 1), "rate": be.Prior.around(0.1, 1)}

    def events(self, day, p, xp):
        return p["level"] * np.arctan(p["rate"] * (day + 1))


def test_a_formula_that_the_tape_lacks_goes_to_pymc():
    counts = counts_of(noisy(200 * np.arctan(0.05 * np.arange(1, 61)), 1, 100))
    with pytest.warns(be.DataWarning, match="it applies arctan to a parameter. PyMC samples it"):
        fit = be.fit(counts, Saturating(), seed=1, draws=200, chains=2)
    assert fit.model.engine == "pymc"
    assert float(fit.posterior["rate"].median()) == pytest.approx(0.05, rel=0.2)


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        ("gompertz", {"target_accept": 0.99}, 'takes no target_accept.*engine="pymc"'),
        ("gompertz", {"engine": "pymc", "nuts_sampler": "none"}, "arguments nuts_sampler"),
        ("gompertz", {"engine": "laplace"}, "Choose from: nuts, pymc"),
        ("auto", {"engine": "pymc"}, "no choice of engine"),
        ("mlsim", {"engine": "pymc"}, "no choice of engine"),
    ],
)
def test_an_engine_or_an_argument_that_does_not_apply_is_refused(model, arguments, message):
    with pytest.raises(be.InputError, match=message):
        be.fit(WAVE, model, **arguments)


@pytest.mark.both
@pytest.mark.parametrize("model", ["curves", "auto"])
def test_arviz_takes_a_saved_ensemble(model, tmp_path):
    fit = be.fit(WAVE if model == "curves" else seasons(weeks=40), model, seed=1, draws=200)
    fit.save(tmp_path / "fit.nc")
    saved, name = az.from_netcdf(tmp_path / "fit.nc"), {"auto": "renewal_counts"}.get(model)
    assert az.summary(saved).index.str.startswith(("final_size", "renewal_Rt")).any()
    assert az.loo(saved, var_name=name) is not None
    plot_predictive(saved)
