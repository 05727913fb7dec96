"""Runs the slow steps of a reproduction in parallel, and caches them so that a run can resume."""

import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import xarray as xr
from threadpoolctl import threadpool_limits

from bayesepi.api import modelling
from bayesepi.core.cautions import Caution
from bayesepi.core.model import Model
from bayesepi.errors import InputError
from bayesepi.inference.sampling import ENGINES
from bayesepi.inference.threads import CORES, cores
from bayesepi.inference.workers import in_order
from bayesepi.results.fit import Fit, load_fit
from bayesepi.results.provenance import provenance
from bayesepi.results.storage import write_netcdf
from bayesepi.seeds import stream

Key = TypeVar("Key")
Result = TypeVar("Result")
# The subfolder that holds the steps' results until the whole run has finished.
UNFINISHED = "unfinished"
# With a second thread, the last part's chains take over the core that another part has left.
_THREADS_OF_A_PART = 2


class Checked(NamedTuple):
    """A fit's warnings. Unlike the fit, they are small enough to pass between workers."""

    warnings: list[Caution]


@dataclass
class Steps:
    """Runs steps, or reuses one whose data, model, seed, size and versions are all unchanged.

    Attributes
    ----------
    files
        The path of each step's result, by its file's name.
    fits
        Each posterior's warnings, by its name.
    """

    out: Path
    quick: bool
    seed: int
    progress: bool
    files: dict[str, Path] = field(default_factory=dict)
    fits: dict[str, Checked] = field(default_factory=dict)

    def side_by_side(
        self, label: str, parts: Mapping[Key, Callable[["Steps"], Any]]
    ) -> dict[Key, Any]:
        """Run independent parts of a reproduction, a process to a core, and return their results.

        The parts start in their order, so the longest should come first. A step that several of
        them need must have been run before; each then reads it back. A quick run stays in this
        process, since starting others would take as long as it saves.
        """
        if self.quick:
            return {key: part(self) for key, part in parts.items()}
        threads = min(cores(), _THREADS_OF_A_PART)
        tasks = [partial(_run_part, part, self, threads) for part in parts.values()]
        with warnings.catch_warnings():
            # Joblib replaces a worker whose memory has grown, which loses no work.
            warnings.filterwarnings("ignore", "A worker stopped while some jobs")
            finished = in_order(tasks, label, None, progress=self.progress)
        for _, steps in finished:
            self.files |= steps.files
            self.fits |= steps.fits
        return {key: result for key, (result, _) in zip(parts, finished, strict=True)}

    def fit(self, name: str, counts: xr.Dataset, model: Model, *, draws: int = 1000) -> Fit:
        """Sample a posterior, or load it. It is saved as `posterior-NAME.nc`."""
        draws = 150 if self.quick else draws
        model = model.settled(counts)
        # SMC needs the same particles however few the draws, so a quick run has fewer chains too.
        chains = 2 if self.quick else 4
        # A fit records the counts and the model as it has prepared them.
        prepared, settled = modelling.prepare(counts, model, None)
        made_from = provenance(settled, prepared, *ENGINES[settled.engine_name].packages)
        fit = self._step(
            f"posterior-{name}.nc",
            wanted=made_from | {"seed": self.seed, "size": draws},
            compute=lambda: modelling.fit(
                counts, model, seed=self.seed, draws=draws, chains=chains, progress=self.progress
            ),
            save=Fit.save,
            load=load_fit,
            describe=lambda fit: fit.provenance | {"size": fit.posterior.sizes["draw"]},
        )
        self.fits[name] = Checked(fit.warnings)
        return fit

    def estimate(self, name: str, counts: xr.Dataset, model: Model) -> xr.Dataset:
        """Run or load a random search, saved as `estimate-NAME.nc`. Each name has its own seed."""
        seed = int(stream(self.seed, name).integers(2**31))
        model = model.settled(counts)
        return self._step(
            f"estimate-{name}.nc",
            wanted=provenance(model, counts, "zoopt") | {"seed": seed},
            compute=lambda: modelling.estimate(counts, model, seed=seed, progress=self.progress),
            describe=lambda point: point.attrs,
        )

    def monte_carlo(self, name: str, counts: xr.Dataset, model: Model) -> xr.Dataset:
        """Run or load the Monte Carlo least-squares refits, saved as `monte-carlo-NAME.nc`."""
        repeats = 50 if self.quick else 1000
        return self._step(
            f"monte-carlo-{name}.nc",
            wanted=provenance(model, counts) | {"seed": self.seed, "size": repeats},
            compute=lambda: modelling.monte_carlo(
                counts, model, repeats=repeats, seed=self.seed, progress=self.progress
            ),
            describe=lambda refits: refits.attrs | {"size": refits.sizes["repeat"]},
        )

    def _step(
        self,
        file: str,
        *,
        wanted: dict[str, Any],
        compute: Callable[[], Result],
        save: Callable[[Any, Path], None] = write_netcdf,
        load: Callable[[Path], Any] = lambda path: xr.load_dataset(path, engine="h5netcdf"),
        describe: Callable[[Result], dict[Any, Any]],
    ) -> Result:
        """Load a result from `file` if it is up to date, and otherwise compute and save it.

        A saved result is up to date if `describe(result)` has every entry of `wanted`.
        """
        draft = self.out / UNFINISHED / file
        for path in (draft, self.out / file):
            try:
                cached: Result = load(path)
                if wanted.items() <= describe(cached).items():
                    self.files[file] = path
                    return cached
            except (InputError, OSError, ValueError, KeyError):
                continue
        result = compute()
        save(result, draft)
        self.files[file] = draft
        return result


def _run_part(part: Callable[[Steps], Result], whole: Steps, threads: int) -> tuple[Result, Steps]:
    """Run one part in a worker, and return its result with the record of its steps."""
    if cores() < threads:
        # Only a worker has fewer cores than the whole run, so this reaches no caller's process.
        os.environ[CORES] = str(threads)
    steps = replace(whole, progress=False, files={}, fits={})
    # The order of a sum, and so its last digits, can depend on the threads of linear algebra.
    with threadpool_limits(1):
        return part(steps), steps
