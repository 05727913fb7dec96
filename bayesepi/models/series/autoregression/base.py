"""The autoregression's settings and priors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.counts.dataset import choose_signal
from bayesepi.errors import InputError, listing
from bayesepi.models.base import checked_dates
from bayesepi.models.priors import Prior, log_normal_priors
from bayesepi.models.projector import Projector
from bayesepi.models.series.autoregression import terms, walk
from bayesepi.models.series.autoregression.panel import Panel, angle, panels
from bayesepi.models.series.autoregression.projector import AutoregressionProjector
from bayesepi.models.series.base import LATENESS, Recurrent, check_days

_PRIORS = {
    "constant_noise": Prior.around(0.02, 1),
    "relative_noise": Prior.around(0.03, 1),
    "counting_noise": Prior.around(1, 0.5),
}
_POOLED_PRIORS = {"shock_sd": Prior.around(0.02, 1), "region_sd": Prior.around(0.4, 0.5)}
# What `simulate` needs of each signal.
STATE = ("coefficient", "recent", "mean_count", "mean_level")


@dataclass(frozen=True, kw_only=True)
class Autoregression(Recurrent):
    """Each week's change in the fourth root of the counts, regressed on the weeks before.

    Regions share the coefficients and a weekly shock, and each has its own scale of heavy-tailed
    noise. The posterior is a Laplace approximation.

    Parameters
    ----------
    indicators
        Other signals that run ahead of the one forecast. By default `cases`, if it is another.
    seasonal
        Whether to have yearly harmonics. By default, if there are 18 months of counts.
    days
        The latest days to fit.
    priors
        LogNormal priors or 95% ranges by name: `constant_noise`, `relative_noise`,
        `counting_noise`, `shock_sd` and `region_sd`.
    """

    name = "autoregression"

    indicators: Sequence[str] | None = None
    seasonal: bool | None = None
    days: int = 1100
    priors: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.indicators is not None:
            names = [self.indicators] if isinstance(self.indicators, str) else self.indicators
            object.__setattr__(self, "indicators", tuple(dict.fromkeys(names)))
        check_days(self.days)
        object.__setattr__(self, "priors", log_normal_priors(self.priors, _PRIORS | _POOLED_PRIORS))

    @property
    def title(self) -> str:
        return "autoregression"

    @property
    def leading(self) -> tuple[str, ...]:
        return tuple(self.indicators or ())

    def signals_in(self, counts: xr.Dataset, signal: str | None = None) -> tuple[str, ...]:
        others = [own for own in counts.data_vars if own not in self.leading]
        if signal in self.leading:
            raise InputError(f"{signal} cannot lead itself. Take it out of --indicators.")
        if self.leading and not others:
            raise InputError(
                f"{listing(self.leading)} cannot lead itself. Give another signal too."
            )
        main = choose_signal(counts[others], signal)
        if self.indicators is None:
            return (main, *["cases"] * ("cases" in counts and main != "cases"))
        return (main, *(choose_signal(counts, own) for own in self.indicators))

    def settled(self, counts: xr.Dataset) -> Self:
        return replace(self, indicators=list(map(str, counts.data_vars))[1:])

    def fitted_from(self, counts: xr.Dataset) -> Any:
        dates = counts.indexes["date"]
        return max(dates[0], dates[-1] - pd.Timedelta(days=self.days - 1))

    def panels(self, counts: xr.Dataset) -> list[Panel]:
        """The counts in steps. `counts` holds the main signal, and then its indicators."""
        return panels(counts, self.days, self.seasonal)

    def priors_for(self, regions: int) -> dict[str, Prior]:
        """The user's, or the defaults."""
        usual = _PRIORS | (_POOLED_PRIORS if regions >= terms.FEWEST_POOLED else {})
        return {name: self.priors.get(name, prior) for name, prior in usual.items()}

    def assumptions(self, counts: xr.Dataset) -> list[str]:
        main = self.panels(counts)[0]
        pooled = len(main.steady) >= terms.FEWEST_POOLED
        used = ["its last three changes", "its distance from its mean"]
        used += ["the median growth and level of all regions"] * pooled
        used += ["the time of year"] * main.seasonal + [f"recent {own}" for own in self.leading]
        return [
            f"An autoregression predicts each {main.step}-day change in the fourth root of "
            f"{main.name} from {', '.join(used[:-1])} and {used[-1]}. Its noise is Student-t with "
            f"{terms.TAILS} degrees of freedom, and larger for small counts.",
            *["Regions share the coefficients and a shock at each step."] * pooled,
            LATENESS,
        ]

    def simulate(self, parameters: Mapping[Any, Any], dates: Any) -> xr.Dataset:
        """The counts of the next steps, one a date, with no noise.

        `parameters` is an estimate, which holds the `coefficient` of each term, the `recent` counts
        and the `mean_count` and `mean_level` of each region.
        """
        index, walkers = checked_dates(dates), []
        for at, name in enumerate(
            ("", *(self.leading or ["cases"] * ("indicator1_recent" in parameters)))
        ):
            wanted = [walk.prefix(at) + own for own in STATE]
            if missing := [
                own for own in wanted if not isinstance(parameters.get(own), xr.DataArray)
            ]:
                raise InputError(f"The autoregression needs {listing(missing)}, as in an estimate.")
            coefficients, recent, *scale = (parameters[own].values for own in wanted)
            levels = terms.to_level(np.atleast_2d(recent), np.atleast_1d(scale[0]))[None]
            p = {"coefficient": coefficients[None]}
            walkers.append(walk.Walker(name, levels, terms.Scale(*np.atleast_1d(*scale)), p))
        seasonal = "sine 1" in parameters["coefficient"].indexes["term"]
        try:
            levels = walk.walk(walkers, [own if seasonal else None for own in angle(index)], None)
        except ValueError as error:
            raise InputError(
                "The terms are of several regions. Give the whole estimate."
            ) from error
        regions = np.atleast_1d(parameters["recent"]["region"].values)
        counts = terms.to_count(levels[0], walkers[0].scale.mean)
        new = xr.DataArray(counts, {"region": regions, "date": index})
        return xr.Dataset({"new": new, "cumulative": new.cumsum("date", skipna=False)})

    def build(self, counts: xr.Dataset, *, signal: str | None = None) -> Any:
        from bayesepi.models.series.autoregression.graph import whole_graph

        return whole_graph(self, counts[list(self.signals_in(counts, signal))])

    def projector(self, counts: xr.Dataset, sampled: xr.Dataset, positions: Any) -> Projector:
        every = self.panels(counts)
        regions = len(every[0].steady)
        draws = {
            str(name): own.values.reshape(-1, *own.shape[2:])[positions]
            for name, own in sampled.items()
        }
        return AutoregressionProjector(every, draws, self.priors_for(regions))
