"""The default engine beside `engine="pymc"`: python -m tests.benchmarks.engines [FAMILY ...]

Each family is fitted at its usual length. The default engine has run once before it is timed, so
its interpreter is compiled, whereas PyMC's time includes whatever PyTensor has not yet cached.
"""

import sys
import time
import warnings

import bayesepi as be
from tests.benchmarks.common import row
from tests.core.test_pymc import FAMILIES, disagreement


def timed(counts, model, **arguments):
    started = time.perf_counter()
    fit = be.fit(counts, model, seed=1, **arguments)
    return fit, time.perf_counter() - started


def main(names):
    warnings.simplefilter("ignore")
    row("Model", "Default, s", "PyMC, s", "Its R-hat", "Its divergences", "Standard errors apart")
    for name in names or FAMILIES:
        model, counts = FAMILIES[name]()
        timed(counts, model, draws=10)
        ours, seconds = timed(counts, model)
        theirs, their_seconds = timed(counts, model, engine="pymc")
        r_hat = float(theirs.convergence["r_hat"].max())
        divergences = int(theirs.convergence["divergences"].max())
        apart = max(disagreement(ours, theirs).values())
        row(name, seconds, their_seconds, f"{r_hat:.3f}", divergences, apart)


if __name__ == "__main__":
    main(sys.argv[1:])
