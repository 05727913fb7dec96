"""The renewal model's settings and priors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.counts.dataset import choose_signal, period_of
from bayesepi.counts.series import origin_of
from bayesepi.errors import InputError, listing, unknown_name
from bayesepi.models.base import checked_dates
from bayesepi.models.priors import Prior, log_normal_priors
from bayesepi.models.projector import Projector
from bayesepi.models.series.base import LATENESS, Recurrent, check_days
from bayesepi.models.series.renewal import delays

NUTS, LAPLACE = "nuts", "laplace"
PRIORS = {
    "initial_Rt": Prior.around(1, 0.4),
    "Rt_sd": Prior.around(0.1, 0.5),
    "share_sd": Prior.around(0.08, 0.5),
}
_BY_SIGNAL = [
    own + end for own in ("dispersion", "weekday_sd") for end in ("", "_cases", "_deaths")
]
_BOTH = {"cases", "deaths"}


@dataclass(frozen=True, kw_only=True)
class Renewal(Recurrent):
    """Each day's infections are Rt times those of the days before, by the generation interval.

    Log Rt takes a step each week, and is drawn back towards zero. Reports follow infections after
    a delay, and deaths follow cases as a share that drifts.

    Parameters
    ----------
    generation_interval, reporting_delay, death_delay
        From one infection to the next, from infection to report, and from a reported case to a
        reported death. Each is a gamma's (mean, standard deviation) in days, or the chances of
        0, 1, 2… days. The last two may be 0.
    damping
        The share of log Rt that is left after a week. At 1 it is a plain random walk.
    signals
        ["cases", "deaths"] to forecast both. Otherwise cases, if there are any, lead deaths.
    weekday
        Give each day of the week its own share of reports. By default, if the counts are daily.
    days
        The latest days to fit.
    engine
        "nuts", or "laplace", an approximation that needs no compiling and is far faster.
    priors
        LogNormal priors or 95% ranges by name: `initial_infections`, `initial_Rt`, `Rt_sd`,
        `initial_share`, `share_sd`, `dispersion` and `weekday_sd`.
    """

    name = "renewal"

    generation_interval: Any = (4.0, 2.5)
    reporting_delay: Any = (5.0, 3.0)
    death_delay: Any = (14.0, 8.0)
    damping: float = 0.8
    signals: Sequence[str] | None = None
    indicators: Sequence[str] | None = None
    weekday: bool | None = None
    days: int = 182
    engine: str = NUTS
    priors: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in ("generation_interval", "reporting_delay", "death_delay"):
            own = delays.checked(name, getattr(self, name), same_day=name != "generation_interval")
            object.__setattr__(self, name, own)
        for name in ("signals", "indicators"):
            if (own := getattr(self, name)) is not None:
                object.__setattr__(self, name, (own,) if isinstance(own, str) else tuple(own))
        if (
            self.signals is not None
            and len(self.signals) != 1
            and sorted(self.signals) != sorted(_BOTH)
        ):
            raise InputError(
                f"The renewal model fits one signal, or cases and deaths, not "
                f"{listing(self.signals)}."
            )
        if self.leading not in ((), ("cases",)):
            raise InputError("In the renewal model, only cases can be an indicator.")
        if not (isinstance(self.damping, Real) and 0 <= self.damping <= 1):
            raise InputError(f"--damping is {self.damping!r}, but must be from 0 to 1.")
        if self.engine not in (NUTS, LAPLACE):
            raise unknown_name("engine of the renewal model", self.engine, (NUTS, LAPLACE))
        check_days(self.days)
        known = ["initial_infections", "initial_share", *PRIORS, *_BY_SIGNAL]
        object.__setattr__(self, "priors", log_normal_priors(self.priors, known))

    @property
    def title(self) -> str:
        return "renewal model"

    @property
    def regions_apart(self) -> bool:
        return True

    @property
    def leading(self) -> tuple[str, ...]:
        return tuple(self.indicators or ())

    def signals_in(self, counts: xr.Dataset, signal: str | None = None) -> tuple[str, ...]:
        if self.signals is not None and len(self.signals) > 1:
            if signal is not None:
                raise InputError(f"The model is of {listing(self.signals)}. Leave out --signal.")
            return tuple(choose_signal(counts, own) for own in self.signals)
        if self.leading:
            return choose_signal(counts.drop_vars("cases", errors="ignore"), signal), choose_signal(
                counts, "cases"
            )
        main = choose_signal(counts, self.signals[0] if self.signals else signal)
        led = main == "deaths" and "cases" in counts and self.indicators is None
        return (main, *["cases"] * led)

    def settled(self, counts: xr.Dataset) -> Self:
        others = list(map(str, counts.data_vars))[1:]
        return replace(self, indicators=[own for own in others if own not in (self.signals or ())])

    def fitted_from(self, counts: xr.Dataset) -> Any:
        first = min(origin_of(own) for own in counts.values())
        return max(first, counts.indexes["date"][-1] - pd.Timedelta(days=self.days - 1))

    def assumptions(self, counts: xr.Dataset) -> list[str]:
        generation, reporting, dying = (
            f"{delays.mean_of(own):.3g} days"
            for own in (self.generation_interval, self.reporting_delay, self.death_delay)
        )
        weekday = self.weekday is not False and period_of(counts) == 1
        return [
            f"Infections follow the renewal equation from {self.fitted_from(counts):%Y-%m-%d}, "
            f"with a mean generation interval of {generation}, and are reported {reporting} later "
            "on average. Rt holds only if those suit the disease.",
            f"Log Rt is a weekly random walk that keeps {self.damping:.0%} of its value each week.",
            *[f"Deaths are a drifting share of the cases of about {dying} before."]
            * (len(counts.data_vars) > 1),
            f"Noise is negative binomial{', with a weekday effect' * weekday}.",
            LATENESS,
        ]

    def simulate(self, parameters: Mapping[Any, Any], dates: Any) -> xr.Dataset:
        """Expected reports a day, and `infections`, with no noise and no weekday effect.

        `parameters` holds `Rt`: a number, one for each date, or a DataArray over `date`, which is
        interpolated. `initial_infections` is the number a day before the first date; or, as in an
        estimate, `infections` over `date` gives it. With a `share`, there are `deaths` too.
        """
        from bayesepi.solvers import renewal

        index = checked_dates(dates)
        days = pd.date_range(index[0], index[-1], name="date")

        first = parameters.get("infections", parameters.get("initial_infections"))
        if first is None or "Rt" not in parameters:
            raise InputError("The renewal model needs Rt and initial_infections.")
        seed, rt = xr.broadcast(
            _daily(first, index).isel(date=0, drop=True), _daily(parameters["Rt"], index)
        )
        seed, rt = seed.transpose(..., "date"), rt.transpose(..., "date")
        with np.errstate(divide="ignore"):
            values = np.log(np.concatenate([seed.values[..., :1], rt.values], axis=-1))
        infections = renewal.infections(
            values, delays.chances(self.generation_interval, same_day=False)
        )
        new = infections @ delays.matrix(delays.chances(self.reporting_delay), days.size)
        run = xr.Dataset({"infections": (rt.dims, infections), "new": (rt.dims, new)}, rt.coords)
        run["cumulative"] = run["new"].cumsum("date", skipna=False)
        if "share" in parameters:
            late = new @ delays.matrix(delays.chances(self.death_delay), days.size)
            run["deaths"] = run["new"].copy(data=late) * _daily(parameters["share"], index)
        return run.sel(date=index)

    def build(self, counts: xr.Dataset, *, signal: str | None = None) -> Any:
        from bayesepi.models.series.renewal.graph import whole_graph

        return whole_graph(self, counts[list(self.signals_in(counts, signal))])

    def projector(self, counts: xr.Dataset, sampled: xr.Dataset, positions: Any) -> Projector:
        from bayesepi.models.series.renewal.projector import RenewalProjector
        from bayesepi.models.series.renewal.window import windows

        places = {region: at for at, region in enumerate(sampled["region"].values)}
        arrays = {str(name): own.values for name, own in sampled.items() if "date" not in own.dims}

        def draws(region: str) -> dict[str, Any]:
            at = places[region]
            return {k: v[:, :, at].reshape(-1, *v.shape[3:])[positions] for k, v in arrays.items()}

        return RenewalProjector(windows(self, counts), draws)


def _daily(given: Any, index: Any) -> xr.DataArray:
    """A number, or values by date, on every day from the first date to the last."""
    days = pd.date_range(index[0], index[-1], name="date")
    if not isinstance(given, xr.DataArray):
        if np.size(given) not in (1, index.size):
            raise InputError(f"Give one value, or one for each of the {index.size} dates.")
        given = xr.DataArray(np.broadcast_to(given, index.size).astype(float), [index])
    values: xr.DataArray = given
    if values.sizes.get("date", 1) == 1:
        return values.isel(date=0, drop=True, missing_dims="ignore").expand_dims(date=days)
    within = days.to_series().clip(*values.indexes["date"][[0, -1]]).to_numpy()
    return values.interp(date=within).assign_coords(date=days)
