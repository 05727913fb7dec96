"""The generated solver against known answers, and its derivatives against finite differences."""

# ruff: noqa: E741

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special
from scipy.integrate import solve_ivp

import bayesepi as be
from bayesepi.models import Compartmental, Declaration, Flow, Observed
from bayesepi.models.compartments.outbreak import outbreaks
from bayesepi.models.compartments.steering import Steering
from bayesepi.solvers import cache
from bayesepi.solvers.adaptive import adaptive_tallies
from bayesepi.solvers.cache import module_of
from bayesepi.solvers.schedule import Routes, Schedule
from tests.helpers import counts_of, thorough, with_population

DATES = pd.date_range("2021-03-01", periods=121)
N = 1e6
# Each model's rates, and its equations written out apart from its declaration.
BY_HAND = {
    "sir": (
        {"beta": 0.5, "gamma": 0.2, "reported_share": 1},
        lambda S, I, R: (-0.5 * S * I / N, 0.5 * S * I / N - 0.2 * I, 0.2 * I),
    ),
    "seir": (
        {"beta": 0.5, "alpha": 0.3, "gamma": 0.2, "reported_share": 1},
        lambda S, E, I, R: (
            -0.5 * S * I / N,
            0.5 * S * I / N - 0.3 * E,
            0.3 * E - 0.2 * I,
            0.2 * I,
        ),
    ),
    "seirsd": (
        {"beta": 0.7, "alpha": 0.3, "gamma1": 0.1, "gamma2": 0.15, "delta": 0.02, "theta": 0.01},
        lambda S, E, I, R, D: (
            -0.7 * S * I / N + 0.01 * R,
            0.7 * S * I / N - 0.4 * E,
            0.3 * E - 0.17 * I,
            0.1 * E + 0.15 * I - 0.01 * R,
            0.02 * I,
        ),
    ),
    "suir": (
        {"lambda": 0.4, "sigma": 0.13, "omega": 0.05, "gamma": 0.07},
        lambda S, U, I, R: (
            -0.4 * U * S / N + 0.05 * U,
            0.4 * U * S / N - 0.18 * U,
            0.13 * U - 0.07 * I,
            0.07 * I,
        ),
    ),
}


def run(name, dates=DATES, **settings):
    """Simulate a built-in model at the parameters of its equations in `BY_HAND`."""
    given = BY_HAND[name][0] | {"initial_infected": 100, "population": N}
    return be.models.named(name, **settings).simulate(given, dates)


@pytest.mark.parametrize("name", BY_HAND)
def test_solutions_match_scipy_and_conserve_people(name):
    states = run(name)[list(be.models.named(name).declaration.compartments)].to_dataarray().values
    exact = solve_ivp(
        lambda t, y: BY_HAND[name][1](*y),
        (0, 120),
        states[:, 0],
        t_eval=range(121),
        rtol=1e-11,
        atol=1e-9,
    )
    assert states[:, 0].max() == N - 100
    np.testing.assert_allclose(states, exact.y, rtol=1e-3, atol=0.01)
    np.testing.assert_allclose(states.sum(axis=0), N, rtol=1e-13)


def test_the_final_size_relation():
    left = -special.lambertw(-2.5 * (1 - 1e-4) * np.exp(-2.5)).real / 2.5
    final = run("sir", pd.date_range("2021-03-01", periods=400)).isel(date=-1)
    assert float(final["S"]) / N == pytest.approx(left, rel=1e-6)
    assert float(final["cumulative_cases"]) == pytest.approx(N - 100 - float(final["S"]))


@pytest.mark.parametrize(("solver", "order"), [("euler", 1), ("rk4", 4)])
def test_halving_the_step_shrinks_the_error_by_the_methods_order(solver, order):
    exact = run("sir", steps_per_day=64)["I"]
    errors = [abs(run("sir", solver=solver, steps_per_day=n)["I"] - exact).max() for n in (4, 8)]
    assert np.log2(float(errors[0] / errors[1])) == pytest.approx(order, abs=0.1)


