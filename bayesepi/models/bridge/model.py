"""The bridge regression: its settings, and how it is fitted and described."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core.long_series import LATENESS, SERIES_CHECKS, STEADIED_CHECKS
from bayesepi.core.model import Estimation
from bayesepi.core.predictor import Predictor
from bayesepi.core.quantities import PosteriorDraws, run_of
from bayesepi.core.settings import checked_dates
from bayesepi.errors import InputError, counted, listing
from bayesepi.inference.sampling import LAPLACE, Sampling, Solved
from bayesepi.inference.threads import Job
from bayesepi.models.any_indicator import TakesAnyIndicator
from bayesepi.models.autoregression.terms import to_count
from bayesepi.models.bridge import paths, posterior
from bayesepi.models.bridge.equations import Equations
from bayesepi.models.bridge.indicator import with_indicators
from bayesepi.models.bridge.pair import pair_of, recent_faults
from bayesepi.models.bridge.predictor import BridgePredictor
from bayesepi.models.learned.experience import NU
from bayesepi.seeds import stream

_MEANINGS = {
    "indicator_coefficient": "how far a term moves the indicator's level, by step ahead",
    "coefficient": "how far a term moves the counts' level, by step ahead",
    "constant_noise": "the part of a change's noise that is the same at any level",
    "relative_noise": "the part that grows with the level",
    "counting_noise": "the part from counting, as a multiple of Poisson noise",
    "region_scale": "the region's noise, as a multiple of the usual",
}
# The dimensions of the state that an estimate holds, after `region`.
_STATE_DIMS = {"recent": "lag", "indicator_recent": "indicator_lag", "history": "past"}


@dataclass(frozen=True, kw_only=True)
class Bridge(TakesAnyIndicator):
    """The next four steps of an indicator, from its own history, carried over to the counts.

    The indicator may be a count, a share, a level or a concentration. It may have years more of
    history than the counts, and be fresher than they are.

    Parameters
    ----------
    indicators
        The one signal to use. By default, the table's only other.

    Examples
    --------
    >>> be.models.Bridge(indicators="ed_visits_share").leading
    ('ed_visits_share',)
    """

    name = "bridge"
    hidden = "(indicator_)?coefficient|.*_noise|" + "|".join(paths.BridgeState._fields)
    describes_wave = False
    takes_indicators = True
    engine_name = LAPLACE
    meanings = _MEANINGS
    checks = SERIES_CHECKS | {"set-aside": STEADIED_CHECKS["set-aside"]}

    indicators: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if self.indicators is None:
            return
        names = (self.indicators,) if isinstance(self.indicators, str) else tuple(self.indicators)
        if len(names) != 1:
            raise InputError(
                f"The bridge regression takes one indicator, and was given {len(names)}. For "
                "several, use --model auto."
            )
        self._set(indicators=names)

    @property
    def title(self) -> str:
        return "bridge regression" + "".join(f" on {name}" for name in self.leading)

    @property
    def leading(self) -> tuple[str, ...]:
        return tuple(self.indicators or ())

    def signals_in(self, counts: xr.Dataset, signal: str | None = None) -> tuple[str, ...]:
        """Return the main signal and its one indicator, by default the only other signal."""
        main, *named = with_indicators(counts, signal, self.leading)
        others = named or [str(name) for name in counts.data_vars if name != main]
        if len(others) != 1:
            has = f"has {listing(others)}" if others else "has no other signal"
            raise InputError(
                f"The bridge regression needs one indicator of {main}, and the table {has}. Name "
                "one with --indicators, or use --model auto."
            )
        return main, others[0]

    def settled(self, counts: xr.Dataset) -> Self:
        return replace(self, indicators=list(map(str, counts.data_vars))[1:])

    def notices(self, counts: xr.Dataset, signals: Sequence[str]) -> list[str]:
        return recent_faults(self.as_fitted(counts[list(signals)]))

    def fitted_from(self, counts: xr.Dataset) -> Any:
        panel = pair_of(counts).panel
        return max(counts.indexes["date"][0], panel.dates[0] - pd.Timedelta(days=panel.step - 1))

    def assumptions(self, counts: xr.Dataset) -> list[str]:
        """Describe the two regressions, and the indicator's lead and breaks, for the report."""
        pair = pair_of(counts)
        main, name = counts.data_vars
        unit = pair.panel.step.unit
        steps = int(pair.indicator_known.any(axis=0).sum())
        sentences = [
            f"One regression, on {counted(steps, unit)} of {name}, forecasts its change over each "
            f"of the next four {unit}s from its level, its recent changes, those of all regions, "
            f"and its change at this time in the last two years. A second turns that forecast, and "
            f"the gap between the two signals, into the change in {main}. Both are of fourth "
            f"roots, with Student-t noise of {NU} degrees of freedom."
        ]
        if pair.lead:
            way = "ahead of" if pair.lead > 0 else "behind"
            sentences.append(f"The indicator is {counted(abs(pair.lead), unit)} {way} {main}.")
        if pair.breaks:
            jumps = (f"{factor:.2g} on {date:%Y-%m-%d}" for date, factor in pair.breaks.items())
            sentences.append(
                f"Its definition seems to have changed, by a factor of {listing(jumps, 3)}, so "
                "the figures before were scaled to match."
            )
        return [*sentences, LATENESS]

    def specification(self, counts: xr.Dataset) -> list[str]:
        """Describe the regressions, their priors and the tempering, for a paper's methods."""
        return [
            *self.assumptions(counts),
            "The coefficients have Normal priors about zero, and the likelihood is tempered, since "
            "forecasts overlap and regions err together.",
        ]

    def simulate(self, parameters: Mapping[Any, Any], dates: Any) -> xr.Dataset:
        """The median counts of the steps after the last that was reported, one a date.

        Parameters
        ----------
        parameters, dates
            An estimate, and the last date of each step.
        """
        index = checked_dates(dates)
        coefficients = ("indicator_coefficient", "coefficient")
        needed = (*coefficients, *paths.BridgeState._fields)
        if missing := [k for k in needed if not isinstance(parameters.get(k), xr.DataArray)]:
            raise InputError(f"The bridge regression needs {listing(missing)}, as in an estimate.")
        state = paths.BridgeState(
            *(parameters[name].values[()] for name in paths.BridgeState._fields)
        )
        p = {name: parameters[name].values[None] for name in coefficients}
        counts = to_count(paths.run(state, index.size, p, None)[0, :, 1:], state.scale)
        coords = {"region": parameters["scale"]["region"].values, "date": index}
        return run_of(xr.DataArray(counts, coords))

    def graph(self, counts: xr.Dataset, horizon: int = 0) -> Any:
        """Raise `InputError`, since the bridge regression has no single likelihood to build."""
        raise InputError(
            "The bridge regression is fitted to overlapping forecasts, and not by one likelihood, "
            "so it has no PyMC model. Build 'renewal' with the same indicator instead."
        )

    def prior_draws(self, counts: xr.Dataset, count: int, rng: np.random.Generator) -> xr.Dataset:
        raise InputError(
            f"The {self.title} has no prior predictive check, as its noise has no prior."
        )

    def point_estimate(self, counts: xr.Dataset, how: Estimation) -> xr.Dataset:
        """Return the posterior mode, with each region's latest state."""
        rows = Equations(pair_of(counts))
        return _with_state(posterior.BridgePosterior(rows).mode(), rows)

    def jobs(self, counts: xr.Dataset, seed: int, sampling: Sampling) -> list[Job[Solved]]:
        """Return a single job, because the regions are pooled."""

        def solve(stop: object) -> Solved:
            rows = Equations(pair_of(counts))
            approximation = posterior.BridgePosterior(rows)
            draws = approximation.draws(sampling.chains, sampling.draws, stream(seed, self.name))
            return Solved.independent(draws)._replace(point=_with_state(approximation.mode(), rows))

        return [solve]

    def predictor(
        self, counts: xr.Dataset, draws: PosteriorDraws, convergence: xr.Dataset | None = None
    ) -> Predictor:
        return BridgePredictor(Equations(pair_of(counts)), draws.whole())


def _with_state(mode: xr.Dataset, rows: Equations) -> xr.Dataset:
    """Add the latest state to the posterior mode, so that `simulate` can start from it."""
    state: dict[str, tuple[tuple[str, ...], Array]] = {}
    for name, values in paths.BridgeState.latest(rows)._asdict().items():
        dims = ("region", _STATE_DIMS.get(name, ""))[: np.ndim(values)]
        state[name] = dims, values
    regions = mode.sizes["region"]
    mode = mode.assign(stable=("region", [True] * regions), note=("region", [""] * regions))
    return mode.assign(state)
