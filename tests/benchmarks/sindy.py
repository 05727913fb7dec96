"""SINDy on known equations: python -m tests.benchmarks.sindy [PART]"""

import sys
import tempfile
import time
import warnings

import numpy as np

import bayesepi as be
from bayesepi.results.estimate import estimate
from tests.benchmarks.common import best, measure, row
from tests.helpers import counts_of
from tests.sindy.helpers import polynomial, reported, sir

SPARSITIES = ("horseshoe", "spike-and-slab")


def outbreak(seed, *, bend=0, share=0.95, ahead=0):
    """x′ = r·x·(1 − x/K)·(1 + bend·x/K), until it has reached a share of K."""
    rng = np.random.default_rng(seed)
    rate, size = rng.uniform(0.12, 0.3) / (1 + bend / 4), 10 ** rng.uniform(3.5, 5)
    truth = np.array([0, rate, rate * (bend - 1) / size, -rate * bend / size**2])
    totals = polynomial(truth, days=300)
    return truth, size, totals[: np.argmax(totals > share * size) + 1 + ahead]


def holds(fit, quantity, truth):
    low, high = fit.summary(0.9).loc[("all", quantity), ["low", "high"]]
    return low <= truth <= np.nan_to_num(high, nan=np.inf)


def recovery(sparsities=SPARSITIES, bends=(0, 6)):
    """The final size is what is reported in the end, and the plateau is the equation's K."""
    row("Equation", "Prior", "Terms found", "Final size held", "Plateau held", "Converged")
    for bend in bends:
        for sparsity in sparsities:
            found = []
            for seed in range(20):
                truth, size, totals = outbreak(seed, bend=bend)
                whole = reported(np.maximum.accumulate(polynomial(truth, days=300)), seed)
                counts = counts_of(whole[: totals.size], "cumulative")
                fit = be.fit(counts, be.models.SINDy(sparsity=sparsity), seed=seed)
                chances = fit.terms()["probability"].to_numpy()
                found.append(
                    (
                        np.where(truth != 0, chances > 0.8, chances < 0.5).all(),
                        holds(fit, "final_size", whole[-1]),
                        holds(fit, "plateau", size),
                        "not-converged" not in [own.code for own in fit.warnings],
                    )
                )
            row("cubic" if bend else "logistic", sparsity, *np.sum(found, axis=0))


def system(dispersions=(1000, 50), seeds=3):
    row("Dispersion", "Probability", "Likeliest equations", "R-hat", "Divergences", "Estimate")
    for dispersion in dispersions:
        for seed in range(seeds):
            model = be.models.SINDy(signals=["cases", "recovered"])
            fit = be.fit(sir(seed, dispersion), model, seed=seed)
            judged, point = fit.convergence.squeeze(), fit.point["equation"].item()
            worst = f"{judged['r_hat']:.3f}", int(judged["divergences"])
            row(dispersion, *fit.equations(1).iloc[0], *worst, point)


def pysindy_method(optimiser):
    def learn(totals, seed):
        import pysindy as ps

        scale = totals.max()
        model = ps.SINDy(optimiser(ps, seed), ps.PolynomialLibrary(3))
        model.fit(totals[:, None] / scale, t=1.0)
        coefficients = model.coefficients()[0] * scale ** (1 - np.arange(4.0))
        return coefficients, forecast_of(coefficients, totals[-1])

    return learn


def forecast_of(coefficients, last):
    run = polynomial(coefficients, last, 14) if np.isfinite(coefficients).all() else []
    return run[-1] - last if len(run) == 15 else np.inf


def by_estimate(totals, seed):
    point = estimate(counts_of(totals, "cumulative"), be.models.SINDy())
    coefficients = point["coefficient"].values.ravel()
    return coefficients, forecast_of(coefficients, totals[-1])


def by_fit(totals, seed):
    fit = be.fit(counts_of(totals, "cumulative"), "sindy", seed=seed)
    return fit.terms()["median"].to_numpy(), float(fit.forecast(14)["cases"].sum("date").median())


def peers(dispersions=(100, 20, 5), outbreaks=10, without=()):
    """Median errors over logistic outbreaks, each fitted up to 75% of its size."""
    methods = {
        "`fit`": by_fit,
        "`estimate`": by_estimate,
        **{
            f"STLSQ, threshold {own}": pysindy_method(lambda ps, _, t=own: ps.STLSQ(t, alpha=0))
            for own in (0.02, 0.05, 0.1)
        },
        "SBR": pysindy_method(
            lambda ps, seed: ps.SBR(
                num_warmup=500, num_samples=1000, mcmc_kwargs={"seed": seed, "progress_bar": False}
            )
        ),
    }
    row("Dispersion", "Method", "Coefficients", "14 days", "Seconds")
    for dispersion in dispersions:
        for name, learn in ((k, v) for k, v in methods.items() if k not in without):
            found = []
            for seed in range(100, 100 + outbreaks):
                truth, size, totals = outbreak(seed, share=0.75, ahead=14)
                started = time.perf_counter()
                coefficients, ahead = learn(reported(totals[:-14], seed, dispersion), seed)
                seconds, units = time.perf_counter() - started, size ** np.arange(4.0)
                off = np.linalg.norm((coefficients - truth) * units) / np.linalg.norm(truth * units)
                found.append((off, abs(ahead / (totals[-1] - totals[-15]) - 1), seconds))
            off, ahead, seconds = np.median(np.nan_to_num(found, nan=np.inf), axis=0)
            row(dispersion, name, f"{off:.1%}", f"{ahead:.1%}", seconds)


def quiet():
    """The least noise again, where the methods are close."""
    peers([100], 50, ["SBR"])


def commands():
    with tempfile.TemporaryDirectory() as out:
        command = ["-m", "bayesepi", "forecast", "china-national", "--signal", "cases"]
        command += ["--until", "2020-02-23", "--model", "sindy", "--seed", 1, "--out", out]
        measure(*command)
        row("import pymc", *best("-c", "import pymc"))
        row("repeat", *measure(*command))
        print(be.load_fit(f"{out}/fit.nc").convergence.to_dataframe())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or ("recovery", "system", "peers", "quiet", "commands"):
        globals()[part]()