def random_model(seed):
    """Four compartments, joined at random by rates that use every function."""
    rng, names = np.random.default_rng(seed), ["S", "A", "B", "C"]
    factors = [
        "{other} / N", "sqrt({other} / N + 0.1)", "exp(-{p} * {other} / N)", "(1 + sin(t*{p})/2)",
        "tanh({p} + {other} / N)", "log(2 + {other} / N)", "({other} / N + 0.5)^{p}",
        "max({p}, {other} / N)", "min(1, cos(day / 9) + 1.1)", "(1 + {other} / N)^-2",
    ]  # fmt: skip
    flows = {"infection": Flow("S", "A", "p0 * S * A / N")}
    for index, factor in enumerate(rng.permutation(factors)[:5]):
        source, target = rng.choice(names, 2, replace=False).tolist()
        text = factor.format(other=rng.choice(names), p=f"p{rng.integers(4)}")
        flows[f"flow{index}"] = Flow(source, target, f"p{1 + index % 3} * {source} * {text}")
    declaration = Declaration(
        compartments=names,
        flows=flows,
        parameters={f"p{index}": be.Prior.between(0.1, 0.5) for index in range(4)},
        initial={"A": "1000 * p1", "B": "N * p2 / 10"},
        observed={"cases": Observed(str(rng.choice(list(flows))), "p3", "2 + p0")},
        transmission="p0",
    )
    return Compartmental(declaration, travel=pd.DataFrame(9 - np.eye(3), list("abc"), list("abc")))


def solver_problem(model, rng):
    """Return a solver, its coefficients and a schedule, on which to check derivatives.

    Three regions start on different days, with three levels and travel that differs each day.
    """
    equations = model.equations(tuple(model.declaration.observed))
    usual = {"N": N, "pool_size": N, "initial_infected": 300, "exposed_stay": 30, "R0": 3}
    usual |= {
        name: 5 for name in equations.coefficients if name.endswith(("period", "delay", "_day"))
    }
    values = [usual.get(name, 0.3) for name in equations.coefficients] * rng.uniform(
        0.8, 1.2, (3, 3, 1)
    )
    values = values * rng.uniform(0.9, 1.1, values.shape)
    routes = Routes.of_matrix(rng.uniform(0, 0.05, (30, 3, 3)) * model.coupled)
    schedule = Schedule(
        method="rk4",
        steps_per_day=2,
        first_t=-4,
        levels=np.arange(30) // 10,
        starts=np.array([0, 0, 0] if model.coupled else [0, 3, 12]),
        routes=routes,
    )
    return equations.solver, values, schedule


def check_derivatives(solver, values, schedule, rng):
    """Check reverse mode against central differences, and forward mode against reverse mode."""
    solution = solver.solve(values, schedule)
    weights = rng.normal(size=solution.tallies.shape) / np.abs(solution.tallies).max()
    gradient, differences = (
        solver.gradient(values, schedule, solution, weights),
        np.empty(values.shape),
    )
    for place in np.ndindex(values.shape):
        step = np.zeros(values.shape)
        step[place] = 1e-6 * (abs(values[place]) or 1)
        up, down = (solver.solve(values + side * step, schedule).tallies for side in (1, -1))
        differences[place] = (weights * (up - down)).sum() / (2 * step[place])
    scale = np.where(values, np.abs(values), 1)
    assert np.abs(differences * scale).max() > 1e-3
    np.testing.assert_allclose(gradient * scale, differences * scale, rtol=1e-4, atol=1e-7)
    direction = rng.normal(size=values.shape) * scale
    pushed = (weights * solver.directional_derivative(values, schedule, direction)).sum()
    assert pushed == pytest.approx((gradient * direction).sum(), rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("which", [*BY_HAND, "seirsd-network", 0, *thorough(1, 2, 3)])
def test_gradients_and_solutions_of_built_in_and_random_models(which):
    model = random_model(which) if isinstance(which, int) else be.models.named(which)
    rng = np.random.default_rng(1)
    solver, values, schedule = solver_problem(model, rng)
    for method in ("rk4", "euler"):
        check_derivatives(solver, values, replace(schedule, method=method), rng)
    fine = solver.solve(values, replace(schedule, steps_per_day=32))
    exact = adaptive_tallies(solver.system, values[None], schedule)[0]
    np.testing.assert_allclose(fine.tallies, exact, rtol=1e-4, atol=1e-5)
    everyone = fine.states[:, : solver.system.people].sum(axis=(0, 1))
    np.testing.assert_allclose(everyone, everyone[0], rtol=1e-13)


@pytest.mark.slow
def test_gradients_through_steering_which_leaves_its_own_course_alone():
    counts = with_population(counts_of(np.arange(1, 31)))
    (outbreak,) = outbreaks(be.models.SEIR(transmission="random-walk"), counts)
    given = {
        "R0": 2,
        "latent_period": 3,
        "infectious_period": 4,
        "reported_share": 0.5,
        "initial_infected": 9,
    }
    parameters = {name: np.full((1, 1), value) for name, value in given.items()}
    values = outbreak.plan.values(parameters | {"log change": np.array([[[0.1, -0.2, -0.5]]])})[0]
    steering, schedule = Steering(outbreak, values), outbreak.plan.schedule(outbreak.last_day)
    on_course = steering.solver.solve(steering.extended(values), schedule).tallies
    np.testing.assert_allclose(steering.corrections(on_course), 0, atol=1e-12)
    check_derivatives(
        steering.solver, steering.extended(values * 1.1), schedule, np.random.default_rng(1)
    )


def test_a_run_that_blows_up_is_nan():
    solver, values, schedule = solver_problem(be.models.SIR(), np.random.default_rng(1))
    values[..., 1] = 1e-3
    assert np.isnan(solver.solve(values, schedule).tallies).all()
    with pytest.raises(be.InputError, match="blows up"):
        be.models.SIR(solver="euler").simulate(
            BY_HAND["sir"][0] | {"gamma": 9, "I": 9, "N": N}, DATES
        )


def decay(rate):
    """A model in which A flows to B at the given rate."""
    return Compartmental(
        Declaration(
            compartments=["B", "A"],
            flows={"out": Flow("A", "B", rate)},
            parameters={"k": 0.1},
            initial={"A": 1000},
            observed={"cases": Observed("out")},
        ),
        population=2000,
    )


def test_declarations_that_differ_in_one_digit_share_no_code():
    sources = {
        decay(rate).equations(("cases",)).solver.source
        for rate in ("k*A*1.1", "k*A*1.1000000000000003")
    }
    assert len({module_of(source).__name__ for source in sources}) == 2


@pytest.mark.slow
def test_the_disk_cache_serves_each_declaration_its_own_code(tmp_path):
    script = (
        "import sys; from tests.solvers.test_solver import *;"
        "model = decay(sys.argv[1]); print(float(model.simulate({}, DATES)['A'][10]));"
        "print(len(module_of(model.equations(('cases',)).solver.source).forward.stats.cache_hits))"
    )

    def fresh_process(rate):
        environment = os.environ | {"BAYESEPI_CACHE": str(tmp_path)}
        done = subprocess.run(
            [sys.executable, "-c", script, rate],
            env=environment,
            capture_output=True,
            text=True,
            check=True,
        )
        return [float(word) for word in done.stdout.split()]

    assert fresh_process("k * A") == pytest.approx([1000 * np.exp(-1), 0])
    assert fresh_process("2 * k * A") == pytest.approx([1000 * np.exp(-2), 0], rel=1e-5)
    assert fresh_process("k * A") == pytest.approx([1000 * np.exp(-1), 1])


@pytest.mark.slow
def test_pytensors_cache_tells_the_ops_of_two_declarations_apart():
    import pytensor
    import pytensor.tensor as pt

    from bayesepi.solvers.op import Kernel

    one_day = Schedule(
        method="rk4", steps_per_day=8, first_t=0, levels=np.zeros(1), starts=np.zeros(1)
    )
    for factor in (1, 2):
        values = pt.dtensor3()
        source = decay(f"{factor} * k * A").equations(("cases",)).solver.source
        cases = Kernel(source)(values, one_day.packed)[0][0, 0, 0]
        slope = pytensor.grad(cases, values)[0, 0, 0]
        found = pytensor.function([values], [cases, slope], mode="NUMBA")([[[0.1, 2000, 0]]])
        left = 1000 * np.exp(-0.1 * factor)
        np.testing.assert_allclose(found, [1000 - left, factor * left], rtol=1e-6)


@pytest.mark.parametrize("terminal", [True, False])
def test_a_terminal_is_told_once_of_code_that_is_new(terminal, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    notices = []
    for sources in (["a = 1", "a = 2"], ["a = 1"]):
        cache._announce.cache_clear()
        for source in sources:
            cache._stored(f"module_{source[-1]}", source, tmp_path)
        notices.append(capsys.readouterr().err.count("happens once"))
    assert notices == [int(terminal), 0]
